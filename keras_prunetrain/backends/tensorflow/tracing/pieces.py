"""What there is to trace: a node of a Functional model, or a whole subclassed model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import keras

from keras_prunetrain.backends.tensorflow.private.functions import (
    functions_inlined,
    without_training,
)
from keras_prunetrain.backends.tensorflow.tracing.tracer import Tracer
from keras_prunetrain.graph.example import Example, filled, leaves
from keras_prunetrain.graph.tracing.events import Trace
from keras_prunetrain.internals.journal import overridden
from keras_prunetrain.internals.nodes import graph_of, node_arguments
from keras_prunetrain.internals.trainer import all_layers, overrides


@dataclass(eq=False)
class CodePiece:
    """Code that can be traced, on inputs of any shape.

    Attributes:
        code: From a tracer and the inputs to the outputs.
        name: What messages call it.
        is_step: Whether it is a `train_step` or `test_step`, rather than the network's `call`.
        applied: Each optimizer that it used, with the variables.
    """

    root: Any
    code: Callable[[Any, list[Any]], Any]
    specs: list[Any]
    name: str = "`call`"
    is_step: bool = False
    applied: list[tuple[Any, list[Any]]] = field(default_factory=list)

    def trace(self, variables: Mapping[int, Any]) -> Trace:
        """Reads of `variables`, given by `id`, become events. Others count as constants."""
        return self.run(Tracer(self.root, variables), self.specs)

    def run(self, tracer: Tracer, specs: Sequence[Any]) -> Trace:
        self.applied = []
        stubs = without_training(lambda o, variables: self.applied.append((o, list(variables))))
        with stubs if self.is_step else nullcontext():
            return tracer.run(partial(self.code, tracer), specs)

    def layers_in_reach(self, trusts_call: bool) -> list[Any]:
        """For code that can't be traced: the layers that it calls when it runs on noise.

        Unless it `trusts_call`, that includes what the user's layers call in turn. If the code
        doesn't run, any layer may be in its reach.
        """
        every, found, inside = all_layers(self.root), list[Any](), list[Any]()

        def noting(layer: Any, call: Any, /, *args: Any, **kwargs: Any) -> Any:
            if not inside or (not trusts_call and graph_of(inside[-1]) is None):
                found.append(layer)
            inside.append(layer)
            try:
                return call(*args, **kwargs)
            finally:
                inside.pop()

        with ExitStack() as stack:
            for layer in every:
                stack.enter_context(overridden(layer, call=partial(noting, layer, layer.call)))
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(without_training(lambda *_: None))
            stack.enter_context(functions_inlined())
            stack.enter_context(keras.StatelessScope())
            try:
                self.code(None, Example(self.specs).noise())
            except Exception:  # It may need real data.
                return every
        return found


def node_pieces(node: Any, specs: list[Any]) -> list[CodePiece]:
    """The node's call in inference and, if that may differ, in training."""

    def code(more: Mapping[str, Any], tracer: Tracer, inputs: list[Any]) -> Any:
        values = dict(zip(map(id, node.input_tensors), inputs, strict=True))
        return tracer.call_node(node, values, **more)

    args, kwargs = node_arguments(node, lambda x: x)
    modes: list[dict[str, Any]] = [{}]
    if isinstance(node.operation, keras.Layer) and kwargs.get("training") is None:
        modes = [{"training": False}, {"training": True}]
    return [CodePiece(node.operation, partial(code, mode), specs) for mode in modes]


def model_pieces(model: Any, example: Example) -> list[CodePiece]:
    """A subclassed model's `call` in both modes, and the steps that it has code of its own for."""

    def call(training: bool, tracer: Tracer, inputs: list[Any]) -> Any:
        return model(filled(example.inputs, inputs), training=training)

    def step(name: str, tracer: Tracer, inputs: list[Any]) -> Any:
        return getattr(model, name)(filled(example.data, inputs))

    pieces = [
        CodePiece(model, partial(call, mode), leaves(example.inputs), f"`call(training={mode})`")
        for mode in ((False, True) if overrides(model, "call") else ())
    ]
    names = [name for name in ("train_step", "test_step") if overrides(model, name)]
    if overrides(model, "compute_loss") and "train_step" not in names:
        names.insert(0, "train_step")
    for name in names if model.compiled else ():
        code = partial(step, name)
        pieces.append(CodePiece(model, code, leaves(example.data), f"`{name}`", is_step=True))
    return pieces
