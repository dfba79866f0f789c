"""The largest inputs that are accepted. Each lies well above what real data needs."""

# The side of the model's input. One such image is 200 MB as floats.
MAX_IMAGE_SIZE = 4096

# One image. Phones take JPEG and HEIC photos of 200 million pixels.
MAX_PIXELS = 80_000_000
MAX_PHOTO_PIXELS = 256_000_000

# An .npz file. NumPy writes headers of about 128 bytes, and ImageNet-21k has 14 million images.
MAX_NPZ_HEADER_BYTES = 10_000
MAX_NPZ_IMAGES = 20_000_000
MAX_NPZ_LABEL_BYTES = 2**30
MAX_NPZ_NAME_BYTES = 2**26

# The flag files of one command. A file counts each time that it is included.
MAX_FLAG_FILE_DEPTH = 32
MAX_FLAG_FILES = 1000
MAX_FLAG_FILE_BYTES = 2**20
