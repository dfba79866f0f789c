"""Choosing the first form of an export that answers like the Keras model, in its own runtime."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from keras_prunetrain.exporting.about import About
from keras_prunetrain.exporting.checking.answers import Reference
from keras_prunetrain.exporting.checking.verdict import verdict_on
from keras_prunetrain.exporting.converting import Conversion, Form, converting, one_line
from keras_prunetrain.exporting.examples import Examples
from keras_prunetrain.exporting.folding import portable_copy
from keras_prunetrain.exporting.formats import INT8_ONLY
from keras_prunetrain.exporting.result import Export
from keras_prunetrain.exporting.runtimes import open_file
from keras_prunetrain.exporting.saved_model import raise_if_from_disk


def checked_file(
    model: Any,
    kind: str,
    examples: Examples,
    folder: Path,
    about: About | None,
    tolerance: float,
    fits: Callable[[Export, Export], bool] = lambda later, first: True,
) -> tuple[Export, Form]:
    """A file in `folder` that passes the check. If it can, it also `fits` the budgets.

    Raises a `ValueError` if no form passes.
    """
    passed: list[tuple[Export, Form]] = []
    tried: list[Export] = []
    faults: dict[str, str] = {}
    with converting(f"{kind}; try another format"):
        portable = portable_copy(model)
        conversion = Conversion(portable, kind, examples, folder, about)
        reference, signature = Reference(portable, model, examples), conversion.signature
        notes = [f"takes only {signature}"] * (str(signature) != str(examples.signature))
        for form in conversion.forms():
            try:
                path = conversion.write(form)
            except ValueError as error:
                raise_if_from_disk(error)
                faults[form.precision] = one_line(error)
                continue
            answers, own, seconds = reference.compare(open_file(path, kind), signature)
            verdict = verdict_on(answers, own, None if form.precision == "float32" else tolerance)
            size = sum(x.stat().st_size for x in (path, *path.rglob("*")) if x.is_file())
            figures = {name: x for name, x in vars(verdict).items() if name != "faults"}
            tried.append(Export(path, form.precision, size / 1e6, seconds * 1e3, **figures))
            if verdict.faults:
                faults[form.precision] = verdict.faults[0]
                continue
            lines = [*notes, *_why_mended(form, faults)]
            lines += [f"wasn't judged by the model's loss ({own.problem})"] * bool(own.problem)
            passed.append((replace(tried[-1], notes=tuple(lines)), form))
            if fits(tried[-1], tried[0]):
                return passed[-1]
    if passed:
        return passed[0]
    advice = (
        "Use another format" if "float32" in faults else "Export to litert, or raise the tolerance"
    )
    advice = "Export to litert_int8, or raise the tolerance" if kind == INT8_ONLY else advice
    reasons = " ".join(f"In {precision}, {fault}." for precision, fault in faults.items())
    raise ValueError(
        f"No {kind} file answered like the Keras model, so none was kept. {reasons} {advice}."
    )


def _why_mended(form: Form, faults: dict[str, str]) -> list[str]:
    if form.precision in ("float32", "int8"):
        return []
    has = f"{form.precision} and float activations"
    has = f"16 bits in {len(form.wide)} of its tensors" if form.wide else has
    return [f"has {has}. In full int8, {faults.get('int8', 'it missed a budget')}"]
