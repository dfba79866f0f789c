"""A track's results, as Markdown tables and as a picture."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from statistics import mean
from typing import Any

from matplotlib.figure import Figure

from benchmarks.trial import SOLVED, UNTRAINED

Runs = list[dict[str, Any]]
# For each arm: its name, its colour and its marker.
_ARMS = {
    "dense": ("Dense", "#5b6577", "o"),
    "stock": ("Dense, stock Keras", "#212529", "P"),
    "jax": ("Dense, stock Keras on JAX", "#868e96", "d"),
    "jax_ours": ("PruneTrain on JAX", "#e03131", "H"),
    "torch": ("Dense, PyTorch", "#f08c00", "X"),
    "solved": ("Dense, from a fitted head", "#c2255c", "p"),
    "solved_small": ("The same at a lower resolution", "#9c36b5", "h"),
    "head_only": ("The fitted head alone", "#adb5bd", "<"),
    "untrained": ("The same after `prune`", "#e8590c", ">"),
    "ours": ("PruneTrain", "#d9480f", "*"),
    "narrow": ("Uniformly narrow", "#1971c2", "D"),
    "shallow": ("Blocks deleted", "#2f9e44", "s"),
    "low_resolution": ("Lower resolution", "#0c8599", "^"),
    "torch_pruning": ("Torch-Pruning", "#7048e8", "v"),
}
_TITLES = {
    "half_vgg11": "Half-width VGG11",
    "resnet20": "ResNet20",
    "pretrained": "Fine-tuning",
    "text": "Fine-tuning on text",
}


def _grouped(results: Runs) -> dict[str, dict[str, Runs]]:
    groups: dict[str, dict[str, Runs]] = {}
    for result in results:
        arms = groups.setdefault(_TITLES.get(name := result["job"]["work"]["network"], name), {})
        arms.setdefault(result["job"]["arm"], []).append(result)
    return groups


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"


def _spread(values: list[float], form: str) -> str:
    text = form.format(mean(values))
    if len(values) == 1:
        return text
    return f"{text} ({form.format(min(values))} to {form.format(max(values))})"


def track_tables(results: Runs) -> str:
    """For each network, every arm's mean and range over the seeds, then ours against the others."""
    lines = []
    for title, arms in _grouped(results).items():
        heads = [title, "Accuracy, %", "FLOPs left", "Steps", "Wall time, s", "CPU time, s"]
        heads += ["Median step, ms", "Peak memory, MB"]
        lines += ["", row(heads), row(["---"] * len(heads))]
        for arm, runs in arms.items():
            knob = runs[0]["job"]["knob"]
            cells = [
                _ARMS[arm][0] + (f": {knob}" if knob else ""),
                _spread([100 * run["accuracy"] for run in runs], "{:.1f}"),
                f"{mean(run['flops_ratio'] for run in runs):.3f}",
                f"{mean(run['steps'] for run in runs):,.0f}",
                _spread([run["seconds"] for run in runs], "{:.0f}"),
                f"{mean(run['cpu_seconds'] for run in runs):.0f}",
                f"{1000 * mean(run['step_seconds'] for run in runs):.0f}",
                f"{mean(run['peak_memory'] for run in runs) / 1e6:,.0f}",
            ]
            lines.append(row(cells))
        lines += ["", row([f"{title}, PruneTrain", "Measured"]), row(["---"] * 2)]
        lines += map(row, _comparisons(arms))
    return "\n".join(lines)


def _comparisons(arms: dict[str, Runs]) -> Iterator[list[str]]:
    def paired(arm: str, figure: Callable[[Any, Any], float], form: str) -> str:
        ours = {run["job"]["seed"]: run for run in arms["ours"]}
        return _spread([figure(ours[run["job"]["seed"]], run) for run in arms[arm]], form)

    def lead(ours: Any, other: Any) -> float:
        return 100 * (ours["accuracy"] - other["accuracy"])

    def ratio(key: str, ours: Any, other: Any) -> float:
        return ours[key] / other[key]

    if "jax_ours" in arms:
        yield ["Accuracy − the same on JAX", paired("jax_ours", lead, "{:+.1f}")]
    if "jax_ours" in arms and "jax" in arms:
        pairs = zip(arms["jax_ours"], arms["jax"], strict=True)
        yield [
            "On JAX, wall time ÷ stock",
            _spread([ratio("seconds", *p) for p in pairs], "{:.2f}"),
        ]
    others = ("dense", "stock", "torch", "jax", "jax_ours", "ours", *SOLVED, *UNTRAINED)
    rivals = [arm for arm in arms if arm not in others]
    if rivals:
        best = max(rivals, key=lambda arm: mean(run["accuracy"] for run in arms[arm]))
        yield [f"Accuracy − the best rival's ({_ARMS[best][0]})", paired(best, lead, "{:+.1f}")]
    for arm in (arm for arm in SOLVED if arm in arms):
        yield [f"Accuracy − ({_ARMS[arm][0]})", paired(arm, lead, "{:+.1f}")]
        yield [f"Wall time ÷ ({_ARMS[arm][0]})", paired(arm, partial(ratio, "seconds"), "{:.2f}")]
    if "dense" in arms:
        yield ["Accuracy − dense", paired("dense", lead, "{:+.1f}")]
        yield ["Wall time ÷ dense", paired("dense", partial(ratio, "seconds"), "{:.2f}")]
        yield ["CPU time ÷ dense", paired("dense", partial(ratio, "cpu_seconds"), "{:.2f}")]
    yield ["Inference speed ÷ dense", paired("ours", lambda a, _: a["inference"], "{:.1f}")]


def draw(results: Runs, path: Path) -> None:
    """Accuracy against training time: each arm's mean, with its seeds as small marks."""
    groups = _grouped(results)
    figure = Figure(figsize=(5.6 * len(groups), 4.4), layout="constrained")
    panels = figure.subplots(1, len(groups), squeeze=False)[0]
    for axes, (title, arms) in zip(panels, groups.items(), strict=True):
        for arm, runs in arms.items():
            name, colour, marker = _ARMS[arm]
            x, y = [run["seconds"] for run in runs], [100 * run["accuracy"] for run in runs]
            label = f"{name}, {mean(run['flops_ratio'] for run in runs):.0%} of the FLOPs"
            # Hollow, so that arms which tie don't hide each other.
            axes.scatter(x, y, 14, "none", marker, edgecolors=colour, alpha=0.6)
            fill = colour if arm == "ours" else "none"
            axes.scatter(
                mean(x), mean(y), 110, fill, marker, label=label, edgecolors=colour, lw=1.5
            )
        axes.set(title=title, xlabel="Training time, s", ylabel="Test accuracy, %")
        axes.set_xlim(left=0)
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
        axes.legend(
            fontsize=8, frameon=False, loc="upper center", bbox_to_anchor=(0.5, -0.17), ncols=2
        )
    figure.savefig(path, dpi=110)
