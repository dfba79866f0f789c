"""From a file's answers to its figures, and to what is wrong with it."""

from dataclasses import dataclass, field

import numpy as np

from keras_prunetrain.exporting.checking.answers import Answers
from keras_prunetrain.exporting.checking.decisions import Decisions
from keras_prunetrain.exporting.checking.own_figures import OwnFigures

# A float file may be off by this share of a column's spread, and that share of its output's peak.
FLOAT_ROOM, FLOAT_ROUNDING = 1e-3, 1e-4
# A column of a rounded file may have an error of this many times the tolerance of its spread.
# Where classes are judged, that limit only has to catch a wreck.
COLUMN_ROOM, CLASS_COLUMN_ROOM = 10, 50
# The probability of a class that hardly occurs is judged against this spread.
LEAST_PROBABILITY_SPREAD = 0.05


@dataclass
class Verdict:
    """The fields are those of `Export`, but for `faults`: the reasons not to keep the file."""

    error: float = 0.0
    agreement: float | None = None
    accuracy: float | None = None
    keras_accuracy: float | None = None
    figures: dict[str, tuple[float, float]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)


def verdict_on(outputs: list[Answers], own: OwnFigures, tolerance: float | None) -> Verdict:
    """`tolerance` is the accuracy that a rounded file may lose. A float file has none."""
    verdict, decided = Verdict(), list[Decisions]()
    for answers in outputs:
        decisions, where = Decisions.of(answers), f"in {answers.name}, " * bool(answers.name)
        is_class = (
            np.zeros(answers.exact.shape[1], bool) if decisions is None else decisions.columns
        )
        errors = _column_errors(answers, is_class)
        verdict.error = max(verdict.error, float(errors.max()))
        faults = (
            _float_faults(answers)
            if tolerance is None
            else _column_faults(errors, is_class, tolerance)
        )
        if decisions is not None:
            faults = [*(decisions.faults(tolerance) if tolerance else ()), *faults]
            decided += [decisions] * bool(is_class.all())
            exact, mine = map(decisions.accuracy, (decisions.exact, decisions.own))
            if is_class.all() and exact is not None and mine is not None and answers.name:
                verdict.figures[f"{answers.name}_accuracy"] = exact, mine
        verdict.faults += [where + fault for fault in faults]
    if len(outputs) == len(decided) == 1:
        (only,) = decided
        verdict.agreement = float((only.own == only.exact).mean())
        verdict.accuracy, verdict.keras_accuracy = map(only.accuracy, (only.own, only.exact))
    verdict.figures |= {name: (exact, mine) for name, (exact, mine, _) in own.results().items()}
    if tolerance is not None:
        # A sure classifier's loss is near zero, and a share of that would leave no room at all.
        verdict.faults += own.faults(tolerance, 1 if len(decided) == len(outputs) else 0.1)
    return verdict


def _gaps(answers: Answers) -> tuple[np.ndarray, np.ndarray]:
    """The file's errors, and the Keras model's values. What isn't finite must be the same."""
    own, exact = answers.own, answers.exact
    if exact.dtype.kind != "f":
        return (own != exact).astype(float), np.zeros(exact.shape)
    if not np.isfinite(exact).any():
        raise ValueError("The Keras model gives no finite output to check by. Pass real `data`.")
    is_same = (own == exact) | (np.isnan(own) & np.isnan(exact))
    gaps = np.nan_to_num(np.abs(own.astype(float) - exact), nan=np.inf, posinf=np.inf)
    return np.where(is_same, 0, gaps), np.where(np.isfinite(exact), exact, 0).astype(float)


def _column_errors(answers: Answers, is_class: np.ndarray) -> np.ndarray:
    """As shares of their spreads. For whole numbers and text, the share of answers that differ."""
    gaps, exact = _gaps(answers)
    if answers.exact.dtype.kind != "f":
        return gaps.mean(0)
    spreads, sizes = exact.std(0), np.abs(exact.mean(0))
    spreads = np.where(spreads > 1e-5 * sizes, spreads, sizes)
    # A unit that a ReLU nearly always silences has next to no spread of its own.
    is_silent = (exact == 0).mean(0) > 0.9
    spreads = np.where(is_silent, np.maximum(spreads, np.quantile(spreads, 0.75)), spreads)
    if is_class.any() and exact[:, is_class].min() >= 0 and exact[:, is_class].max() <= 1:
        spreads = np.maximum(spreads, LEAST_PROBABILITY_SPREAD * is_class)
    return np.sqrt(np.square(gaps).mean(0)) / spreads.clip(1e-12)


def _column_faults(errors: np.ndarray, is_class: np.ndarray, tolerance: float) -> list[str]:
    excess = errors / np.where(is_class, CLASS_COLUMN_ROOM, COLUMN_ROOM)
    worst = excess.argmax()
    return [f"column {worst} has an error of {errors[worst]:.0%}"] * bool(excess[worst] > tolerance)


def _float_faults(answers: Answers) -> list[str]:
    gaps, exact = _gaps(answers)
    if answers.exact.dtype.kind != "f":  # A near tie may fall the other way.
        return [f"{gaps.mean():.1%} of the answers differ"] * bool(gaps.mean() > FLOAT_ROOM)
    excess = gaps.max(0) - FLOAT_ROOM * exact.std(0) - FLOAT_ROUNDING * np.abs(exact).max()
    worst = excess.argmax()
    return [f"column {worst} is off by up to {gaps[:, worst].max():.2g}"] * bool(excess[worst] > 0)
