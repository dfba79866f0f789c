import http.server
import os
import shutil
import socket
import threading
import time
import types
from unittest import mock

import numpy as np
import pytest
import tensorflow_datasets as tfds

from keras_prunetrain.data import DataError, download, load_data

IMAGES = np.random.RandomState(0).randint(0, 256, (12, 9, 9, 3)).astype(np.uint8)


class TinyPictures(tfds.core.GeneratorBasedBuilder):
    """Like ImageNet, it has a labelled validation split and an unlabelled test split."""

    VERSION = tfds.core.Version("1.0.0")
    url = None

    def _info(self):
        features = {
            "id": tfds.features.Text(),
            "image": tfds.features.Image(shape=(None, None, 3)),
            "coarse_label": tfds.features.ClassLabel(num_classes=2),
            "label": tfds.features.ClassLabel(names=["a", "b", "c"]),
        }
        return tfds.core.DatasetInfo(builder=self, features=tfds.features.FeaturesDict(features))

    def _split_generators(self, dl_manager):
        if self.url:
            dl_manager.download(self.url)
        return {
            "train": self._generate_examples(12, True),
            "validation": self._generate_examples(6, True),
            "test": self._generate_examples(3, False),
        }

    def _generate_examples(self, count, labelled):
        for i in range(count):
            label = i % 3 if labelled else -1
            yield i, {"id": str(i), "image": IMAGES[i], "coarse_label": 0, "label": label}


@pytest.fixture(scope="module", autouse=True)
def offline():
    with download.without_gcs(), pytest.MonkeyPatch.context() as patch:
        patch.setenv("no_proxy", "127.0.0.1")
        yield


@pytest.fixture(scope="module")
def prepared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tfds")
    config = tfds.download.DownloadConfig(num_shards=3, try_download_gcs=False)
    TinyPictures(data_dir=folder).download_and_prepare(download_config=config)
    return folder


def test_examples_match_what_tfds_itself_reads(prepared, storage, collect):
    data = load_data("tiny_pictures:1.0.0", data_dir=str(prepared))
    assert (data.class_names, data.input_shape) == (("a", "b", "c"), (9, 9, 3))
    assert "its validation split" in data.description
    for split, dataset in (("train", data.train(5)), ("validation", data.test(5))):
        examples = TinyPictures(data_dir=prepared).as_dataset(split).as_numpy_iterator()
        images, labels = collect(dataset)
        ours = zip(map(bytes, images.astype(np.uint8)), labels.argmax(axis=1), strict=True)
        assert sorted(ours) == sorted((bytes(e["image"]), e["label"]) for e in examples)


def test_a_damaged_file_is_named(prepared, tmp_path):
    shutil.copytree(prepared, tmp_path / "copy")
    path = next(tmp_path.rglob("*train.tfrecord-00001*"))
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(DataError, match=f"{path.name} is missing or damaged"):
        load_data("tiny_pictures", data_dir=str(tmp_path / "copy"))


def test_a_data_set_is_downloaded_and_prepared_on_first_use(tmp_path, monkeypatch):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(TinyPictures, "url", f"http://127.0.0.1:{server.server_port}/data")
        try:
            assert load_data("tiny_pictures", data_dir=str(tmp_path)).train_size == 12
        finally:
            server.shutdown()


@pytest.mark.parametrize("server", ["refuses", "stays silent"])
def test_an_impossible_download_fails_at_once(tmp_path, monkeypatch, server):
    monkeypatch.setattr(download, "CONNECT_SECONDS", 0.2)
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if server == "stays silent":
            port.listen()
        monkeypatch.setattr(TinyPictures, "url", f"http://127.0.0.1:{port.getsockname()[1]}/data")
        start = time.monotonic()
        with pytest.raises(DataError, match="can't download http://127.0.0.1.*--data_dir"):
            load_data("tiny_pictures", data_dir=str(tmp_path))
    assert time.monotonic() - start < 20


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("photo", "Did you mean photos"),
        ("photos/cat", "Did you mean photos/cats"),
        ("mnist/trian", "was not found"),
        ("./cifar10", "was not found"),
        ("cifar10.npz", "was not found"),
        ("CIFAR10", "Did you mean cifar10"),
        ("", "was not found"),
        ("cifar10/train", "not a path that exists"),
        ("iris", "not for image classification"),
    ],
)
def test_a_wrong_name_downloads_nothing(tmp_path, monkeypatch, name, message):
    monkeypatch.setattr(
        "keras_prunetrain.data.tfds.ensure_prepared", lambda *_: pytest.fail("tried to download")
    )
    monkeypatch.chdir(tmp_path)
    (tmp_path / "photos/cats").mkdir(parents=True)
    (tmp_path / "mnist").mkdir()
    with pytest.raises(DataError, match=message):
        load_data(name, data_dir=str(tmp_path / "tfds"))


def test_a_busy_server_is_tried_again():
    from tensorflow_datasets.core.download import downloader

    answers, received = [503, 503, 200], []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(answers.pop(0))
            self.send_header("Content-Length", "2")
            self.end_headers()
            self.wfile.write(b"ok")

    def fetch(**options):
        with downloader._open_url(f"http://127.0.0.1:{server.server_port}/data") as (_, body):
            received.extend(body)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        builder = types.SimpleNamespace(is_prepared=lambda: False, download_and_prepare=fetch)
        with mock.patch.dict(os.environ, no_proxy="127.0.0.1"):
            download.ensure_prepared(builder, "busy")
        server.shutdown()
    assert received == [b"ok"]
