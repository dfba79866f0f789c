"""The paper's policy: the penalty alone decides the size."""

from keras_prunetrain.policy.base import Policy


class PaperRule(Policy):
    """Removes the channels that the group lasso has driven under the threshold."""

    @property
    def prunes(self) -> bool:
        return self.settings.penalty_ratio > 0

    def shortfall(self, position: float) -> str | None:
        return self._nothing_removed(
            f"no channel's weights fell under {self.settings.threshold:g}. The paper's penalty "
            "alone needs tens of thousands of steps. Set `target_flops`, or train for longer with "
            "a higher `penalty_ratio`."
        )
