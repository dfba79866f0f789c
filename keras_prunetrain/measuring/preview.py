"""`preview`: what a model would become under several budgets, with no training."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from keras_prunetrain.backends.inference import median_seconds
from keras_prunetrain.graph.analysis import input_shapes
from keras_prunetrain.graph.cost import Cost
from keras_prunetrain.graph.example import Example, example_for, filled, leaves, remember_example
from keras_prunetrain.graph.flatten import require_model
from keras_prunetrain.graph.tracing.tracers import build_for_data
from keras_prunetrain.graph.trained import has_been_trained
from keras_prunetrain.measuring.bench import BURST_SECONDS, Bench, planned_copy
from keras_prunetrain.measuring.gauges import limits_for, measured_plan
from keras_prunetrain.measuring.runtime import Runtime
from keras_prunetrain.policy.importance import FROM_SCRATCH, PRETRAINED
from keras_prunetrain.policy.limits import Limit, Limits
from keras_prunetrain.policy.objective import MACS
from keras_prunetrain.policy.plan import Plan, Prunable
from keras_prunetrain.policy.scores import ScoreTotals
from keras_prunetrain.policy.switches import Switches
from keras_prunetrain.settings import OTHER_BUDGETS, Settings
from keras_prunetrain.surgery.copies import copy_model
from keras_prunetrain.text_table import text_table

BUDGETS = ({"target_flops": 0.5}, {"target_flops": 0.25}, {"target_size": 0.25})


@dataclass(frozen=True)
class Row:
    """One network. `budget` has the callback's arguments, and is empty for the dense model."""

    budget: dict[str, Any]
    flops_ratio: float
    params: int
    megabytes: float
    milliseconds: float


@dataclass(frozen=True, repr=False)
class Preview:
    """Print it, or read its `rows`."""

    rows: tuple[Row, ...]
    method: str

    def __repr__(self) -> str:
        lines = [("budget", "FLOPs", "parameters", "MB", "ms")]
        for row in self.rows:
            budget = ", ".join(f"{name}={value!r}" for name, value in row.budget.items())
            counts = f"{row.flops_ratio:.1%}", f"{row.params:,}"
            lines.append(
                (budget or "dense", *counts, f"{row.megabytes:.3g}", f"{row.milliseconds:.3g}")
            )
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

    The model is unchanged. Channels are chosen by their weights here, and in training by their
    gradients, so a run meets the same budget with other widths.

    Args:
        model: Any Keras model.
        budgets: For each row, a dict with `target_flops`, `target_size` or `target_latency`.
        round_to: Pruned widths are multiples of this.
        exclude: Names or glob patterns of layers whose output channels must stay.
        data: One batch, as for `analyze`.

    Example:
        print(preview(model, [{"target_size": "2MB"}, {"target_latency": "5ms"}]))
    """
    return preview_in(Runtime(), model, budgets, data, round_to=round_to, exclude=exclude)


def preview_in(
    runtime: Runtime, model: Any, budgets: Sequence[dict[str, Any]], data: Any, **options: Any
) -> Preview:
    """`options` are further settings."""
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
    graph = _graph_of_a_copy(model, options["exclude"], data)
    dense, inputs = Cost.of(graph), example_for(graph.model).inputs
    copies = [
        planned_copy(graph, plan)
        for plan in [Plan(), *(plan_for(graph, x, runtime, budgets is BUDGETS) for x in each)]
    ]
    loaded = [runtime.load(copy, inputs) for copy in copies]
    seconds = median_seconds([x.run for x in loaded], 5, BURST_SECONDS)
    rows = []
    for budget, copy, own, time in zip([{}, *budgets], copies, loaded, seconds, strict=True):
        macs = MACS.cost(Prunable(copy, (), [x.shape for x in leaves(inputs)]))
        params = sum(weight.numpy().size for weight in copy.weights)
        rows.append(Row(budget, macs / (dense.macs or 1), params, own.size / 1e6, time * 1e3))
    size = runtime.file or "the weights"
    method = f"MB are those of {size}; ms are for one example in {runtime.name} on this machine."
    return Preview(tuple(rows), method)


def _graph_of_a_copy(model: Any, exclude: Sequence[str], data: Any) -> Prunable:
    require_model(model)
    if data is not None:
        build_for_data(model, data)
    shapes, example = input_shapes(model, data), example_for(model)
    remember_example(copy := copy_model(model), example)
    graph = Prunable(copy, (exclude,) if isinstance(exclude, str) else exclude, shapes)
    if shapes is not None and data is None:  # A preprocessor has given the size.
        pairs = zip(leaves(example.inputs), graph.flat.inputs, strict=True)
        specs = [type(x)((example.batch_size, *tensor.size[1:]), x.dtype) for x, tensor in pairs]
        remember_example(copy, Example((filled(example.inputs, specs),)))
    return graph


def plan_for(graph: Prunable, settings: Settings, runtime: Runtime, is_default: bool) -> Plan:
    """A default budget is a share of the weights or the FLOPs, met as far as it can be."""
    dense, share = Cost.of(graph), settings.target_flops
    times = settings.target_latency is not None
    bench = Bench(graph.model, Runtime() if is_default else runtime, lambda: None, times)
    flops = [Limit.on_flops(share, dense.macs or 1)] if share else []
    others, gauges = limits_for(settings, dense, bench)
    limits = Limits([*flops, *others], settings.round_to)
    if not is_default:
        limits.require_reachable(graph)
    for gauge in gauges:
        gauge.prepare(graph, limits.smallest(graph))
    is_trained = has_been_trained(graph) if settings.pretrained is None else settings.pretrained
    scores = ScoreTotals(Switches(graph)).scores()
    scores = (PRETRAINED if is_trained else FROM_SCRATCH)(scores, graph)
    choose = partial(limits.plan, graph, scores, Plan(), may_skip=not is_trained)
    return measured_plan(gauges, limits, graph, choose)[0]
