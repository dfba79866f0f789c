"""The `prunetrain` command's start. It lies outside the package, whose import loads TensorFlow."""
