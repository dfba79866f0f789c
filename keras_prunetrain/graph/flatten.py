"""A model as one flat list of calls, with nested models and the user's own layers opened up."""

import math
import warnings
from typing import Any

import keras

from keras_prunetrain.checks import first_line
from keras_prunetrain.graph import kinds
from keras_prunetrain.graph.calls import ASSUMED_SIZE, Call, Scope, Tensor, one_example
from keras_prunetrain.graph.example import example_for, is_open_text, leaves, no_example
from keras_prunetrain.graph.tracing.joining import Joined, Joiner
from keras_prunetrain.graph.tracing.tracers import code_tracer
from keras_prunetrain.internals.compatibility import require_support, require_tensorflow
from keras_prunetrain.internals.nodes import graph_of, node_arguments, ordered_nodes

# Where a model keeps the warnings about it, as its graph is read again and again.
_WARNED = "_prunetrain_warned"


def require_model(model: Any) -> None:
    """Raises unless `model` is one that we can look into, once it has its weights."""
    require_support(model)
    if not isinstance(model, keras.Model):
        raise TypeError(f"Expected a Keras model. Received: {model!r}")
    if graph_of(model) is None and type(model).call is not keras.Sequential.call:
        feature = f"Pruning '{model.name}', which has a `call` of its own,"
        require_tensorflow(feature, "build it as a Functional or Sequential model")


class FlatGraph:
    """The calls of `model`, producers first.

    Args:
        model: A built model.
        input_shapes: Shapes of real inputs, to fill in sizes that a Functional model leaves open.

    Attributes:
        outputs: The tensors whose widths the user's other code relies on.
        symbols: Each of Keras's symbolic tensors, with the value that it stands for.
        traces: Each trace of the user's code, with what it became here.
        untraceable: Calls whose code couldn't be traced, with the error.
        out_of_sight: The `id` of each layer that code which couldn't be traced calls, with why.
        size_problem: Why costs are too low, if a layer refuses the size assumed for the input.
        applied: If `train_step` was traced: each optimizer that it uses, with the variables.
    """

    def __init__(self, model: Any, input_shapes: list[tuple[int, ...]] | None = None) -> None:
        require_model(model)
        self.model = model
        self.calls: list[Call] = []
        self.scopes: list[Scope] = []
        self.symbols: list[tuple[Any, Tensor]] = []
        self.traces: list[Joined] = []
        self.untraceable: dict[Call, str] = {}
        self.out_of_sight: dict[int, str] = {}
        self.size_problem: str | None = None
        self.applied: list[tuple[Any, list[Any]]] = []
        self.variables = {id(v): v for v in model.weights if "float" in v.dtype}
        self._positions = 0
        example = example_for(model)
        self.batch_size = example.batch_size
        if (graph := graph_of(model)) is None:
            self._trace_model(model, example)
            return
        shapes = [x.shape for x in model.inputs]
        if input_shapes is None and len(latest := leaves(example.inputs)) == len(shapes):
            pairs = zip(model.inputs, latest, strict=True)
            input_shapes = [(other if is_open_text(x) else x).shape for x, other in pairs]
        if input_shapes is not None and list(map(len, input_shapes)) == list(map(len, shapes)):
            shapes = [
                tuple(known or seen for known, seen in zip(shape, real, strict=True))
                for shape, real in zip(shapes, input_shapes, strict=True)
            ]
        self.batch_size = next((x.shape[0] for x in model.inputs if x.ndim), 0) or self.batch_size
        self.inputs = [
            Tensor(one_example(shape, ASSUMED_SIZE), x.dtype)
            for shape, x in zip(shapes, model.inputs, strict=True)
        ]
        self.outputs = self._open(graph, self.inputs, ())

    @property
    def traced_layers(self) -> list[Any]:
        return list({id(s.model): s.model for s in self.scopes if s.is_traced}.values())

    def _open(self, graph: Any, inputs: list[Tensor], scopes: tuple[Scope, ...]) -> list[Tensor]:
        tensors = {id(x): tensor for x, tensor in zip(graph.inputs, inputs, strict=True)}
        self.symbols += zip(graph.inputs, inputs, strict=True)
        prefix = f"{scopes[-1].name}/" if scopes else ""
        for node in ordered_nodes(graph):
            operands = [tensors[id(x)] for x in node.input_tensors]
            name = prefix + node.operation.name
            inner = graph_of(node.operation)
            if inner is not None and _fits(inner, node):
                self.scopes.append(scope := Scope(node.operation, name, operands, node))
                outputs = scope.outputs = self._open(inner, operands, (*scopes, scope))
            else:
                outputs = self._call(node, name, operands, scopes, tensors)
                self._positions += 1
            tensors.update(zip(map(id, node.outputs), outputs, strict=True))
            self.symbols += zip(node.outputs, outputs, strict=True)
        return [tensors[id(x)] for x in graph.outputs]

    def _call(
        self,
        node: Any,
        name: str,
        operands: list[Tensor],
        scopes: tuple[Scope, ...],
        tensors: dict[int, Tensor],
    ) -> list[Tensor]:
        call = Call(len(self.calls), self._positions, name, node, scopes, operands)
        if kinds.is_opened(node.operation):
            try:
                return self._trace_node(node, operands, scopes)
            except _Untraceable as error:
                self.untraceable[call] = str(error)
        rows = max((x.rows for x in operands), default=1.0)
        call.outputs = [
            Tensor(one_example(x.shape, 1), x.dtype, call, rows)
            for x in self._outputs(node, tensors)
        ]
        self.calls.append(call)
        return call.outputs

    def _outputs(self, node: Any, tensors: dict[int, Tensor]) -> list[Any]:
        """The node's outputs, with the shapes that they have for our input sizes."""
        is_known = all(None not in x.shape[1:] for x in node.outputs)
        if is_known and all(_is_as_built(x, tensors[id(x)]) for x in node.input_tensors):
            return node.outputs
        args, kwargs = node_arguments(
            node, lambda x: keras.KerasTensor((None, *tensors[id(x)].size[1:]), x.dtype)
        )
        try:
            outputs = keras.tree.flatten(node.operation.compute_output_spec(*args, **kwargs))
        except Exception as error:  # The assumed size needn't suit every layer.
            if not (is_known or self.size_problem):
                self.size_problem = (
                    f"'{node.operation.name}' doesn't take the size that is assumed for the "
                    "input, so the FLOPs can't be counted. Give `keras.Input` a fixed shape, or "
                    f"pass `data`. Received: {first_line(error)}"
                )
            return node.outputs
        return outputs if len(outputs) == len(node.outputs) else node.outputs

    def require_costs(self) -> None:
        if self.size_problem is not None:
            raise ValueError(self.size_problem)

    def _trace_node(
        self, node: Any, operands: list[Tensor], scopes: tuple[Scope, ...]
    ) -> list[Tensor]:
        try:
            pieces = code_tracer().node_pieces(node, [self._spec(x) for x in operands])
            traces = [piece.trace(self.variables) for piece in pieces]
        except Exception as error:  # The layer stays as it is, whatever its code objects to.
            raise _Untraceable(first_line(error)) from None
        if any(len(trace.outputs) != len(node.outputs) for trace in traces):
            raise _Untraceable("it gives other outputs than its node has")
        joiner = Joiner(self, self._positions, scopes)
        outputs = [joiner.add(p, trace, operands) for p, trace in zip(pieces, traces, strict=True)]
        for others in outputs[1:]:
            joiner.tie(outputs[0], others)
        return outputs[0]

    def _spec(self, tensor: Tensor) -> keras.KerasTensor:
        rows = max(1, math.ceil(self.batch_size * tensor.rows - 1e-9))
        return keras.KerasTensor((rows, *tensor.size[1:])[: len(tensor.size)], tensor.dtype)

    def _trace_model(self, model: Any, example: Any) -> None:
        if not (pieces := code_tracer().model_pieces(model, example)):
            raise ValueError(no_example(model))
        joiner, errors = Joiner(self, 0, ()), {}
        self.inputs, self.outputs = [], []
        for piece in pieces:
            try:
                trace = piece.trace(self.variables)
            except Exception as error:  # The other pieces may still show every layer.
                errors[piece] = error
                continue
            self.applied += piece.applied
            inputs = [Tensor(one_example(s.shape, 1), s.dtype) for s in piece.specs]
            self.inputs += inputs
            self.outputs += joiner.add(piece, trace, inputs)
        if not self.traces:
            cause = next(iter(errors.values()))
            raise ValueError(
                f"Can't prune '{model.name}': its code must run in a `tf.function`, without "
                f"`.numpy()` or an `if` on a tensor. Received: {first_line(cause)}"
            ) from cause
        # A trainer's `call` may be for other inputs than its data. Its step shows what it does.
        is_trainer = any(joined.piece.name == "`train_step`" for joined in self.traces)
        missed = [piece for piece in errors if piece.is_step or not is_trainer]
        for piece in missed:
            reason = f"{piece.name} of '{model.name}' can't be traced"
            layers = piece.layers_in_reach(trusts_call=all(x.is_step for x in missed))
            self.out_of_sight.update(dict.fromkeys(map(id, layers), reason))
            _warn_once(
                model,
                f"{reason}, so the layers that it calls keep their channels. To have them pruned, "
                f"make it run in a `tf.function`. Received: {first_line(errors[piece])}",
            )


def _warn_once(subject: Any, message: str) -> None:
    """Once for each thing that is wrong with `subject`, whatever the error that showed it."""
    key, said = message.partition("Received")[0], vars(subject).get(_WARNED, ())
    if key not in said:
        vars(subject)[_WARNED] = (*said, key)
        warnings.warn(message, stacklevel=2)


class _Untraceable(Exception):
    pass


def _fits(graph: Any, node: Any) -> bool:
    """Whether a nested model's inputs are the call's tensors, in order and as they are."""
    args, _ = node_arguments(node, lambda x: x)
    if not args or isinstance(args[0], dict) != isinstance(graph.input, dict):
        return False
    return [x.ndim for x in graph.inputs] == [x.ndim for x in node.input_tensors]


def _is_as_built(symbol: Any, tensor: Tensor) -> bool:
    """Not so after a `Resizing`, which may just have been put in."""
    source = tensor.producer and tensor.producer.operation
    return symbol.shape[1:] == tensor.size[1:] and not isinstance(source, keras.layers.Resizing)
