"""Results as Markdown tables."""

from collections.abc import Iterator
from statistics import mean
from typing import Any

_COLUMNS = {
    "seconds": ("Wall time, s", "{:.0f}", 1.0),
    "accuracy": ("Accuracy, %", "{:.1f}", 100.0),
    "flops_ratio": ("FLOPs left", "{:.3f}", 1.0),
    "peak_memory": ("Peak memory, MB", "{:.0f}", 1e-6),
    "batch_size": ("Last batch", "{:.0f}", 1.0),
    "inference": ("Export, images/s", "{:.0f}", 1.0),
}
# A title, the arm that ours is compared with, and the figure.
_RATIOS = [
    ("Wall time / dense with the fast step", "fast", "seconds"),
    ("Wall time / stock Keras", "stock", "seconds"),
    ("Wall time / Torch-Pruning", "torch_pruning", "seconds"),
    ("Peak memory / dense with the fast step", "fast", "peak_memory"),
]
_DIFFERENCES = [
    ("Accuracy - dense", "fast"),
    ("Accuracy - Torch-Pruning", "torch_pruning"),
    ("Accuracy - narrow, same epochs", "narrow"),
    ("Accuracy - narrow, same wall time", "narrow_same_time"),
]


def tables(results: list[dict[str, Any]]) -> str:
    """For each network, every arm's mean over the seeds, then ours against the others."""
    lines = []
    for network in dict.fromkeys(result["job"]["network"] for result in results):
        arms: dict[str, list[dict[str, Any]]] = {}
        for result in results:
            if result["job"]["network"] == network:
                arms.setdefault(result["job"]["arm"], []).append(result)
        titles = [network, *(title for title, _, _ in _COLUMNS.values()), "Accuracy by seed"]
        lines += ["", row(titles), row(["---"] * len(titles))]
        for arm, runs in arms.items():
            cells = [
                form.format(scale * mean(run[key] for run in runs)) if key in runs[0] else ""
                for key, (_, form, scale) in _COLUMNS.items()
            ]
            lines.append(row([arm, *cells, ", ".join(f"{100 * r['accuracy']:.1f}" for r in runs)]))
        if "ours" in arms:
            lines += ["", row([f"{network}, ours", "Measured"]), row(["---"] * 2)]
            lines += map(row, _comparisons(arms))
    return "\n".join(lines)


def _comparisons(arms: dict[str, list[dict[str, Any]]]) -> Iterator[list[str]]:
    def average(arm: str, key: str) -> float:
        return mean(run[key] for run in arms[arm])

    def own(numerator: str, denominator: str) -> str:
        return f"{average('ours', numerator) / average('ours', denominator):.3f}"

    for title, arm, key in _RATIOS:
        if arm in arms:
            yield [title, f"{average('ours', key) / average(arm, key):.2f}"]
    for title, arm in _DIFFERENCES:
        if arm in arms:
            yield [title, f"{100 * (average('ours', 'accuracy') - average(arm, 'accuracy')):+.1f}"]
    yield ["Export's speed / dense export's", own("inference", "dense_inference")]
    yield ["Dense export, folded / unfolded", own("dense_inference", "unfolded_inference")]
    yield ["Rebuilds / wall time", own("rebuild_seconds", "seconds")]


def row(cells: list[str]) -> str:
    return f"| {' | '.join(cells)} |"
