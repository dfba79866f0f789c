"""What a network really takes in a runtime: its milliseconds, and the bytes of its file."""
