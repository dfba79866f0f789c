"""Tracing the user's own code into a TensorFlow graph, to see how it treats channels."""
