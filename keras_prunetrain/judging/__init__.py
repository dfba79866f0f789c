"""Whether a change helps: the user's own loss and metric, on examples that it wasn't fitted to."""
