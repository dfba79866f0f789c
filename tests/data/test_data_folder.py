import numpy as np
import pytest
import tensorflow as tf
from PIL import Image

from keras_prunetrain.data import DataError, decode, load_data

RED = (200, 30, 30)


def save(path, image=None, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (image or Image.new("RGB", (8, 8), RED)).save(path, **options)


def make(root, *folders, count=2):
    for folder in folders:
        for number in range(count):
            save(root / folder / f"{number}.png")
    return str(root)


def test_every_kind_of_image_decodes_to_the_right_colour(tmp_path, storage, collect):
    red = Image.new("RGB", (20, 14), RED)
    kinds = {
        "a photo.JPG": (red, RED),
        "b.bmp": (red.resize((9, 30)), RED),
        "c.WebP": (red, RED),
        "d é.png": (red.quantize(), RED),
        "e.jpeg": (red.convert("CMYK"), RED),
        "f.png": (Image.new("L", (12, 12), 90), (90,) * 3),
        "g.png": (Image.new("RGBA", (12, 12), (0, 0, 0, 0)), (255,) * 3),
        "h.png": (Image.fromarray(np.full((12, 12), 0x8000, np.uint16)), (128,) * 3),
    }
    make(tmp_path, "Train/café noir", "Train/other", "VAL/other", count=1)
    folder = tmp_path / "VAL" / "cafe\u0301 noir"
    for name, (image, _) in kinds.items():
        save(folder / name, image)
    for name in (".DS_Store", "._b.bmp", "Thumbs.db", "notes.txt"):
        (folder / name).write_text("not an image")
    make(tmp_path, "Train/.ipynb_checkpoints", "__MACOSX")
    data = load_data(str(tmp_path))
    assert data.class_names == ("café noir", "other")
    assert (data.input_shape, data.train_size, data.test_size) == ((12, 12, 3), 2, 9)
    assert "notes.txt" in data.description and "Thumbs" not in data.description
    colours = collect(data.test(4))[0][:8].mean(axis=(1, 2))
    np.testing.assert_allclose(colours, [colour for _, colour in kinds.values()], atol=4)


@pytest.mark.parametrize("extension", ["jpg", "png", "webp", "tiff", "avif", "HEIC"])
def test_exif_rotation_is_applied(tmp_path, collect, extension):
    upright = np.zeros((32, 16, 3), np.uint8)
    upright[:16] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    for name in ("a/0", "a/1", "b/0", "b/1"):
        save(
            tmp_path / f"{name}.{extension}",
            Image.fromarray(np.rot90(upright)),
            exif=exif.tobytes(),
        )
    np.testing.assert_allclose(collect(load_data(str(tmp_path)).test(2))[0][0], upright, atol=16)


def test_grey_images_keep_one_channel_and_their_size(tmp_path):
    for name in ("a/0", "a/deeper/1", "b/0", "b/1"):
        save(tmp_path / f"{name}.png", Image.new("L", (70, 90)))
    data = load_data(str(tmp_path))
    assert (data.input_shape, data.std, data.train_size) == ((90, 70, 1), (1.0,), 2)
    save(tmp_path / "b/2.png", Image.new("L", (80, 80)))
    assert load_data(str(tmp_path)).input_shape == (64, 64, 1)


@pytest.mark.parametrize(
    ("folders", "classes", "origin"),
    [
        (["bus", "train"], ("bus", "train"), "a fixed 10%"),
        (["train/a", "train/b"], ("a", "b"), "a fixed 10%"),
        (["train/a", "train/b", "test", "valid/a", "valid/b"], ("a", "b"), "from valid/"),
        (["train/a", "train/b", "test/a", "test/b", "val/a", "val/b"], ("a", "b"), "from test/"),
        (["bullet_train", "test tube", "bus"], ("bullet_train", "bus", "test tube"), "a fixed"),
        (["0", "1"], ("0", "1"), "a fixed 10%"),
        (["archive/pets/a", "archive/pets/b"], ("a", "b"), "a fixed 10%"),
        *(
            (
                [f"{split}/{name}" for split in (train, test) for name in "ab"] + more,
                ("a", "b"),
                shown,
            )
            for train, test, more, shown in [
                ("training_set", "test_set", [], "from test_set/"),
                ("TrainImages", "Validation", ["unlabeled"], "not used: 'unlabeled'"),
                (
                    "seg_train/seg_train",
                    "seg_test/seg_test",
                    ["seg_pred/seg_pred"],
                    "from seg_test/",
                ),
                ("data/train/images", "data/dev/images", ["data/test/unknown"], "not used: 'test'"),
            ]
        ),
    ],
)
def test_layouts(tmp_path, folders, classes, origin):
    data = load_data(make(tmp_path, *folders))
    assert data.class_names == classes and origin in data.description


@pytest.mark.parametrize(
    ("folders", "message"),
    [
        (["train/a", "train/b", "test/a", "test/c"], "Only in train: 'b'. Only in test: 'c'"),
        (["."], "no class subfolders"),
        (["train", "test"], "no class subfolders"),
        (["train_images", "test_images"], "no class subfolders"),
        (["train1/a", "train1/b", "train2/a", "train2/b"], "several training splits"),
        (["learn/a", "test/a"], "no train/"),
        (["a"], "at least two classes"),
    ],
)
def test_bad_layouts_are_explained(tmp_path, folders, message):
    with pytest.raises(DataError, match=message):
        load_data(make(tmp_path, *folders))


def test_an_empty_class_is_named(tmp_path):
    (tmp_path / "c").mkdir()
    with pytest.raises(DataError, match="class 'c' is empty"):
        load_data(make(tmp_path, "a", "b"))


@pytest.mark.parametrize("kept", [0, 0.6])
def test_a_corrupt_image_is_named_on_loading(tmp_path, storage, kept):
    make(tmp_path, "train/a", "train/b", "test/a", "test/b")
    path = tmp_path / "test/b/cut.jpg"
    save(path, Image.effect_noise((64, 64), 80))
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(DataError, match=r"cut\.jpg"):
        load_data(str(tmp_path))


def test_an_image_past_the_pixel_limit_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "MAX_PIXELS", 100)
    save(tmp_path / "a/huge.png", Image.new("L", (11, 10)))
    with pytest.raises(DataError, match=r"huge\.png is past the limit of 100 pixels"):
        load_data(make(tmp_path, "a", "b"))


def test_a_streaming_worker_opens_only_its_share(tmp_path, monkeypatch, collect):
    monkeypatch.setattr("keras_prunetrain.data.store.MEMORY_LIMIT", 0)
    data = load_data(make(tmp_path, "a", "b", count=10))
    opened, open_file = [], Image.open
    monkeypatch.setattr(Image, "open", lambda f, **kw: opened.append(f) or open_file(f, **kw))
    collect(data.train(4, shard=(1, 3)))
    assert len(opened) == len(set(opened)) == 6


def test_splits_of_unknown_names_get_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="each has the subfolders 'a', 'b'"):
        load_data(make(tmp_path, "lernen/a", "lernen/b", "prüfen/a", "prüfen/b"))


def test_photos_of_one_large_size_are_scaled_down(tmp_path):
    for name in ("a/0", "a/1", "b/0", "b/1"):
        save(tmp_path / f"{name}.jpg", Image.new("RGB", (600, 400), RED))
    assert load_data(str(tmp_path)).input_shape == (64, 64, 3)
    assert load_data(str(tmp_path), native_limit=None).input_shape == (400, 600, 3)


@pytest.mark.parametrize(
    "extension, dtype, black, white",
    [
        ("tif", "float32", 0, 1),
        ("tif", "float32", 0, 0.01),
        ("tif", "float32", -1000, 3000),
        ("tif", "int32", -1024, 3071),
        ("png", "uint16", 0, 255),
        ("png", "uint16", 0, 4095),
        ("png", "uint16", 0, 65535),
    ],
)
def test_deep_images_share_one_scale(extension, dtype, black, white, tmp_path, storage, collect):
    for name, top in (("a", 1.0), ("b", 0.5)):
        values = black + (white - black) * np.array([[0, top]])
        for number in "01":
            save(tmp_path / name / f"{number}.{extension}", Image.fromarray(values.astype(dtype)))
    pixels = collect(load_data(str(tmp_path)).test(2))[0]
    np.testing.assert_allclose(pixels.reshape(2, 2), [[0, 255], [0, 128]], atol=1)


def test_nearly_black_images_get_a_warning(tmp_path):
    for name in ("a/0", "a/1", "b/0", "b/1"):
        save(tmp_path / f"{name}.png", Image.new("RGB", (8, 8), (3, 5, 2)))
    with pytest.warns(UserWarning, match="nearly black"):
        load_data(str(tmp_path))


def test_the_fingerprint_follows_images_and_labels_but_not_the_place(tmp_path, load_arrays):
    def fingerprint():
        return load_data(str(tmp_path / "moved")).fingerprint()

    seen = [load_data(make(tmp_path / "first", "a", "b", count=3)).fingerprint()]
    (tmp_path / "first").rename(tmp_path / "moved")
    assert fingerprint() == seen[0]
    save(tmp_path / "moved/a/1.png", Image.new("RGB", (8, 8), "blue"))
    seen.append(fingerprint())
    (tmp_path / "moved/a/2.png").rename(tmp_path / "moved/b/3.png")
    seen.append(fingerprint())
    x, y = np.arange(64, dtype="uint8").reshape(4, 4, 4), np.array([0, 0, 1, 1])
    seen += [
        load_arrays({"x": a, "y": b}).fingerprint() for a, b in ((x, y), (x + 1, y), (x, 1 - y))
    ]
    assert len(set(seen)) == 6


@pytest.mark.parametrize("layout", ["{split}/{name}", "{name}/{split}"])
def test_a_held_out_split_may_lack_a_class(layout, tmp_path):
    make(tmp_path, *(layout.format(split="train", name=name) for name in "abc"), count=3)
    make(tmp_path, *(layout.format(split="val", name=name) for name in "ac"))
    expected = [("a", 3, 2), ("b", 3, 0), ("c", 3, 2)]
    assert load_data(str(tmp_path)).class_counts() == expected
    (tmp_path / layout.format(split="val", name="b")).mkdir()
    assert load_data(str(tmp_path)).class_counts() == expected


def test_pictures_that_arent_used_are_named(tmp_path):
    make(tmp_path, "a", "b")
    for name in ("a/raw.DNG", "a/1.txt", "a/2.txt", "a/3.txt", "b/new.jxl"):
        (tmp_path / name).write_text("P1 is a patient")
    for name in ("b/no extension", "loose.png"):
        save(tmp_path / name, format="PNG")
    named = "4 of the pictures .*: 'loose.png', 'a/raw.DNG', 'b/new.jxl', 'b/no extension'"
    with pytest.warns(UserWarning, match=named):
        assert load_data(str(tmp_path)).train_size == 2
    (tmp_path / "labels.csv").write_text("a/0.png,x\na/1.png,x\nb/0.png,y")
    with pytest.warns(UserWarning, match="3 of the pictures .*: 'a/raw.DNG'"):
        load_data(str(tmp_path / "labels.csv"))


@pytest.mark.parametrize("white", [4095, 65535])
def test_deep_colour_is_read_or_refused_but_never_left_black(white, tmp_path, collect):
    content = tf.io.encode_png(np.full((4, 4, 3), white, "uint16")).numpy()
    make(tmp_path, "a", "b")
    for path in tmp_path.glob("*/*.png"):
        path.write_bytes(content)
    if white == 65535:
        assert collect(load_data(str(tmp_path)).test(2))[0].min() == 255
    else:
        with pytest.raises(DataError, match="no value above 4,095"):
            load_data(str(tmp_path))
