"""From the labels in a table to a list of classes, with every label checked."""

import re
import unicodedata
from collections import Counter

from keras_prunetrain.data.errors import DataError

# What spreadsheets and pandas write for a missing value.
_MISSING = re.compile(r"#N/A|#[A-Z/0]+[!?]|n/a|N/A|NaN|nan|<NA>")
_NUMBER = re.compile(r"-?\d+")
_LIST = re.compile(r"""[^;|]+[;|].*\w.*|[\[({].+,.+[\])}]|\[['"].+['"] ['"].+['"]\]""")


def clean_label(cell: str) -> str:
    """Empty if the cell has no label."""
    label = " ".join(cell.split())
    # A spreadsheet may have turned whole numbers into 1.0, and NumPy into 1.0e+00.
    if re.fullmatch(r"-?\d\.\d+[eE]\+\d\d", label) and float(label).is_integer():
        return str(int(float(label)))
    label = re.sub(r"^(-?\d+)[.,]0+$", r"\1", label)
    return "" if _MISSING.fullmatch(label) else label


def class_names(train: dict[str, str], held_out: dict[str, str]) -> tuple[str, ...]:
    """The sorted classes. The arguments give, for each label, the first place where it occurs."""
    places = {**held_out, **train}
    _check_one_class_each(places)
    spellings: dict[str, str] = {}
    for label, where in places.items():
        if any(unicodedata.category(character) == "Cc" for character in label):
            raise DataError(f"{where}: the label {label!r} has a control character. Remove it.")
        plain = unicodedata.normalize("NFKC", label).casefold().rstrip(".")
        first = spellings.setdefault(plain, label)
        if first != label:
            raise DataError(
                f"{where}: the class {label!r} is spelled {first!r} at {places[first]}. "
                "Use one spelling."
            )
    if train and (unseen := next((label for label in held_out if label not in train), None)):
        raise DataError(
            f"{held_out[unseen]}: the class {unseen!r} has no training images. Add some, or "
            "remove its rows."
        )
    return tuple(sorted(places, key=int if all(map(_NUMBER.fullmatch, places)) else str))


def _check_one_class_each(places: dict[str, str]) -> None:
    """`red fox` and `T-shirt/top` are classes. `cat dog`, beside `cat` and `dog`, is two."""
    known = {label.casefold() for label in places}
    pieces = {label: re.split(r" ?, ?", label.casefold()) for label in places}
    # Tags change places: cat,indoor and indoor,sofa. The words of "Apple, red" don't.
    positions = Counter(
        piece for piece, _ in {(p, i > 0) for some in pieces.values() for i, p in enumerate(some)}
    )
    for label, where in places.items():
        folded, listed = label.casefold(), pieces[label]
        joined = re.split(r" ?[+&/] ?| and ", folded)
        if (
            _LIST.fullmatch(label)
            or (len(listed) > 1 and any(p in known or positions[p] > 1 for p in listed))
            or re.search(r"[^\W\d],[^\W\d]", label)
            or re.fullmatch(r"\[?\d+(,? \d+)+\]?", label)
            or any(len(some) > 1 and known >= set(some) for some in (joined, folded.split()))
        ):
            raise DataError(
                f"{where}: {label!r} is several labels in one cell, and an image can have only one "
                "class. Keep one; or, if this is one class, join its words with underscores."
            )
