"""Everything in training that is TensorFlow's."""
