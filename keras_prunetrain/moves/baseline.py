"""The report's figure for a model that does the task before its cut."""

from collections.abc import Iterator

from keras_prunetrain.graph.head import find_head
from keras_prunetrain.judging.doubt import Doubt, doubting
from keras_prunetrain.judging.judge import Judge
from keras_prunetrain.judging.metric import read_metric
from keras_prunetrain.moves.base import Move, Scene


class Baseline(Move):
    """A model with a new head has its figure only once that is fitted."""

    name = "baseline"

    def at_start(self, judge: Judge) -> None:
        if find_head(self.policy.graph) is None:
            note_baseline(self.scene)


def note_baseline(scene: Scene) -> None:
    """After dense epochs the logs have the figure, and `max_drop` takes its own."""
    log, validation = scene.recorder.log, scene.spec.validation
    if not (validation and scene.policy.stage) or scene.settings.dense_epochs or log["epochs"]:
        return
    if isinstance((data := validation())["x"], Iterator):
        return  # A generator's batches would be missing from the user's own validation.
    try:
        with doubting("it can't be scored on the validation data"):
            reading = read_metric(scene.model, data)
    except Doubt as doubt:  # Data that doesn't fit gets Keras's own error, in its validation.
        return scene.recorder.remark(f"the report has no figure from before the cut, as {doubt}")
    if reading is not None:
        log["before_cut"] = {"metric": reading.name, "value": reading.value}
