import keras
import numpy as np
import pytest
from keras import layers

from keras_prunetrain.cli import defaults, options, recipe
from keras_prunetrain.cli.main import main
from keras_prunetrain.cli.networks import Origin
from keras_prunetrain.data import load_data
from keras_prunetrain.exporting.statistics import measure_statistics
from keras_prunetrain.training.engine import Engine
from tests.helpers import ROOT


def settled(*argv, examples=50_000, is_pretrained=False, replicas=1):
    flags = options.parse(list(argv))
    defaults.settle(flags, defaults.Situation(examples, True, 300_000, is_pretrained, replicas))
    return flags


def test_less_data_gets_more_epochs_and_smaller_batches():
    much, little = settled(), settled(examples=300, replicas=3)
    assert little.epochs > much.epochs == 5 and little.batch_size == 18 < much.batch_size


@pytest.mark.parametrize(
    "flag, changes",
    [
        ("--learning_rate=0.1", {"learning_rate": 0.1}),
        ("--momentum=0.8", {"momentum": 0.8}),
        ("--weight_decay=1e-4", {"weight_decay": 1e-4}),
        ("--lr_decay_epochs=3", {"lr_decay_epochs": ["3"], "schedule": "step"}),
    ],
)
def test_a_flag_sets_only_what_it_names(flag, changes):
    expected = {**settled().flag_values_dict(), **changes}
    assert settled(flag).flag_values_dict() == expected and expected["optimizer"] == "adamw"


def test_adamw_never_gets_the_papers_rate_for_sgd():
    flags, usual = settled("--recipe=paper", "--optimizer=adamw"), settled()
    assert (flags.learning_rate, flags.weight_decay) == (usual.learning_rate, usual.weight_decay)
    assert (flags.schedule, flags.warmup, flags.augment) == ("step", 0, "none")


def test_our_example_says_that_it_uses_sgd():
    flags = settled(f"--flagfile={ROOT / 'apps' / 'resnet50.flags'}")
    assert (flags.optimizer, flags.learning_rate) == ("sgd", 0.05)


@pytest.mark.parametrize("path", sorted(ROOT.glob("apps/paper/*.flags")), ids=lambda p: p.stem)
def test_the_papers_flag_files_keep_its_recipe(path):
    flags = settled(f"--flagfile={path}")
    seen = flags.optimizer, flags.schedule, flags.warmup, flags.label_smoothing
    assert seen == ("sgd", "step", 0, 0)


@pytest.mark.parametrize(
    "flag, limit",
    [("--recipe=paper", 1 / 8), ("--recipe=auto", (6 / 74) ** 0.5)],
)
def test_the_papers_recipe_starts_from_the_authors_classifier(flag, limit):
    origin = Origin(options.parse(["--model=resnet20", "--precision=float32", flag]))
    kernel = origin.start(load_data(max_examples=20)).model.get_layer("logits").kernel.numpy()
    assert kernel.shape == (64, 10) and 0.95 * limit < np.abs(kernel).max() <= limit


def test_the_rate_warms_up_and_falls_in_each_cycle():
    rates = np.array([recipe.WarmedUp(2.0, [20, 40], 0.1, True)(step) for step in range(60)])
    assert rates[:20].argmax() == 2 and rates[20:].argmax() == 4 and 1.99 < rates.max() <= 2
    assert rates[0] == pytest.approx(0.5) and max(rates[19], rates[59]) < 0.01


def test_statistics_become_those_of_the_data():
    norm = layers.BatchNormalization()
    model = keras.Sequential([keras.Input((3,)), layers.Dropout(0.5), norm])
    x = np.random.default_rng(0).normal(3, 2, (100, 3)).astype("float32")
    measure_statistics(model, [x[:64], x[64:]])
    np.testing.assert_allclose(norm.get_weights()[2:], [x.mean(0), x.var(0)], rtol=1e-4)


@pytest.fixture
def tiny(photos, tmp_path):
    stack = [layers.Conv2D(8, 3), layers.GlobalAveragePooling2D(), layers.Dense(3)]
    keras.Sequential([keras.Input((12, 12, 3)), *stack]).save(tmp_path / "tiny.keras")
    where = [f"--dataset={photos}", f"--output_dir={tmp_path / 'out'}"]
    return [*where, f"--initial_model={tmp_path / 'tiny.keras'}", "--method=dense", "--epochs=2"]


@pytest.mark.parametrize(("name", "counts"), [("auto", [13, 81]), ("paper", [81, 81])])
def test_a_large_held_out_split_is_sampled_until_the_last_epoch(name, counts, tiny, monkeypatch):
    seen, close = [], Engine.close_epoch

    def counted(engine, logs):
        seen.append(int(engine.model.metrics[-1].metrics[0].count.numpy()))
        close(engine, logs)

    monkeypatch.setattr(Engine, "close_epoch", counted)
    monkeypatch.setattr(defaults, "LEAST_VALIDATED", 10)
    assert main([*tiny, "--validation_fraction=0.75", f"--recipe={name}"]) == 0 and seen == counts


def test_a_run_that_diverges_says_so(tiny, capsys):
    assert main([*tiny, "--learning_rate=1e30"]) == 1
    assert "diverged" in (error := capsys.readouterr().err) and "--learning_rate=2e+29" in error


def test_a_run_that_ends_near_chance_says_so(tiny, tmp_path, capsys):
    model = keras.models.load_model(tmp_path / "tiny.keras")
    model.set_weights([np.zeros_like(weight) for weight in model.get_weights()])
    model.save(tmp_path / "tiny.keras")
    assert main(tiny) == 0 and "is near the 33% of always naming" in capsys.readouterr().err
