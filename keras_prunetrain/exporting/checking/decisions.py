"""The classes that an output names, where the labels, the loss or a softmax show that it does."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_prunetrain.exporting.checking.answers import Answers
from keras_prunetrain.exporting.runtimes import are_probabilities, as_probabilities

# A class is harmed if it loses half of what Keras finds, and at least this many. It is also harmed
# if it loses that many times the tolerance, by this many standard errors.
FEWEST, CLASS_ROOM, STANDARD_ERRORS = 3, 10, 3


@dataclass(frozen=True)
class Decisions:
    """Each array has a row for every answer, and a column for every question that is decided.

    Attributes:
        columns: Which of the output's columns go into them.
        truth: The labels, if there are any.
        regret: The accuracy that the file loses, if the Keras model's probabilities are right.
    """

    columns: np.ndarray
    own: np.ndarray
    exact: np.ndarray
    truth: np.ndarray | None
    regret: float = 0.0

    @classmethod
    def of(cls, answers: Answers) -> "Decisions | None":
        if answers.exact.dtype.kind != "f" or not len(answers.exact):
            return None
        return _one_of_many(answers) or _yes_or_no(answers)

    def accuracy(self, said: np.ndarray) -> float | None:
        return None if self.truth is None else float((said == self.truth).mean())

    def faults(self, tolerance: float) -> Iterator[str]:
        truth = self.exact if self.truth is None else self.truth
        before, after = self.exact == truth, self.own == truth
        lost, won = (before & ~after).sum(), (after & ~before).sum()
        if self.truth is None and self.regret > tolerance:
            yield f"it would lose about {self.regret:.1%} of accuracy"
        elif self.truth is not None and lost - won > max(
            tolerance * truth.size, (lost + won) ** 0.5
        ):
            yield f"the accuracy falls from {before.mean():.2%} to {after.mean():.2%}"
        for question, (labels, own, exact) in enumerate(
            zip(truth.T, self.own.T, self.exact.T, strict=True)
        ):
            count = max(labels.max(), own.max(), exact.max()) + 1
            is_lost, is_won = (
                before[:, question] & (own != labels),
                after[:, question] & (exact != labels),
            )
            found, lost, won, false, mended = (
                np.bincount(x, None, count)
                for x in (
                    labels[exact == labels],
                    labels[is_lost],
                    labels[is_won],
                    own[is_lost],
                    exact[is_won],
                )
            )
            error = STANDARD_ERRORS * np.sqrt(lost + won)
            most = np.minimum(
                np.maximum(FEWEST - 1, found / 2), np.maximum(CLASS_ROOM * tolerance * found, error)
            )
            most_false = np.maximum(found / 2, STANDARD_ERRORS * np.sqrt(false + mended))
            column = f" of column {np.flatnonzero(self.columns)[question]}" * (truth.shape[1] > 1)
            for x in np.flatnonzero(lost - won > most)[:1]:
                left = found[x] - lost[x] + won[x]
                yield f"it finds {left} of class {x}{column}, and Keras {found[x]}"
            for x in np.flatnonzero(false - mended > most_false)[:1]:
                yield f"it names class {x}{column} wrongly {false[x] - mended[x]} more times"


def _one_of_many(answers: Answers) -> Decisions | None:
    own, exact, labels, width = answers.own, answers.exact, answers.labels, answers.exact.shape[1]
    if width == 1 or "binary" in answers.loss:
        return None
    is_said, truth = "categorical" in answers.loss or are_probabilities(exact), None
    if labels is not None and labels.shape[1] == 1 and (labels == labels.round()).all():
        is_class = (labels[:, 0] >= 0) & (labels[:, 0] < width)  # Others are there to be ignored.
        own, exact, truth = own[is_class], exact[is_class], labels[is_class].astype(int)
    elif labels is not None:
        if labels.shape[1] == 1 or not are_probabilities(labels) or labels.max(1).min() < 0.5:
            return None
        truth = labels.argmax(1)[:, None]
    mine, theirs = own.argmax(1)[:, None], exact.argmax(1)[:, None]
    if not len(exact) or not (is_said or (truth is not None and _beats_chance(theirs, truth))):
        return None
    chances = as_probabilities(exact)
    regret = (chances.max(1) - np.take_along_axis(chances, mine, 1)[:, 0]).mean()
    return Decisions(np.ones(width, bool), mine, theirs, truth, float(regret))


def _yes_or_no(answers: Answers) -> Decisions | None:
    exact, labels = answers.exact, answers.labels
    if labels is None or labels.shape != exact.shape:
        return None
    if not (columns := np.ravel(np.isin(labels, (0, 1)).all(0))).any():
        return None
    exact, truth = exact[:, columns], labels[:, columns].astype(int)
    is_share = exact.min() > -0.5 and exact.max() < 1.5  # Otherwise they are logits.
    mine, theirs = ((x > 0.5 * is_share).astype(int) for x in (answers.own[:, columns], exact))
    if "binary" in answers.loss or _beats_chance(theirs.ravel(), truth.ravel()):
        return Decisions(columns, mine, theirs, truth)
    return None


def _beats_chance(said: np.ndarray, truth: np.ndarray) -> bool:
    """An embedding may have whole numbers for labels too, but its largest value isn't a class."""
    count = max(said.max(), truth.max()) + 1
    shares = [np.bincount(x.ravel(), None, count) / x.size for x in (said, truth)]
    chance = shares[0] @ shares[1]
    return bool((said == truth).mean() > chance + 3 * np.sqrt(chance * (1 - chance) / said.size))
