"""`EarlyStopping`, `ModelCheckpoint` and `ReduceLROnPlateau` judge the pruned network alone."""

import keras
import pytest
from keras import callbacks as stock

from keras_prunetrain import PruneTrainCallback, fit
from tests.helpers import batches, chain, images, kill

X, Y = images(64)
slow = pytest.mark.slow


class Scores(stock.Callback):
    """Logs a loss of 0 for any network over the budget, and `after` for those that follow."""

    def __init__(self, after, target=0.5):
        super().__init__()
        self.after, self.target, self.weights = iter(after), target, {}

    def on_epoch_end(self, epoch, logs):
        logs["val_loss"] = next(self.after) if logs["flops_ratio"] <= self.target else 0.0
        self.weights[logs["val_loss"]] = self.model.get_layer("out").bias.numpy().tolist()


def train(model, callbacks, epochs, by_driver=False):
    arguments = {"epochs": epochs, "batch_size": 16, "callbacks": callbacks, "verbose": 0}
    history = fit(model, batches(X, Y), **arguments) if by_driver else model.fit(X, Y, **arguments)
    return history.history


@pytest.mark.parametrize(
    "options, by_driver",
    [
        ({}, False),
        ({"interval": 1}, False),
        pytest.param({"interval": 1}, True, marks=[slow, pytest.mark.tensorflow]),
        pytest.param({"dense_epochs": 2}, False, marks=slow),
        pytest.param({"interval": 1, "prune_epoch": 5}, False, marks=slow),
    ],
)
def test_the_best_epoch_is_the_best_one_within_the_budget(options, by_driver, tmp_path):
    model, scores = chain(), Scores([5, 4, 3, 6, 7])
    callbacks = [
        scores,
        stock.EarlyStopping(patience=2, restore_best_weights=True),
        stock.ModelCheckpoint(tmp_path / "best.keras", save_best_only=True),
        stock.ReduceLROnPlateau(patience=2 + options.get("dense_epochs", 0)),
        PruneTrainCallback(**options),
    ]
    logs = train(model, callbacks, 40, by_driver)
    assert logs["val_loss"][0] == 0 and logs["val_loss"][-5:] == [5, 4, 3, 6, 7]
    assert len(set(logs["learning_rate"])) == 1
    for best in (model, keras.models.load_model(tmp_path / "best.keras")):
        assert best.count_params() == logs["params"][-1] < logs["params"][0]
        assert best.get_layer("out").bias.numpy().tolist() == scores.weights[3]


def test_a_plateau_after_the_cut_still_lowers_the_rate():
    plateau = stock.ReduceLROnPlateau(patience=2, factor=0.5)
    logs = train(chain(), [Scores([5] * 9), plateau, PruneTrainCallback(interval=1)], 6)
    cut = logs["val_loss"].index(5)
    assert logs["learning_rate"][: cut + 4] == pytest.approx([0.01] * (cut + 3) + [0.005])


def test_a_training_metric_counts_from_the_first_whole_epoch_after_the_cut():
    stopping = stock.EarlyStopping("loss", patience=1, min_delta=1e9)
    logs = train(chain(), [PruneTrainCallback(), stopping], 6)
    assert logs["flops_ratio"][0] <= 0.5 and stopping.best_epoch == 1


def test_a_run_that_no_epoch_of_counted_still_leaves_its_checkpoint(tmp_path):
    model = chain()
    saver = stock.ModelCheckpoint(tmp_path / "best.keras", "loss", save_best_only=True)
    train(model, [PruneTrainCallback(), saver], 1)
    assert keras.models.load_model(tmp_path / "best.keras").count_params() == model.count_params()


def test_under_the_papers_rule_the_best_weights_lose_their_dead_channels():
    model = kill(chain(keras.optimizers.SGD(0.0)), range(16))
    stopping = stock.EarlyStopping(patience=1, restore_best_weights=True)
    callbacks = [Scores([1, 2], target=1), PruneTrainCallback(target_flops=None), stopping]
    assert len(train(model, callbacks, 100)["loss"]) == 2 and model.get_layer("a").filters == 16
