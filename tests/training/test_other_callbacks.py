import csv
import queue
import threading

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import callbacks as stock

from keras_prunetrain import PruneTrainCallback, fit
from tests.helpers import assert_same_weights, batches, chain, images, residual

X, Y = images(128)
GROWING = {"interval": 1, "max_batch_size": 64, "memory_limit": 1e9}


def train(entry, model, callbacks, epochs):
    if entry == "driver":
        arguments = {"batch_size": 32, "validation_data": (X, Y), "callbacks": callbacks}
        return fit(model, batches(X, Y), epochs=epochs, verbose=0, **arguments).history
    callbacks = callbacks[::-1] if entry == "last" else callbacks
    return model.fit(
        X, Y, epochs=epochs, validation_data=(X, Y), callbacks=callbacks, verbose=0
    ).history


@pytest.mark.parametrize("entry", ["first", "last", "driver"])
def test_stock_callbacks_see_one_run(entry, tmp_path):
    model, events = chain(keras.optimizers.SGD(0.08)), []
    callbacks = [
        PruneTrainCallback(**GROWING),
        stock.ModelCheckpoint(tmp_path / "{epoch}.keras"),
        stock.CSVLogger(tmp_path / "log.csv"),
        stock.TensorBoard(tmp_path / "board", histogram_freq=1),
        stock.LearningRateScheduler(lambda epoch, rate: rate / 2),
        stock.ReduceLROnPlateau(factor=0.1, patience=1, min_delta=1e9, cooldown=9),
        stock.LambdaCallback(on_train_begin=events.append, on_train_end=events.append),
    ]
    logs = train(entry, model, callbacks, epochs=4)
    assert len(events) == 2 and logs["batch_size"][-1] == 64
    assert float(model.optimizer.learning_rate) == pytest.approx(0.08 / 16 * 0.1)
    with open(tmp_path / "log.csv") as file:
        assert [float(row["flops_ratio"]) for row in csv.DictReader(file)] == logs["flops_ratio"]
    for epoch in (0, 3):
        saved = keras.models.load_model(tmp_path / f"{epoch + 1}.keras")
        assert saved.count_params() == logs["params"][epoch]
        assert saved.evaluate(X, Y, verbose=0)[0] == pytest.approx(
            logs["val_loss"][epoch], rel=1e-4
        )
    assert list((tmp_path / "board" / "train").iterdir())


def test_earlier_weights_bring_their_network_back():
    model = residual("adam")
    dense = model.get_weights(), model(X)
    train("last", model, [PruneTrainCallback(target_flops=0.2, **GROWING)], 2)
    with pytest.warns(UserWarning, match="again the larger network"):
        model.set_weights(dense[0])
    np.testing.assert_allclose(model(X), dense[1], atol=1e-5)
    assert np.isfinite(model.fit(X, Y, verbose=0).history["loss"]).all()
    assert "set_weights" not in vars(residual())


def test_a_run_stopped_before_the_budget_is_not_cut():
    model, last = chain(), []

    def stop(epoch, logs):
        model.stop_training = True
        last.extend(model.get_weights())

    with pytest.warns(UserWarning, match="budget not yet reached"):
        train("first", model, [PruneTrainCallback(), stock.LambdaCallback(on_epoch_end=stop)], 100)
    assert_same_weights(model.get_weights(), last)


def test_backup_and_restore_is_refused(tmp_path):
    with pytest.raises(ValueError, match="keras_prunetrain.fit"):
        train("last", chain(), [PruneTrainCallback(), stock.BackupAndRestore(tmp_path)], 1)


@pytest.mark.tensorflow
@pytest.mark.parametrize("replicas", [1, 2])
def test_each_epochs_pipeline_is_ended_in_another_thread(monkeypatch, mirrored, replicas):
    """Its autotuner may take a minute to notice. Here, ending it takes until `fit` has returned."""
    has_returned, ended, stock = threading.Event(), queue.Queue(), tf.raw_ops.MakeIterator

    def slowly(**arguments):
        was_in_time = has_returned.wait(60)
        ended.put((stock(**arguments), was_in_time)[1])

    monkeypatch.setattr(tf.raw_ops, "MakeIterator", slowly)
    with (mirrored if replicas == 2 else tf.distribute.get_strategy()).scope():
        model = chain()
    callback = PruneTrainCallback(target_flops=None, penalty_ratio=0)
    model.fit(*images(16), 8, 2, callbacks=[callback], verbose=0)
    has_returned.set()
    assert all(ended.get(timeout=60) for _ in range(2 * replicas))
