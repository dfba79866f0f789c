"""Which channels are tied together, and what they cost."""
