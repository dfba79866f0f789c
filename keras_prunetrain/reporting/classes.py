"""The report's panels on the classes: the accuracy of each, and the confusion matrix."""

from collections import Counter
from typing import Any

from keras_prunetrain.reporting.evaluation import per_class
from keras_prunetrain.reporting.markup import Html, bar, note, panel, table, tag

# Of more classes, the least accurate are shown.
LISTED = 30
IN_MATRIX = 20


def class_panels(log: dict) -> Html:
    if not (evaluation := log.get("evaluation")):
        return Html()
    return tag("div", _accuracy(evaluation), _confusion(evaluation), class_="pair")


def _accuracy(evaluation: dict[str, Any]) -> Html:
    scores = per_class(evaluation)
    overall = sum(score.right for score in scores) / sum(score.images for score in scores)
    rows = [
        [
            tag("bdi", name),
            f"{count:,}",
            bar(right / count, f"{right / count:.1%}"),
            tag("bdi", other or ""),
        ]
        for name, count, right, other in scores[:LISTED]
    ]
    more = f" These are the weakest {LISTED} of {len(scores):,}." * (len(scores) > LISTED)
    return panel(
        "Accuracy by class",
        note(tag("strong", f"{overall:.2%}"), " on ", tag("bdi", evaluation["data"]), ".", more),
        table(["Class", "Images", "Accuracy", "Most often taken for"], rows),
        badge="measured",
    )


def _confusion(evaluation: dict[str, Any]) -> Html:
    names, counts = evaluation["classes"], {(a, b): n for a, b, n in evaluation["confusion"]}
    totals: Counter[int] = Counter()
    errors = Counter(dict.fromkeys(range(len(names)), 0))
    for (truth, guess), count in counts.items():
        totals[truth] += count
        errors.update(dict.fromkeys([truth, guess] if truth != guess else [], count))
    shown = sorted(index for index, _ in errors.most_common(IN_MATRIX))

    def cell(truth: int, guess: int) -> Html:
        count = counts.get((truth, guess), 0)
        strength = (count / max(totals[truth], 1)) ** 0.5
        colour = "37 99 235" if truth == guess else "234 88 12"
        style = f"background:rgb({colour}/{strength:.2f})" + ";color:#fff" * (strength > 0.7)
        return tag("td", f"{count:,}" if count else "", style=style)

    head = tag("tr", tag("td"), *(tag("th", tag("bdi", names[i]), scope="col") for i in shown))
    rows = [
        tag("tr", tag("th", tag("bdi", names[a]), scope="row"), *(cell(a, b) for b in shown))
        for a in shown
    ]
    part = f" These are the {IN_MATRIX} classes in most mistakes." * (len(names) > IN_MATRIX)
    return panel(
        "Confusion matrix",
        note("Each row is a true class, and each column an answer.", part),
        tag("div", tag("table", head, *rows, class_="matrix"), class_="scroll"),
    )
