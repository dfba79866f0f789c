"""Fitting a trained classifier to other images and other classes."""

from collections.abc import Callable
from typing import Any

import keras
from keras import layers

from keras_prunetrain.internals import nodes
from keras_prunetrain.internals.copying import twin
from keras_prunetrain.internals.trainer import all_layers

# Keras's 0.99 lags the weights by hundreds of steps, which is most of a fine-tuning.
NORM_MOMENTUM = 0.9


def takes_other_sizes(model: Any) -> bool:
    """Whether its layers, head apart, run on images of another size than its own."""
    height, width, channels = model.inputs[0].shape[1:]
    try:
        _replay(model, keras.Input(((height or 64) + 32, (width or 64) + 32, channels)), True)
    except (ValueError, TypeError):
        return False
    return not any(isinstance(layer, layers.Flatten) for layer in all_layers(model))


def refitted(
    model: Any,
    input_shape: tuple[int, ...],
    classes: int | None = None,
    preprocess: Callable[[Any], Any] | None = None,
) -> Any:
    """A flat model on the layers of `model`. With `classes`, it ends in new logits for those."""
    x = images = keras.Input(input_shape, name="images")
    if (channels := model.inputs[0].shape[-1]) not in (None, input_shape[-1]):
        if input_shape[-1] != 1:
            raise ValueError(
                f"'{model.name}' takes images of {channels} channels, and these have "
                f"{input_shape[-1]}. Convert the images, or start from a network for colour."
            )
        x = layers.Concatenate(name="grey_to_colour")([x] * channels)
    try:
        x = _replay(model, preprocess(x) if preprocess else x, classes is not None)
    except ValueError as error:
        size = model.inputs[0].shape[1]
        raise ValueError(
            f"'{model.name}' doesn't run on {input_shape[0]}x{input_shape[1]} images. Pass "
            f"--image_size={size or 224}. Keras said: {str(error)[:200]}"
        ) from None
    if classes is not None:
        x = layers.GlobalAveragePooling2D(name="new_pool")(x) if x.ndim == 4 else x
        # From zeros, the first gradients don't push the trained features about at random.
        x = layers.Dense(classes, kernel_initializer="zeros", dtype="float32", name="new_logits")(x)
    fitted = keras.Model(images, x, name=model.name)
    for layer in fitted.layers:
        if isinstance(layer, layers.BatchNormalization):
            layer.momentum = min(layer.momentum, NORM_MOMENTUM)
    return fitted


def _replay(model: Any, x: Any, without_head: bool) -> Any:
    """Calls the model's layers on `x`, those of nested models too. Returns the output, or else what
    the old head read."""
    made: list[tuple[Any, Any]] = []
    twins: dict[int, Any] = {}
    names: set[str] = set()

    def call(operation: Any, /, *args: Any, **kwargs: Any) -> Any:
        if (inner := nodes.graph_of(operation)) is not None:
            inputs = [
                t for t in keras.tree.flatten((args, kwargs)) if keras.backend.is_keras_tensor(t)
            ]
            return nodes.run_again(inner, inputs, call)
        if id(operation) not in twins:
            twins[id(operation)] = _unique(twin(operation), names)
        outputs = twins[id(operation)](*args, **kwargs)
        if getattr(operation, "weights", None):
            made.append((operation, args[0]))
        return outputs

    output = nodes.run_again(nodes.stored_graph(model), [x], call)[0]
    if not (without_head and made):
        return output
    last, features = made[-1]
    is_pooled = features.ndim == 2 or features.shape[1:3] == (1, 1)
    is_head = isinstance(last, layers.Dense | layers.Conv2D) and is_pooled and output.ndim == 2
    return features if is_head else output


def _unique(operation: Any, names: set[str]) -> Any:
    """Layers of different nested models may share a name."""
    while operation.name in names:
        operation.name += "_"
    names.add(operation.name)
    return operation
