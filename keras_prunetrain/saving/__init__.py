"""Every stored format, its migrations, and the one way of writing a file."""
