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
        precision: `"float32"` or `"int8"`. A mended int8 file has `"int8 weights"` or
            `"float16 weights"`.
        megabytes: Its size.
        milliseconds: The median time for one example on this machine.
        error: How far its outputs are from the Keras model's, as a share of their spread.
        agreement: How often it names the Keras model's class. `None` if there are no classes.
        accuracy: How often it names the label. `None` without labels.
        keras_accuracy: The same for the Keras model.
    """

    path: Path
    precision: str
    megabytes: float
    milliseconds: float
    error: float
    agreement: float | None
    accuracy: float | None
    keras_accuracy: float | None

    def __repr__(self) -> str:
        return table([self], "Keras model", None)


def table(exports: Sequence[Export], source: str, megabytes: float | None) -> str:
    """With a first row for the Keras model, which has that name and size."""

    def share(value: float | None) -> str:
        return "" if value is None else f"{value:.2%}"

    size, first = "" if megabytes is None else f"{megabytes:.2f} MB", exports[0]
    last = "error" if first.agreement is None else "same class as Keras"
    rows = [("file", "size", "latency", "accuracy", last)]
    rows.append((source, size, "", share(first.keras_accuracy), ""))
    for x in exports:
        figures = f"{x.megabytes:.2f} MB", f"{x.milliseconds:.2f} ms", share(x.accuracy)
        rows.append((x.path.name, *figures, share(x.error if x.agreement is None else x.agreement)))
    notes = [
        f"{x.path.name} lost too much in full int8, so it has {x.precision} and float activations."
        for x in exports
        if x.precision.endswith("weights")
    ]
    return "\n".join([text_table(rows), *notes])
