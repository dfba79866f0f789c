"""What the check of an exported file found."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from keras_prunetrain.text_table import text_table


@dataclass(frozen=True, repr=False)
class Export:
    """An exported file, as it ran in its own runtime. Print it, or read its attributes.

    Attributes:
        path: The file.
        precision: `"float32"` or `"int8"`. A mended int8 file has `"int8 and int16"`,
            `"int8 weights"` or `"float16 weights"`.
        megabytes: Its size.
        milliseconds: The median time for one example on this machine.
        error: How far its worst column is from the Keras model's, as a share of its spread.
        agreement: How often it names the Keras model's class. `None` unless the model has one
            output, which is known to name classes.
        accuracy: How often it names the label. Also `None` without labels.
        keras_accuracy: The same for the Keras model.
        figures: The model's own loss and metrics by name, each for Keras and then for the file.
        notes: What else its user should know, such as a size that had to be fixed.
    """

    path: Path
    precision: str
    megabytes: float
    milliseconds: float
    error: float
    agreement: float | None
    accuracy: float | None
    keras_accuracy: float | None
    figures: dict[str, tuple[float, float]]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return table([self], "Keras model", None)


def table(exports: Sequence[Export], source: str, megabytes: float | None) -> str:
    """With a first row for the Keras model, which has that name and size."""
    first, size = exports[0], "" if megabytes is None else f"{megabytes:.2f} MB"
    columns = {
        "file": [source, *(x.path.name for x in exports)],
        "form": ["", *(x.precision for x in exports)],
        "size": [size, *(f"{x.megabytes:.2f} MB" for x in exports)],
        "latency": ["", *(f"{x.milliseconds:.2f} ms" for x in exports)],
    }
    if first.accuracy is not None:
        columns["accuracy"] = [
            f"{x:.2%}" for x in (first.keras_accuracy, *(x.accuracy for x in exports))
        ]
    for name, (exact, _) in first.figures.items():
        columns.setdefault(
            name, [f"{x:.4g}" for x in (exact, *(x.figures[name][1] for x in exports))]
        )
    if first.agreement is None:
        columns["error"] = ["", *(f"{x.error:.2%}" for x in exports)]
    else:
        columns["same class as Keras"] = ["", *(f"{x.agreement:.2%}" for x in exports)]
    rows = [tuple(columns), *zip(*columns.values(), strict=True)]
    notes = [f"{x.path.name} {note}." for x in exports for note in x.notes]
    return "\n".join([text_table(rows), *notes])
