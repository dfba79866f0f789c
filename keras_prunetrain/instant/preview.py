"""`preview`: what a model would become under several budgets, with no training."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from keras_prunetrain.backends import median_seconds
from keras_prunetrain.graph.analysis import input_shapes
from keras_prunetrain.graph.example import Example, example_for, filled, leaves, remember_example
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.graph.tracing.tracers import build_for_data
from keras_prunetrain.instant.data import pool_of
from keras_prunetrain.instant.planning import Planner
from keras_prunetrain.instant.scoring import Network, cut_by_data
from keras_prunetrain.judging.doubt import Doubt
from keras_prunetrain.judging.pool import Pool
from keras_prunetrain.measuring.bench import BURST_SECONDS, planned_copy
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.settings import OTHER_BUDGETS, Settings
from keras_prunetrain.surgery.copies import copy_model
from keras_prunetrain.text_table import text_table

BUDGETS = ({"target_flops": 0.5}, {"target_flops": 0.25}, {"target_size": 0.25})


@dataclass(frozen=True)
class Row:
    """One network. `budget` has the callback's arguments, and is empty for the dense model.

    `metric` is the first one straight after the cut, if it could be taken.
    """

    budget: dict[str, Any]
    flops_ratio: float
    params: int
    megabytes: float
    milliseconds: float
    metric: float | None = None


@dataclass(frozen=True, repr=False)
class Preview:
    """Print it, or read its `rows`."""

    rows: tuple[Row, ...]
    method: str
    metric_name: str | None = None

    def __repr__(self) -> str:
        name = [self.metric_name] if self.metric_name else []
        lines = [("budget", "FLOPs", "parameters", "MB", "ms", *name)]
        for row in self.rows:
            budget = ", ".join(f"{name}={value!r}" for name, value in row.budget.items())
            cells = [f"{row.flops_ratio:.1%}", f"{row.params:,}"]
            cells += [f"{row.megabytes:.3g}", f"{row.milliseconds:.3g}"]
            lines.append((budget or "dense", *cells, *(f"{row.metric:.4f}" for _ in name)))
        return f"{text_table(lines)}\n{self.method}"


def preview(
    model: Any,
    budgets: Sequence[dict[str, Any]] = BUDGETS,
    *,
    round_to: int = Settings.round_to,
    exclude: Sequence[str] = (),
    data: Any = None,
) -> Preview:
    """Shows the parameters, megabytes and measured milliseconds at each budget.

    With labelled `data` and a trained, compiled model, it also shows the first metric straight
    after each cut, and adds a row for smaller images if a run would use those. The model is
    unchanged.

    Args:
        model: Any Keras model.
        budgets: For each row, a dict with `target_flops`, `target_size` or `target_latency`.
        round_to: Pruned widths are multiples of this.
        exclude: Names or glob patterns of layers whose output channels must stay.
        data: Examples, best a thousand or more: `(x, y)`, a batched dataset or a generator.
            One small batch gives only the shapes, as for `analyze`.

    Example:
        print(preview(model, [{"target_size": "2MB"}, {"target_latency": "5ms"}]))
    """
    return preview_in(Runtime(), model, budgets, data, round_to=round_to, exclude=exclude)


def preview_in(
    runtime: Runtime,
    model: Any,
    budgets: Sequence[dict[str, Any]],
    data: Any,
    scored: Pool | None = None,
    **options: Any,
) -> Preview:
    """The metric is taken on `scored`, or else on a part of `data`. `options` are settings."""
    names = {"target_flops", *OTHER_BUDGETS} - {"max_drop"}
    budgets = [budgets] if isinstance(budgets, dict) else budgets
    if not isinstance(budgets, Sequence) or not all(
        isinstance(x, dict) and x and names >= x.keys() and None not in x.values() for x in budgets
    ):
        raise ValueError(
            f"`budgets` must be a list of dicts, each with some of {', '.join(sorted(names))}. "
            f"Received: {budgets!r}"
        )
    each = [Settings(**budget, **options) for budget in budgets]
    require_model(model)
    try:
        pool, reason = None if data is None else pool_of(model, data), "there is no `data`"
    except Doubt as doubt:
        build_for_data(model, data)
        pool, reason = None, str(doubt)
    graph = _graph_of_a_copy(model, options["exclude"], data)
    where = runtime, budgets is BUDGETS  # A default budget is met as far as it can be.
    try:
        if pool is None:
            raise Doubt(reason)
        networks, note = cut_by_data(model, graph, budgets, each, where, pool, scored)
    except Doubt as doubt:
        plans = [Plan(), *(Planner(graph, x, *where).by_weights() for x in each)]
        pairs = zip([{}, *budgets], plans, strict=True)
        networks = [Network(budget, planned_copy(graph, plan)) for budget, plan in pairs]
        note = f"Channels are chosen by their weights, and no metric is shown, as {doubt}."
    return _measured(runtime, graph, networks, note)


def _measured(runtime: Runtime, graph: Prunable, networks: list[Network], note: str) -> Preview:
    inputs, dense = example_for(graph.model).inputs, MACS.cost(graph) or 1
    loaded = [runtime.load(network.model, inputs) for network in networks]
    seconds = median_seconds([x.run for x in loaded], 5, BURST_SECONDS)
    rows = []
    for (budget, copy, metric), own, time in zip(networks, loaded, seconds, strict=True):
        macs = MACS.cost(Prunable(copy, (), [x.shape for x in leaves(inputs)]))
        params = sum(weight.numpy().size for weight in copy.weights)
        value = None if metric is None else metric.value
        rows.append(Row(budget, macs / dense, params, own.size / 1e6, time * 1e3, value))
    size = runtime.file or "the weights"
    method = f"MB are those of {size}; ms are for one example in {runtime.name} on this machine."
    first = networks[0].metric
    return Preview(tuple(rows), f"{method}\n{note}", None if first is None else first.name)


def _graph_of_a_copy(model: Any, exclude: Sequence[str], data: Any) -> Prunable:
    shapes, example = input_shapes(model, data), example_for(model)
    remember_example(copy := copy_model(model), example)
    graph = Prunable(copy, (exclude,) if isinstance(exclude, str) else exclude, shapes)
    graph.flat.require_costs()
    if shapes is not None and data is None:  # A preprocessor has given the size.
        pairs = zip(leaves(example.inputs), graph.flat.inputs, strict=True)
        specs = [type(x)((example.batch_size, *tensor.size[1:]), x.dtype) for x, tensor in pairs]
        remember_example(copy, Example((filled(example.inputs, specs),)))
    return graph
