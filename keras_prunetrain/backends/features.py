"""Looking at the features that a pretrained body gives its head, and at the user's loss."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import numpy as np

from keras_prunetrain.backends.primitives import stateless
from keras_prunetrain.graph.head import Head
from keras_prunetrain.graph.stem import Size, Stem
from keras_prunetrain.internals.journal import Journal, overridden
from keras_prunetrain.internals.losses import masked_like, noting_output_losses
from keras_prunetrain.internals.tracing import quieten, scoped_values
from keras_prunetrain.internals.trainer import regularized_by
from keras_prunetrain.policy.plan import Prunable


@contextmanager
def watching(
    layers: list[Any], swap: Callable[[Any], Any] = lambda inputs: inputs
) -> Iterator[list[Any]]:
    """In the block, each of `layers` takes `swap` of its inputs, which is added to the list."""
    seen: list[Any] = []

    def noting(inputs: Any) -> Any:
        seen.append(swap(inputs))
        return seen[-1]

    with ExitStack() as stack:
        for layer in layers:
            stack.enter_context(overridden(layer, call=partial(_through, noting, layer.call)))
        yield seen


def features_at(graph: Prunable, stem: Stem, size: Size, parts: Sequence[Any]) -> np.ndarray:
    """A row for each example of `parts`, if the stem got images of `size`."""

    def resized(call: Callable[..., Any], images: Any, *args: Any, **kwargs: Any) -> Any:
        smaller = keras.ops.image.resize(images, size, data_format=stem.data_format)
        return call(keras.ops.cast(smaller, images.dtype), *args, **kwargs)

    def features(inputs: Any) -> list[Any]:
        with watching([stem.reader]) as seen:
            graph.model(as_tensors(inputs), training=False)
        return seen

    journal, first, run = Journal(), stem.node.operation, stateless(graph.model, features)
    try:
        for scope in graph.flat.scopes:
            if not scope.is_traced:
                quieten(scope.model, journal, any_shape=True)
        journal.set(first, call=partial(resized, first.call))
        seen = [x for data in parts for x in run(keras.utils.unpack_x_y_sample_weight(data)[0])]
    finally:
        journal.undo()
    rows = np.concatenate([np.asarray(x).astype("float32") for x in seen])
    if stem.data_format == "channels_first":
        rows = np.moveaxis(rows, 1, -1)
    return rows.mean(tuple(range(1, rows.ndim - 1)))


def moments_at(
    graph: Prunable, norms: list[Any], batches: Iterable[Any], training: bool, like: Any = None
) -> list[np.ndarray]:
    """For each norm, the mean and the variance of its inputs, on each of `batches` at each call.

    With `training`, the norms themselves use those. `like` is an earlier result for these batches:
    each norm's input is then shifted and scaled to have those moments again, once it is measured.
    """

    def moments(inputs: Any, goals: Any) -> list[list[Any]]:
        found: list[list[Any]] = [[] for _ in norms]

        def note(place: int, x: Any) -> Any:
            norm, own = norms[place], found[place]
            own.append(_moments(norm, x))
            return x if goals is None else _matched(norm, x, own[-1], goals[place][len(own) - 1])

        with ExitStack() as stack:
            for place, norm in enumerate(norms):
                call = partial(_training, norm) if training else norm.call
                stack.enter_context(
                    overridden(norm, call=partial(_through, partial(note, place), call))
                )
            graph.model(as_tensors(inputs), training=False)
        return found

    run = stateless(graph.model, moments)
    each = [
        run(batch, like and [x[place].astype("float32") for x in like])
        for place, batch in enumerate(batches)
    ]
    return [np.array(column, float) for column in zip(*each, strict=True)]


def _matched(norm: Any, x: Any, own: Any, goal: Any) -> Any:
    shape = [-1 if i == norm.axis % len(x.shape) else 1 for i in range(len(x.shape))]
    scale = keras.ops.sqrt((goal[1] + norm.epsilon) / (own[1] + norm.epsilon))
    pair = (keras.ops.reshape(each, shape) for each in (scale, goal[0] - scale * own[0]))
    return keras.ops.cast(keras.ops.cast(x, "float32") * next(pair) + next(pair), x.dtype)


def _moments(norm: Any, inputs: Any) -> list[Any]:
    axes = [i for i in range(len(inputs.shape)) if i != norm.axis % len(inputs.shape)]
    mean = keras.ops.mean(x := keras.ops.cast(inputs, "float32"), axes, keepdims=True)
    return [keras.ops.ravel(mean), keras.ops.mean(keras.ops.square(x - mean), axes)]


def _through(swap: Callable[[Any], Any], call: Any, inputs: Any, *args: Any, **kwargs: Any) -> Any:
    return call(swap(inputs), *args, **kwargs)


def as_tensors(arrays: Any) -> Any:
    convert = keras.ops.convert_to_tensor
    return keras.tree.map_structure(lambda x: x if x is None else convert(x), arrays)


def head_losses(
    model: Any, head: Head, weights: Sequence[Any], data: Any, swap: Callable[[Any], Any]
) -> tuple[Any, list[Any]]:
    """The user's loss, if the head had `weights` and read `swap` of each of its features.

    Also returns the `judged_losses`, followed by the mean and the variance at each of its norms.
    It changes no variable.
    """
    x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(data)
    with ExitStack() as stack:
        # Their statistics are still to be learnt, so they take those of the features.
        for norm in head.norms:
            stack.enter_context(overridden(norm, call=partial(_training, norm)))
        seen = [stack.enter_context(watching([norm])) for norm in head.norms]
        stack.enter_context(watching(head.entries, swap))
        state = [*scoped_values(model), *zip(head.variables, weights, strict=True)]
        stack.enter_context(keras.StatelessScope(state, collect_losses=True))
        outputs = model(x, training=False)
        figures = [judged_losses(model, x, y, outputs, sample_weight)]
        for norm, (inputs, *_) in zip(head.norms, seen, strict=True):
            figures += _moments(norm, inputs)
        with noting_output_losses(model):
            return model.compute_loss(x, y, outputs, sample_weight), figures


def model_losses(model: Any, data: Any) -> Any:
    """The `judged_losses` of a batch. It changes no variable."""
    x, y, sample_weight = keras.utils.unpack_x_y_sample_weight(as_tensors(data))
    with keras.StatelessScope(scoped_values(model), collect_losses=True):
        return judged_losses(model, x, y, model(x, training=False), sample_weight)


def judged_losses(model: Any, x: Any, y: Any, outputs: Any, sample_weight: Any) -> Any:
    """A row for `outputs`, and one for each of two answers that are the same for every example.

    Each has the user's loss without the weights' regularizers, and then that of each output if
    there are several.
    """

    def mean(output: Any) -> Any:
        return keras.ops.mean(output, 0, keepdims=True)

    def everywhere(answer: Callable[[Any], Any], output: Any) -> Any:
        if output is None or "float" not in keras.backend.standardize_dtype(output.dtype):
            return output
        return masked_like(output, keras.ops.zeros_like(output) + answer(output))

    # A half favours no class, as a logit or as a probability.
    blind = [partial(everywhere, answer) for answer in (mean, lambda output: 0.5)]
    rows = []
    for each in (outputs, *(keras.tree.map_structure(f, outputs) for f in blind)):
        with overridden(model, **regularized_by(list)), noting_output_losses(model) as parts:
            whole = model.compute_loss(x, y, each, sample_weight)
        rows.append([keras.ops.mean(keras.ops.cast(v, "float32")) for v in (whole, *parts)])
    return keras.ops.stack([keras.ops.stack(row) for row in rows])


def _training(norm: Any, *args: Any, **kwargs: Any) -> Any:
    """The class's own method, as the fused kernel writes its averages past a stateless scope."""
    return type(norm).call(norm, *args, **{**kwargs, "training": True})
