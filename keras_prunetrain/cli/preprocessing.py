"""How an app must prepare a photo for the command's files, in words that can't be misread."""

from typing import Any

from keras_prunetrain.data.decode import Framing


def described(framing: Framing, gives_probabilities: bool) -> dict[str, Any]:
    height, width, channels = framing.shape
    crop = f"Cut out the largest central window of the aspect {width}:{height}"
    crop += f", and keep the central {framing.centre:.1%} of its sides" * (framing.centre < 1)
    return {
        "input": "One tensor `images`, with the axes batch, height, width and channels.",
        "height": height,
        "width": width,
        "colour_order": "grey" if channels == 1 else "RGB",
        "value_range": [0, 255],
        "normalization": "None. Pass the pixels as they are: the model scales them itself.",
        "crop": f"Turn the photo upright by its EXIF tag. {crop}.",
        "centre": framing.centre,
        "resize": f"Resize that window to {width}x{height} pixels, bilinearly with antialiasing.",
        "files_of_over_8_bits": "Only in those, {:g} becomes 0 and {:g} becomes 255.".format(
            *framing.levels
        ),
        "outputs": "probabilities" if gives_probabilities else "logits",
        "probabilities": "The outputs." if gives_probabilities else "The softmax of the outputs.",
    }
