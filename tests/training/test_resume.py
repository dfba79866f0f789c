import os
import signal

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_prunetrain import fit
from keras_prunetrain.saving import checkpoint as checkpoints
from tests.helpers import assert_same_weights, batches, chain, images, residual

X, Y = images(96)


def data(batch_size, epoch):
    order = np.random.default_rng(epoch).permutation(len(X))
    return batches(X[order], Y[order])(batch_size)


def train(folder, callbacks=(), make=residual, **changes):
    keras.utils.set_random_seed(0)
    model = make(keras.optimizers.Nadam(0.01))
    arguments = {
        "epochs": 4,
        "batch_size": 16,
        "interval": 0.7,
        "max_batch_size": 32,
        "memory_limit": 1e9,
        "verbose": 0,
        **changes,
    }
    stock = [
        keras.callbacks.LearningRateScheduler(lambda epoch, rate: rate * 0.9),
        keras.callbacks.ReduceLROnPlateau("loss", patience=2, min_delta=1e9),
    ]
    history = fit(model, data, checkpoint_dir=folder, callbacks=[*stock, *callbacks], **arguments)
    return model, history


def at_step(step, action):
    count = iter(range(1, 1000))
    return keras.callbacks.LambdaCallback(
        on_train_batch_end=lambda batch, logs: next(count) == step and action()
    )


@pytest.fixture(scope="module")
def uninterrupted():
    return train(None)


@pytest.mark.parametrize(
    "step, action, error",
    [
        (9, lambda: 1 / 0, ZeroDivisionError),
        pytest.param(
            1,
            lambda: os.kill(os.getpid(), signal.SIGINT),
            KeyboardInterrupt,
            marks=pytest.mark.slow,
        ),
        (7, lambda: os.kill(os.getpid(), signal.SIGTERM), SystemExit),
    ],
    ids=["crash", "ctrl-c", "sigterm"],
)
def test_a_resumed_run_ends_like_an_uninterrupted_one(step, action, error, uninterrupted, tmp_path):
    with pytest.raises(error):
        train(tmp_path, [at_step(step, action)])
    progress = checkpoints.load_checkpoint(tmp_path).state["engine"]["progress"]
    assert (progress["position"] % 1 > 0) == (error is not ZeroDivisionError)
    model, history = train(tmp_path)
    assert_same_weights(model.get_weights(), uninterrupted[0].get_weights(), atol=1e-6)
    assert history.epoch == [0, 1, 2, 3]
    for key in ("flops_ratio", "batch_size", "learning_rate"):
        assert history.history[key] == uninterrupted[1].history[key]
    assert history.history["loss"] == pytest.approx(uninterrupted[1].history["loss"], rel=1e-5)


@pytest.mark.parametrize(
    "shared, known_length, step",
    [(True, True, 3), (False, False, 5)],
    ids=["two replicas", "in the last step of an unknown length"],
)
def test_an_interrupted_epoch_logs_all_its_steps(shared, known_length, step, mirrored, tmp_path):
    def source(size):
        dataset = batches(X, Y)(size)
        return dataset if known_length else dataset.filter(lambda *_: True)

    def logs(folder, *callbacks):
        keras.utils.set_random_seed(0)
        with (mirrored if shared else tf.distribute.get_strategy()).scope():
            model = chain()
        options = {"epochs": 2, "batch_size": 16, "verbose": 0}
        return fit(model, source, checkpoint_dir=folder, callbacks=callbacks, **options).history

    with pytest.raises(SystemExit):
        logs(tmp_path, at_step(step, lambda: os.kill(os.getpid(), signal.SIGTERM)))
    resumed, whole = logs(tmp_path), logs(None)
    for key in ("loss", "accuracy"):
        assert resumed[key] == pytest.approx(whole[key], rel=1e-5)


@pytest.mark.parametrize("verbose", [0, 2])
def test_a_stopped_run_says_where_it_will_resume(verbose, tmp_path, capsys):
    # The signal comes between steps 3 and 4, of 6, so the run stops after the fourth.
    stop = at_step(3, lambda: os.kill(os.getpid(), signal.SIGTERM))
    with pytest.raises(SystemExit):
        train(tmp_path, [stop], make=chain, epochs=1, verbose=verbose)
    train(tmp_path, make=chain, epochs=1, verbose=verbose)
    printed = capsys.readouterr().out
    for line in (f"Stopped at epoch 0.67; saved in {tmp_path}.", "Resuming at epoch 0.67."):
        assert (line in printed) == bool(verbose)


def test_finished_damaged_and_conflicting_runs(tmp_path):
    expected = train(tmp_path, make=chain)[0].get_weights()
    model, history = train(tmp_path, [at_step(1, lambda: 1 / 0)], make=chain)
    assert_same_weights(model.get_weights(), expected)
    assert len(history.history["loss"]) == 4

    with pytest.raises(ValueError, match=r"target_flops=0.3 \(it had 0.5\), epochs=5 \(it had 4\)"):
        train(tmp_path, make=chain, epochs=5, target_flops=0.3)
    with pytest.raises(ValueError, match="a different one"):
        train(tmp_path)

    last = checkpoints.checkpoint_files(tmp_path)[-1]
    content = bytearray(last.read_bytes())
    content[len(content) // 2] ^= 1
    last.write_bytes(content)
    with pytest.warns(UserWarning, match="damaged; resuming from checkpoint-000003"):
        assert_same_weights(train(tmp_path, make=chain)[0].get_weights(), expected, atol=1e-6)

    for path in checkpoints.checkpoint_files(tmp_path):
        path.write_bytes(b"")
    with pytest.raises(ValueError, match="Every checkpoint"):
        train(tmp_path, make=chain)


def test_pickles_are_not_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    checkpoints.save_checkpoint(tmp_path, checkpoints.Checkpoint({}, [np.array([Trap()])]))
    with pytest.raises(ValueError, match="damaged"):
        checkpoints.load_checkpoint(tmp_path)
    assert not (tmp_path / "ran").exists()


def test_a_newer_format_is_not_taken_for_damage(tmp_path):
    checkpoints.save_checkpoint(tmp_path, checkpoints.Checkpoint({"version": 99}, []))
    with pytest.raises(ValueError, match="upgrade"):
        checkpoints.load_checkpoint(tmp_path)


@pytest.mark.parametrize(
    "source, message",
    [
        (tf.data.Dataset.range(3), "function from a batch size"),
        (lambda size: (X, Y), "must return a batched"),
        (lambda size: batches(X, Y)(size).repeat(), "never ends"),
    ],
)
def test_bad_data(source, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fit(chain(), source)


@pytest.mark.parametrize("swaps", [False, True], ids=["best weights", "averages"])
def test_a_resumed_run_ends_with_the_weights_that_its_callbacks_choose(swaps, tmp_path):
    def run(folder, *others):
        keras.utils.set_random_seed(0)
        model = chain(keras.optimizers.SGD(0.05, use_ema=swaps, ema_momentum=0.8))
        # No later epoch is better by this much, so the first is the best.
        stopping = keras.callbacks.EarlyStopping(patience=3, min_delta=9, restore_best_weights=True)
        chooser = keras.callbacks.SwapEMAWeights(swap_on_epoch=True) if swaps else stopping
        arguments = {"epochs": 5, "batch_size": 16, "validation_data": (X, Y), "verbose": 0}
        fit(model, data, checkpoint_dir=folder, callbacks=[chooser, *others], **arguments)
        return model.get_weights()

    with pytest.raises(ZeroDivisionError):
        run(tmp_path, at_step(15, lambda: 1 / 0))
    assert_same_weights(run(tmp_path), run(None), atol=1e-6)


def test_two_callbacks_of_one_class_each_get_their_own_state(tmp_path):
    def callbacks():
        return [
            keras.callbacks.EarlyStopping(name, mode="min", patience=9)
            for name in ("loss", "params")
        ]

    first, second = callbacks(), callbacks()
    train(tmp_path, first, make=chain)
    train(tmp_path, second, make=chain)
    assert [c.best for c in second] == [c.best for c in first] and first[0].best < first[1].best
