"""Whether an exported file answers like the Keras model, in all that its user cares about."""
