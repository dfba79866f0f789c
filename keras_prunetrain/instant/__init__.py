"""Making a model smaller with no training: `prune` and `preview`."""
