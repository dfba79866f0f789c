import base64
import io
import re
from html.parser import HTMLParser
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
from PIL import Image

from keras_prunetrain import PruneTrainCallback
from keras_prunetrain.reporting import curves, values
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.saving.run_log import save_run_log
from tests.reporting.made_up_runs import made_up_run

pytestmark = pytest.mark.filterwarnings("error")


class Page(HTMLParser):
    """A report's text, elements and images."""

    def __init__(self, file):
        super().__init__()
        self.pieces, self.tags, self.links, self.images = [], set(), [], {}
        self.source = file.read_text(encoding="utf-8")
        self.feed(self.source)
        self.text = " ".join(self.pieces)

    def handle_starttag(self, tag, attributes):
        attributes = dict(attributes)
        self.tags.add(tag)
        self.links += [attributes[name] for name in ("src", "href") if name in attributes]
        if tag == "img":
            self.images[attributes["alt"]] = base64.b64decode(attributes["src"].split(",")[1])

    def handle_data(self, data):
        if self.lasttag != "style":
            self.pieces.append(data.strip())


@pytest.fixture
def report(tmp_path):
    def write(runs, **options):
        write_report(runs, tmp_path / "out" / "report.html", **options)
        return Page(tmp_path / "out" / "report.html")

    return write


@pytest.fixture
def drawn(monkeypatch):
    """The lines of each chart by title, the first of that title. Nothing is rendered."""
    charts = {}

    def record(lines, description, *args, **options):
        charts.setdefault(description.removesuffix(" by epoch"), lines)
        return ""

    monkeypatch.setattr(curves, "line_chart", record)
    return charts


def test_a_report_holds_every_part_and_needs_nothing_else(report):
    log = made_up_run()
    page = report(log, devices=4)
    assert log == made_up_run()
    for expected in [
        "Validation accuracy 75.0%",
        "Inference FLOPs 25.0% of dense: 80M → 20M",
        "Training FLOPs, estimated 50.0% of dense: 960G → 480G",
        "Training memory estimated",
        "Communication per epoch projected",
        "10 1,000 1,500 1.50× 100 2,000 4,500 2.25×",
        "Channel union 20M 25.0% 4,400 Channel gating 18M 22.5% 3,300",
        "Ring 60 MB 26.2 MB 43.8%",
        "between nodes 20 MB 8.75 MB",
        "conv_0 8 → 4 25.0% 22.5%",
        "conv_2 removed 16 → 0",
        "penalty_ratio 0.2",
    ]:
        assert expected in page.text
    assert len(page.images) == 9 + 3
    assert all(link.startswith("data:") for link in page.links)
    assert not page.tags & {"script", "link"} and "url(" not in page.source


def test_the_curves_plot_the_logged_values(report, drawn):
    report(made_up_run(epochs=3, rebuilds=[(0.5, 0.5), (2, 0.25)]), devices=4)
    flops = drawn["Inference FLOPs"][0]
    assert (flops.x, flops.y) == ([0, 0.5, 1, 2, 3], [8e7, 4e7, 4e7, 2e7, 2e7])
    own, dense = drawn["Training FLOPs"]
    assert (own.y, dense.y) == ([0, 24e10, 36e10, 42e10], [0, 24e10, 48e10, 72e10])
    assert drawn["Accuracy"][0].y == pytest.approx([0.45, 0.95 - 1 / 3, 0.7])
    assert drawn["Batch size"][0].y == [100, 100, 200, 200]
    assert [line.y[-1] for line in drawn["Step time"]] == pytest.approx([0.3, 0.15])
    assert drawn["Training memory"][0].y[2] == 1.5e8
    assert drawn["Batch-norm memory traffic"][0].y[-1] == 2e6
    assert drawn["Communication per epoch"][0].y[0] == pytest.approx(1.5 * 7.5e6)


@pytest.mark.parametrize("replicas, devices, used", [(1, 4, 4), (2, None, 2), (2, 64, 64)])
def test_communication_is_projected_for_the_right_devices(report, drawn, replicas, devices, used):
    page = report({**made_up_run(), "replicas": replicas}, devices=devices)
    assert f"per device of {used}" in page.text
    assert drawn["Communication per epoch"][0].y[0] == pytest.approx(2e7 * (used - 1) / used)


def test_a_run_on_one_device_shows_no_traffic_between_devices(report):
    assert "Communication" not in report(made_up_run()).text


def test_runs_of_every_kind_are_compared_before_their_details(report, drawn, tmp_path):
    save_run_log(made_up_run("dense", rebuilds=()), tmp_path)
    callback = SimpleNamespace(run_log=made_up_run("twin", epochs=2))
    page = report([tmp_path, callback, made_up_run("twin"), made_up_run("empty", epochs=0)])
    table = page.text[page.text.index("Comparison") : page.text.index("Shares and speeds")]
    assert "dense dense made-up 4 75.0% validation accuracy 80M 100.0% of dense" in table
    assert "twin (2)" in table and "twin (3)" in table
    assert [line.y[-1] for line in drawn["Inference FLOPs"]] == [8e7, 2e7, 2e7]
    assert len({line.color for line in drawn["Inference FLOPs"]}) == 3
    assert page.text[page.text.index("Shares and speeds") :].count("Layers before and after") == 4
    targets = [link[1:] for link in page.links if link.startswith("#")]
    assert len(targets) == 4 and all(f'id="{target}"' in page.source for target in targets)


def test_revived_channels_are_counted_once_and_drawn(report, drawn):
    log = made_up_run(widths=[5])
    channels = [
        [1, 1, 1, 1],
        [1e-5, 1, 0, 1],  # Revives twice.
        [1, 1e-5, 1e-3, None],  # Revives, and is removed later.
        [1, 1e-5, None, None],
        [1, float("nan"), 1, 1],
    ]
    log["layers"][0]["peaks"] = [list(row) for row in zip(*channels, strict=True)]
    page = report(log)
    assert "2 of 5 channels revived" in page.text
    picture = Image.open(io.BytesIO(page.images["Channel peaks of conv_0"]))
    # Palette entries: 0 is removed, 1 is under the threshold, 15 is the top of the scale.
    assert picture.size == (4, 5)
    assert np.array(picture)[[0, -1]].tolist() == [[15, 15, 15, 15], [15, 1, 0, 0]]


def test_names_stay_text(report):
    name = '_$\\frac{a$ <script>"x"</script> &amp; 模型'
    log = made_up_run(name)
    log.update(method=name, dataset=name, settings={name: name, "list": [name]})
    log["layers"][0]["name"] = name
    log["rebuilds"][0]["removed_layers"] = [name]
    log["epochs"][-1]["logs"][name] = 1.0
    page = report([log, made_up_run("from a path \udcff", epochs=0)], devices=4)
    assert "script" not in page.tags
    # The comparison's three cells and nine legends, then nine places in the details.
    assert page.pieces.count(name) == 3 + 9 + 9
    assert f"Channel peaks of {name}" in page.images


@pytest.mark.parametrize(
    "logs, headline",
    [
        ({"loss": 2.0}, "Training loss 2"),
        ({"loss": 2.0, "val_loss": -1.5, "mae": 0.25}, "Validation loss -1.5"),
        ({"accuracy": 0.5, "val_accuracy": None}, "Training accuracy 50.0%"),
        (
            {"val_top_k_accuracy": 0.9, "val_sparse_categorical_accuracy": 0.6},
            "Validation accuracy 60.0%",
        ),
    ],
)
def test_the_headline_uses_the_best_metric_there_is(report, drawn, logs, headline):
    log = made_up_run(epochs=1)
    log["epochs"][0]["logs"] = logs
    page = report(log)
    assert f"{headline} after 1 epoch" in page.text
    assert ("Accuracy" in drawn) == ("accuracy" in headline)
    assert all(name in page.pieces for name in logs)


def test_one_dense_epoch_is_drawn_as_points(report):
    page = report({**made_up_run(epochs=1, rebuilds=()), "inference": None, "gating": None})
    assert "never rebuilt" in page.text and "Not measured" in page.text
    assert "gating" not in page.text
    assert re.search(rb"<use [^>]*fill: #2563eb", page.images["Step time by epoch"])


@pytest.mark.parametrize(
    "first, later, shown",
    [
        ("float32", "float32", "float32"),
        (None, None, "not recorded"),
        ("mixed_bfloat16", "float32", "mixed_bfloat16 in 1 of 3 epochs, float32 in 2 of 3 epochs"),
        (None, "float32", "not recorded in 1 of 3 epochs, float32 in 2 of 3 epochs"),
    ],
)
def test_the_precision_of_each_part_of_a_run_is_named(report, first, later, shown):
    log = made_up_run(epochs=3)
    for epoch, precision in zip(log["epochs"], (first, later, later), strict=True):
        epoch.update({"precision": precision} if precision else {})
    pieces = report(log).pieces
    assert pieces[pieces.index("precision") + 1] == shown


def test_a_run_without_epochs(report):
    page = report([made_up_run(epochs=0), made_up_run(epochs=0, widths=())])
    assert page.text.count("No epoch was completed") == 3
    assert not page.images


@pytest.mark.parametrize("missing", [None, float("nan"), float("inf")])
def test_missing_values_are_never_printed(report, missing):
    log = made_up_run()
    for epoch in log["epochs"]:
        epoch.update(logs={"loss": missing}, step_seconds=missing, training_flops=missing)
    log["epochs"][-1]["cost"] = dict.fromkeys(log["dense"], missing)
    log["layers"][0].update(weight_density=missing, peaks=[[missing] * 8] * 4)
    log["inference"]["100"].update(dense=0.0, pruned=missing)
    page = report(log)
    assert not re.search(r"\b(nan|inf|None)\b", page.text)
    assert page.text.count("Not recorded.") == 2


def test_a_large_noisy_run_makes_a_small_file(report):
    log = made_up_run(epochs=182)
    peaks = (10 ** np.random.default_rng(0).uniform(-5, 0, (182, 130))).tolist()
    layer = {**log["layers"][0], "before": 130, "peaks": peaks}
    log["layers"] = [{**layer, "name": f"conv_{index}"} for index in range(200)]
    page = report(log)
    assert "26,000 of 26,000 channels revived" in page.text
    assert len(page.source) < 4e6


@pytest.mark.parametrize(
    "runs, options, message",
    [
        ([], {}, "nothing to report"),
        (42, {}, "A run must be"),
        ({"loss": [1.0]}, {}, "not a run log"),
        (PruneTrainCallback(), {}, "model.fit"),
        (made_up_run(), {"devices": 0}, "`devices` must"),
    ],
)
def test_bad_arguments_write_nothing(report, tmp_path, runs, options, message):
    with pytest.raises(ValueError, match=message):
        report(runs, **options)
    assert not list(tmp_path.iterdir())


def test_a_folder_is_not_a_report_path(tmp_path):
    with pytest.raises(ValueError, match="Name the file"):
        write_report(made_up_run(), tmp_path)


def test_the_users_matplotlib_settings_are_left_alone(report):
    with matplotlib.rc_context({"text.usetex": True, "figure.autolayout": True}):
        before = {key: matplotlib.rcParams[key] for key in matplotlib.rcParams if key != "backend"}
        assert "Loss by epoch" in report(made_up_run()).images
        assert {name: matplotlib.rcParams[name] for name in before} == before


def test_figures_round_into_the_next_unit():
    assert [values.size(count) for count in (0, 999, 999_999)] == ["0 B", "999 B", "1 MB"]
    times = [values.duration(seconds) for seconds in (0.0123, 0.9999, 150, 7092)]
    assert times == ["12.3 ms", "1 s", "2.5 min", "2.0 h"]
