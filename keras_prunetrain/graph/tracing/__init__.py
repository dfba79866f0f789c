"""Following channels through the user's own code, by tracing what it does."""
