"""Before a pretrained model's first step: its moves, and its score for the report."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress

from keras_prunetrain.backends import Feed
from keras_prunetrain.policy.base import Policy
from keras_prunetrain.policy.head import find_head
from keras_prunetrain.policy.plan import Prunable
from keras_prunetrain.training.fit_spec import FitSpec
from keras_prunetrain.training.run import Run
from keras_prunetrain.training.validation import first_metric
from keras_prunetrain.training.warm_start import WarmStart


def warm_up(
    run: Run, policy: Policy, feed: Feed, spec: FitSpec, analyze: Callable[[], Prunable]
) -> None:
    """`analyze` reads the model as it is then."""
    position, has_new_head = spec.epochs.start, find_head(policy.graph) is not None
    if not has_new_head:
        note_score_before_cut(run, policy, spec)
    started, room = time.perf_counter(), policy.room_for_resolution
    warm = WarmStart(run.architecture.model, feed, spec, policy.settings.fast_step)
    if room < 1 and (line := warm.lower_resolution(run.architecture, policy.graph, room)):
        policy.measure(analyze(), position)
        run.log_change(policy.cost, position, time.perf_counter() - started, line)
    if line := warm.fit_head(policy.graph):
        run.recorder.remark(line)
        note_score_before_cut(run, policy, spec)
    if momenta := policy.momenta(spec.steps):
        run.recorder.remark(
            f"batch norm has a momentum of {momenta[0][1]:.4g} in this run, so that its "
            "statistics follow the cut"
        )


def note_score_before_cut(run: Run, policy: Policy, spec: FitSpec) -> None:
    """For the report. After dense epochs the logs have it, and `max_drop` takes its own."""
    is_wanted = policy.stage and not (policy.settings.dense_epochs or run.epochs_done)
    # A generator's batches would be missing from the user's own validation.
    if not (is_wanted and spec.validation) or isinstance(
        (data := spec.validation())["x"], Iterator
    ):
        return
    with suppress(Exception):  # Data that doesn't fit gets Keras's own error, in its validation.
        if score := first_metric(run.architecture.model, data):
            run.recorder.log["before_cut"] = {"metric": score.name, "value": score.value}
