"""Checking that a rebuild of traced code changed no output, and finding the place if it did."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_prunetrain.backends.tensorflow.kernels.mobile_kernels import depthwise_forms
from keras_prunetrain.backends.tensorflow.private.functions import methods_inlined, without_training
from keras_prunetrain.graph.calls import Scope, Tensor
from keras_prunetrain.graph.example import leaves
from keras_prunetrain.internals.journal import Journal
from keras_prunetrain.internals.sublayers import walk
from keras_prunetrain.policy.plan import Plan, Prunable

# The size of the difference, against that of the outputs, by the precision of the arithmetic.
TOLERANCES = {"bfloat16": 0.1, "float16": 0.02}
TOLERANCE = 2e-3


class OutputCheck:
    """Runs `data` through the model, and keeps what goes into and comes out of each opened layer.

    Args:
        graph: The channel graph, before the rebuild.
        plan: What is about to go.
        data: One batch, as `train_step` gets it.
    """

    def __init__(self, graph: Prunable, plan: Plan, data: Any) -> None:
        model, flat = graph.model, graph.flat
        self._graph, self._keep = graph, plan.keep(graph)
        self._tolerance = max(TOLERANCES.get(x.compute_dtype, TOLERANCE) for x in walk(model))
        self._scopes = {id(s.model): s for s in flat.scopes[::-1] if not s.is_repeat}
        self._scopes.setdefault(id(model), Scope(model, "", [], None))
        for cut in plan.cuts:
            branch = graph.branches[cut.key]
            for scope in {s for call in branch.calls for s in call.scopes} - {*branch.add.scopes}:
                self._scopes.pop(id(scope.model), None)
        self._children: dict[int, dict[int, None]] = defaultdict(dict)
        for call in graph.calls:
            path = [id(model), *(id(scope.model) for scope in call.scopes)]
            for parent, child in zip(path, path[1:], strict=False):
                if parent != child and child in self._scopes:
                    self._children[parent][child] = None

        self._seen: dict[int, tuple[Any, Any, Any]] = {}
        first = flat.traces[0].piece
        self._traced = flat.traced_layers
        with methods_inlined(self._traced), depthwise_forms(graph.layers):
            if first.is_step:
                with without_training(lambda *_: None):
                    self._record(partial(first.code, None, leaves(data)))
                tops = {
                    key: self._seen[key] for key in self._children[id(model)] if key in self._seen
                }
                self._seen = {}
                for key, (args, kwargs, _) in tops.items():
                    self._record(partial(_infer, self._scopes[key].model, args, kwargs))
            else:
                inputs = keras.utils.unpack_x_y_sample_weight(data)[0]
                self._record(partial(model, inputs, training=False))

    def _record(self, code: Callable[[], Any]) -> None:
        def noting(key: int, call: Any, *args: Any, **kwargs: Any) -> Any:
            outputs = call(*args, **kwargs)
            self._seen.setdefault(key, (args, kwargs, outputs))
            return outputs

        journal = Journal()
        for key, scope in self._scopes.items():
            if isinstance(scope.model, keras.Layer):
                journal.set(scope.model, call=partial(noting, key, scope.model.call))
        try:
            _quietly(code)
        finally:
            journal.undo()

    def culprit(self) -> Any | None:
        """After the rebuild: the innermost layer whose outputs have changed, if there is one."""
        with methods_inlined(self._traced), depthwise_forms(self._graph.layers):
            return self._culprit_in(id(self._graph.model))

    def _culprit_in(self, key: int) -> Any | None:
        agrees = self._agrees(key) if key in self._seen else None
        for child in () if agrees else self._children[key]:
            if (found := self._culprit_in(child)) is not None:
                return found
        return self._scopes[key].model if agrees is False else None

    def _agrees(self, key: int) -> bool | None:
        """`None` for a layer that draws random numbers, and so never agrees with itself."""
        scope, (args, kwargs, outputs) = self._scopes[key], self._seen[key]
        run = partial(_infer, scope.model, *self._narrowed((args, kwargs), scope.inputs))
        try:
            if self._are_close(_quietly(run), self._narrowed(outputs, scope.outputs)):
                return True
            return False if self._are_close(*_quietly(lambda: (run(), run()))) else None
        except Exception:  # Whatever it raises, it ran before.
            return False

    def _narrowed(self, values: Any, tensors: list[Tensor]) -> Any:
        """`values` without the channels that went. `tensors` stand for some of them, in order."""
        waiting = list(tensors)

        def narrow(value: Any) -> Any:
            for index, tensor in enumerate(waiting if isinstance(value, tf.Tensor) else ()):
                lane = self._graph.lanes.get(tensor)
                if (
                    len(tensor.size) != value.ndim
                    or ("float" in tensor.dtype) != value.dtype.is_floating
                ):
                    continue
                if lane is None or value.shape[lane.axis] == len(lane.ids):
                    del waiting[index]
                    return (
                        value
                        if lane is None
                        else tf.boolean_mask(value, self._keep[lane.ids], lane.axis)
                    )
            return value

        return keras.tree.map_structure(narrow, values)

    def _are_close(self, new: Any, old: Any) -> bool:
        for a, b in zip(keras.tree.flatten(new), keras.tree.flatten(old), strict=True):
            if isinstance(b, tf.Tensor) and b.dtype.is_floating:
                a, b = (np.nan_to_num(np.asarray(x).astype("float64")) for x in (a, b))
                limit = self._tolerance * np.linalg.norm(b) + 1e-6 * np.sqrt(b.size)
                if a.shape != b.shape or np.linalg.norm(a - b) > limit:
                    return False
        return True


def _infer(layer: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    return layer(*args, **{**kwargs, "training": False})


def _quietly(code: Callable[[], Any]) -> Any:
    """Runs eagerly, and changes no variable. A GPU's TF32 would round by most of the tolerance."""
    was_rounding = tf.config.experimental.tensor_float_32_execution_enabled()
    tf.config.experimental.enable_tensor_float_32_execution(False)
    try:
        with warnings.catch_warnings(action="ignore"), keras.StatelessScope():
            return code()
    finally:
        tf.config.experimental.enable_tensor_float_32_execution(was_rounding)
