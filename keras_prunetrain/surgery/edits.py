"""A plan, translated into what happens to each layer, call and variable."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_prunetrain.graph.flatten import Tensor
from keras_prunetrain.graph.site import Binding
from keras_prunetrain.sparsity.plan import Plan, Prunable


class Edits:
    """Everything is keyed by the `id` of a Keras object.

    Attributes:
        touched: Operations and nested models that must be made anew.
        configs: Changes to an operation's config.
        constants: New values for a node's constant arguments, by position.
        cuts: For an add's node, the operand that goes and the offset that replaces it.
    """

    def __init__(self, graph: Prunable, plan: Plan) -> None:
        self._keep = keep = plan.keep(graph)
        self.touched: set[int] = set()
        self.configs: dict[int, dict[str, Any]] = {}
        self.constants: dict[int, dict[int, Any]] = {}
        self.cuts: dict[int, tuple[int, list[Any] | None]] = {}
        self._bindings: dict[int, dict[int, Binding]] = {}

        def shrinks(tensors: list[Tensor]) -> bool:
            return any(t in graph.lanes and not keep[graph.lanes[t].ids].all() for t in tensors)

        removed = plan.removed_calls(graph)
        for call in graph.calls:
            if call in removed or shrinks(call.inputs + call.outputs):
                self.touched.update([id(call.operation), *(id(s.model) for s in call.scopes)])
        self.touched.update(id(s.model) for s in graph.flat.scopes if shrinks(s.inputs))
        for binding in graph.bindings:
            if not keep[binding.ids].all():
                self._bindings.setdefault(id(binding.variable), {})[binding.axis] = binding
        for setting in graph.settings:
            if setting.call in removed or (mask := keep[setting.ids]).all():
                continue
            call, value = setting.call, setting.value(mask)
            if isinstance(setting.key, str):
                self.configs.setdefault(id(call.operation), {})[setting.key] = value
            else:
                self.constants.setdefault(id(call.node), {})[setting.key] = value
        for cut in plan.cuts:
            add = graph.calls[cut.add]
            lane, offset = graph.lanes[add.outputs[0]], None
            if cut.constant:
                trailing = [1] * (len(add.outputs[0].size) - 1 - lane.axis)
                offset = np.array(cut.constant)[keep[lane.ids]].reshape(-1, *trailing).tolist()
            self.cuts[id(add.node)] = (cut.operand, offset)

    def cutter(self, variable: Any) -> Callable[[np.ndarray], np.ndarray]:
        """The function that cuts an array shaped like `variable` down to the survivors."""
        # A grouped kernel's inputs go first, while its filters are still where they were.
        bindings = sorted(self._bindings.get(id(variable), {}).values(), key=lambda b: b.axis)

        def cut(array: np.ndarray) -> np.ndarray:
            for binding in bindings:
                mask = self._keep[binding.ids]
                if binding.is_split:
                    parts = np.split(array, binding.groups, axis=-1)
                    masks = mask.reshape(binding.groups, -1)
                    array = np.concatenate(
                        [np.compress(m, p, -2) for m, p in zip(masks, parts, strict=True)], -1
                    )
                else:
                    array = np.compress(mask, array, binding.axis)
            return array

        return cut
