"""Running code on placeholders, and noting each operation and each call of a layer."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import keras
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.private.functions import functions_inlined
from keras_prunetrain.backends.tensorflow.private.graphs import (
    WatchedGraph,
    static_value,
    users_line,
)
from keras_prunetrain.graph import kinds
from keras_prunetrain.graph.tracing.events import Event, FixedOperand, Op, Trace, Visit
from keras_prunetrain.internals import tracing
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.nodes import node_arguments, ordered_nodes, stored_graph
from keras_prunetrain.internals.threads import in_this_thread
from keras_prunetrain.internals.tracing import StandIn, symbol
from keras_prunetrain.internals.trainer import all_layers

_SAME = ("Cast", "Identity", "IdentityN", "Snapshot")
_MASKS = ("mask", "query_mask", "value_mask", "key_mask")
_SHAPE_ONLY = ("OnesLike", "Rank", "Shape", "ShapeN", "Size", "ZerosLike")


class Tracer:
    """Makes one `Trace`. A layer that has a rule is one event; other layers are opened up.

    Args:
        root: The layer whose sublayers may be met.
        variables: The `id` of each variable that is watched. Others count as constants.
    """

    takes_any_shape = False

    def __init__(self, root: Any, variables: Mapping[int, Any]) -> None:
        self.trace = Trace()
        self._root, self._variables = root, variables
        self._graph = WatchedGraph("prunetrain")
        # By `id` of tensors, which their graph keeps alive.
        self._numbers: dict[int, int] = {}
        self._random: set[int] = set()
        self._read: dict[int, Any] = {}
        self._visits: tuple[Visit, ...] = ()
        self._node: tuple[Any, list[Any]] | None = None
        self._is_muted = False

    def run(self, code: Callable[[list[Any]], Any], specs: Sequence[Any]) -> Trace:
        with ExitStack() as stack:
            stack.enter_context(warnings.catch_warnings(action="ignore"))
            stack.enter_context(functions_inlined())
            stack.enter_context(self._graph.as_default())
            stack.enter_context(tracing.WatchedVariables(self._value_of, self._assign))
            self._hook(stack)
            inputs = [tf.compat.v1.placeholder(spec.dtype, spec.shape) for spec in specs]
            self.trace.inputs = [self._new(x) if x.dtype.is_floating else None for x in inputs]
            self._graph.listener = self._operation
            stack.callback(setattr, self._graph, "listener", None)
            outputs = [x for x in keras.tree.flatten(code(inputs)) if isinstance(x, tf.Tensor)]
            self.trace.outputs = list(map(self._numbered, outputs))
        return self.trace

    def _hook(self, stack: ExitStack) -> None:
        journal, bases = Journal(), set()
        stack.callback(journal.undo)
        for layer in all_layers(self._root) if isinstance(self._root, keras.Layer) else ():
            if isinstance(layer, keras.layers.InputLayer):
                continue
            if (graph := stored_graph(layer)) is not None:
                tracing.run_nodes_with(graph, self._run_nodes, journal)
            is_opened, code = kinds.is_opened(layer), layer.call
            if is_opened and isinstance(key := kinds.rule_key(layer), type):
                bases.add(next(kind for kind in key.__mro__ if "call" in vars(kind)))
            if type(layer) is keras.layers.TimeDistributed:
                code = partial(_over_time, layer.layer)
            tracing.quieten(layer, journal, self.takes_any_shape)
            journal.set(layer, call=partial(self._open if is_opened else self._whole, layer, code))
        for base in bases:
            stack.enter_context(in_this_thread(base, "call", self._as_super(base.call)))  # type: ignore[attr-defined]

    def _as_super(self, stock: Any) -> Any:
        """For a subclass's `super().call(...)`."""

        def call(layer: Any, *args: Any, **kwargs: Any) -> Any:
            if self._visits and self._visits[-1].layer is layer and kinds.rule_key(layer):
                return self._whole(layer, partial(stock, layer), *args, **kwargs)
            return stock(layer, *args, **kwargs)

        return call

    @property
    def _is_watching(self) -> bool:
        """Not in the body of a `tf.cond` or a loop, which is one operation to us."""
        return not self._is_muted and tf.compat.v1.get_default_graph() is self._graph

    @contextmanager
    def _muted(self) -> Iterator[None]:
        before, self._is_muted = self._is_muted, True
        try:
            yield
        finally:
            self._is_muted = before

    def _new(self, tensor: Any) -> int:
        self._numbers[id(tensor)] = len(self.trace.values)
        self.trace.values.append(tf.TensorSpec(tensor.shape, tensor.dtype))
        return self._numbers[id(tensor)]

    def _known(self, structure: Any) -> list[int]:
        leaves = keras.tree.flatten(structure)
        return [self._numbers[id(x)] for x in leaves if id(x) in self._numbers]

    def _numbered(self, tensor: Any) -> int:
        """A layer's input needs a number, even where it is a constant."""
        if id(tensor) not in self._numbers:
            with self._muted():
                tensor = tf.identity(tensor)
            self._emit(StandIn(Op("Constant"), [], [symbol(tensor)]), [], [tensor])
        return self._numbers[id(tensor)]

    def _emit(self, node: Any, inputs: list[int], outputs: list[Any], results: Any = None) -> None:
        kind = getattr(node.operation, "type", type(node.operation).__name__)
        inside = self._visits[-1].layer if self._visits else None
        place = users_line() or id(inside), kind
        numbers = list(map(self._new, outputs))
        self.trace.events.append(Event(node, self._visits, inputs, numbers, place, results))

    def _operation(self, source: Any) -> None:
        if self._is_muted or source.type in _SHAPE_ONLY:
            return
        if source.type in _SAME:
            for before, after in zip(source.inputs, source.outputs, strict=False):
                if id(before) in self._numbers:
                    self._numbers[id(after)] = self._numbers[id(before)]
                elif id(before) in self._random:
                    self._random.add(id(after))
        elif any(id(x) in self._numbers for x in source.inputs):
            self._emit_op(Op(source.type, source=source), list(source.inputs), source.outputs)
        elif re.search("Random|TruncatedNormal", source.type) or self._random & {
            *map(id, source.inputs)
        }:
            self._random.update(map(id, source.outputs))

    def _emit_op(self, op: Op, operands: list[Any], outputs: list[Any]) -> None:
        data = [x for x in operands if id(x) in self._numbers]
        places = iter(range(len(data)))
        op.operands = [
            next(places)
            if id(x) in self._numbers
            else FixedOperand(x, id(x) in self._random, static_value)
            for x in operands
        ]
        node = StandIn(op, list(map(symbol, data)), list(map(symbol, outputs)))
        self._emit(node, self._known(data), outputs)

    def _value_of(self, variable: Any) -> Any:
        if self._is_muted or id(variable) not in self._variables:
            return None
        if id(variable) not in self._read:
            with self._graph.as_default(), self._muted():
                value = tf.compat.v1.placeholder(variable.dtype, variable.shape)
            self._read[id(variable)] = value
            self._emit_op(Op("Variable", variable=variable), [], [value])
        return self._read[id(variable)]

    def _assign(self, variable: Any, value: Any) -> None:
        if self._is_watching and (before := self._value_of(variable)) is not None:
            self._emit_op(Op("Same"), [before, value], [self._like(before)])

    def _like(self, spec: Any, shape: Any = None) -> Any:
        with self._muted():
            return tf.compat.v1.placeholder(spec.dtype, spec.shape if shape is None else shape)

    def _take_node(self, operation: Any) -> tuple[Any, list[Any]] | None:
        """The node that is calling `operation` just now, if one is, and its inputs."""
        found, self._node = self._node, None
        return found if found is not None and found[0].operation is operation else None

    def _whole(self, operation: Any, code: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_watching:
            return code(*args, **kwargs)
        found = self._take_node(operation)
        plain = {k: v for k, v in kwargs.items() if k not in _MASKS}
        leaves = [x for x in keras.tree.flatten((args, plain)) if isinstance(x, tf.Tensor)]
        inputs = list(map(self._numbered, found[1] if found else leaves))
        with self._muted():
            results = self._results(operation, partial(code, *args, **kwargs))
        outputs = [x for x in keras.tree.flatten(results) if x is not None]
        node = found and found[0]
        if node is None:
            args, plain = keras.tree.map_structure(_symbolic, (args, plain))
            node = StandIn.of(operation, args, plain, list(map(symbol, outputs)))
        self._emit(node, inputs, outputs, results)
        return results

    def _results(self, operation: Any, code: Callable[[], Any]) -> Any:
        """New tensors, also where a layer hands back its input."""
        return keras.tree.map_structure(lambda x: x if x is None else self._like(x), code())

    def _open(self, operation: Any, code: Any, /, *args: Any, **kwargs: Any) -> Any:
        if not self._is_watching:
            return code(*args, **kwargs)
        node, operands = self._take_node(operation) or (None, None)
        inputs = (
            self._known((args, kwargs))
            if node is None
            else list(map(self._numbered, operands or []))
        )
        outer = self._visits
        visit = Visit(operation, node, outer[-1] if outer else None, inputs)
        self._visits = (*outer, visit)
        self.trace.visits.append(visit)
        results = code(*args, **kwargs)
        self._visits, visit.outputs = outer, self._known(results)
        return results

    def call_node(self, node: Any, values: Mapping[int, Any], **more: Any) -> Any:
        """Makes a Functional model's call, on the tensors that `values` has for its symbols."""
        operation = node.operation
        args, kwargs = node_arguments(node, lambda x: values[id(x)])
        self._node = node, [values[id(x)] for x in node.input_tensors]
        if isinstance(operation, keras.Layer):
            return operation(*args, **{**kwargs, **more})
        handle = self._open if kinds.is_opened(operation) else self._whole
        return handle(operation, operation, *args, **kwargs)

    def _run_nodes(self, graph: Any, values: dict[int, Any]) -> None:
        for node in ordered_nodes(graph):
            outputs = keras.tree.flatten(self.call_node(node, values))
            values.update(zip(map(id, node.outputs), outputs, strict=True))
        if self._is_watching:
            symbols = [*graph.inputs, *(x for node in ordered_nodes(graph) for x in node.outputs)]
            self.trace.symbols += [(x, n) for x in symbols for n in self._known(values[id(x)])]


def _symbolic(value: Any) -> Any:
    return symbol(value) if isinstance(value, tf.Tensor) else value


def _over_time(layer: Any, inputs: Any, training: Any = None, mask: Any = None) -> Any:
    """What `TimeDistributed` does, with the steps as examples."""
    batch, steps, *rest = inputs.shape
    outputs = layer(tf.reshape(inputs, (batch * steps, *rest)))
    return tf.reshape(outputs, (batch, steps, *outputs.shape[1:]))
