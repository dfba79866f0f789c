"""Telling the user when a step runs in a slower way than it should."""

import warnings

from keras_prunetrain.backends.tensorflow.runner import Runner


class FallbackWarnings:
    """Warns once of each kind of fallback, however often the step is traced again.

    Args:
        phase: What the steps are for, such as `"training"`.
    """

    def __init__(self, phase: str) -> None:
        self._phase = phase
        self._said: set[str] = set()

    def report(self, runner: Runner) -> None:
        """Call it once a step has run: only that shows that the model itself isn't at fault."""
        if runner.step_failure:
            self._warn(
                "The fast kernels are off, as the step can't be traced with them. Training goes on "
                "with Keras's own, which are slower; `fast_step=False` chooses those outright.",
                runner.step_failure,
            )
        if runner.loop_failure:
            self._warn(
                f"`steps_per_execution` has no effect on {self._phase}, as the step can't be "
                "traced in a loop. If its code needs the batch size, batch the data with "
                "`drop_remainder=True`, and pass `grow_batch=False`.",
                runner.loop_failure,
            )

    def _warn(self, message: str, cause: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warnings.warn(f"{message} Received: {cause}", stacklevel=2)
