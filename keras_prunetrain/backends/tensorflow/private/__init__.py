"""Uses of TensorFlow's private names."""
