"""The largest inputs that are accepted. Each lies well above what real data needs."""

# The side of the model's input. One such image is 200 MB as floats.
MAX_IMAGE_SIZE = 4096
