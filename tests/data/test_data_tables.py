"""Labels in a CSV file. Each image's brightness says which one it is."""

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.data import DataError, load_data

ROWS = ["001.png,cat", "002.png,dög", "003.png,cat", "004.png,dög"]
EXPECTED = {10: "cat", 20: "dög", 30: "cat", 40: "dög"}


def make(root, tables, folders=("images",)):
    for offset, folder in enumerate(folders):
        (root / folder).mkdir(exist_ok=True)
        for n in range(1, 5):
            Image.new("L", (4, 4), 10 * n + offset).save(root / folder / f"00{n}.png")
    for name, content in tables.items():
        text = content if isinstance(content, bytes) else "\n".join(content).encode()
        (root / name).write_bytes(text)
    return str(root)


def labels(data, *splits):
    splits = splits or (data.train(9), data.test(9))
    pairs = [pair for split in splits for x, y in split for pair in zip(x, y, strict=True)]
    return {int(np.mean(x)): data.class_names[np.argmax(y)] for x, y in pairs}


@pytest.mark.parametrize(
    "content",
    [
        ["file,label", *ROWS],
        ROWS,
        [
            "My photos",
            "",
            "sep=;",
            "class;id;;",
            *(";".join(r.split(",")[::-1]) for r in ROWS),
            ";;",
        ],
        "\r\n".join(["name\tkind", *(r.replace(",", "\t") for r in ROWS)]).encode("utf-16"),
        ["\ufeffid,breed,weight", *(f"{r.replace('.png', '').lstrip('0')},3" for r in ROWS)],
        [
            ",path,animal",
            *(f'{i + 1}, "C:\\old\\images\\{r[:7]}" ,{r[8:]}' for i, r in enumerate(ROWS)),
        ],
        ["image,cat,dög", "001,1,0", "002,0.0,1.0", "003,1,0", "004,0,1", "004,0,1"],
    ],
    ids=["plain", "no header", "title", "utf-16", "bare numbers", "paths", "one-hot"],
)
@pytest.mark.parametrize("folder", ["images", "."])
def test_forms_of_one_table(content, folder, tmp_path):
    assert labels(load_data(make(tmp_path, {"labels.csv": content}, [folder]))) == EXPECTED


def test_a_competitions_layout(tmp_path):
    tables = {
        "train.csv": ["id,label", *ROWS],
        "test.csv": ["id", "001.png", "002.png"],
        "sample_submission.csv": ["id,label", "001.png,dög", "002.png,dög"],
    }
    data = load_data(make(tmp_path, tables, ["train_images", "test_images"]))
    assert labels(data) == EXPECTED and "not used: 4 other images" in data.description
    assert labels(load_data(str(tmp_path / "train.csv"))) == EXPECTED


def test_held_out_images_by_table_or_by_column(tmp_path):
    tables = {"train.csv": ROWS, "valid.csv": ["001.png,dög"]}
    data = load_data(make(tmp_path, tables, ["train", "valid"]))
    assert labels(data, data.test(9)) == {11: "dög"} and data.train_size == 4
    rows = [f"train/{r},{s}" for r, s in zip(ROWS, ("train", "Train", "test", "val"), strict=True)]
    (tmp_path / "all.csv").write_text("\n".join(["file,label,split", *rows]), encoding="utf-8")
    data = load_data(str(tmp_path / "all.csv"))
    assert labels(data, data.test(9)) == {30: "cat"} and data.train_size == 2


def test_numbers_are_sorted_as_numbers(tmp_path):
    data = load_data(make(tmp_path, {"a.csv": ["001.png,10", "002.png,2", "003.png,2.0"]}))
    assert data.class_counts() == [("2", 1, 1), ("10", 1, 0)]


def test_class_folders_win_over_a_table_beside_them(tmp_path):
    assert load_data(make(tmp_path, {"notes.csv": ROWS}, "ab")).class_names == ("a", "b")


@pytest.mark.parametrize(
    "content, message",
    [
        (["009.png,cat", *ROWS], "line 1: there is no image '009.png'"),
        (["file,label", "009,cat", *ROWS], "line 2: there is no image '009'"),
        ([*ROWS[:3], "004.png,"], "line 4: '004.png' has no label"),
        ([*ROWS, "001.png,dög"], "line 5: 001.png is 'dög', but 'cat'"),
        ([*ROWS[:3], "004.png,Cat"], "Use one spelling"),
        (["file,label", *ROWS[:3], "004.png,dög,small"], "line 5: the row has more cells"),
        (["file,a,b", *(f"{r},x" for r in ROWS)], "several columns.*'a', 'b'"),
        (["file,label,size", "001.png,,3"], "line 2: '001.png' has no label"),
        (["file,weight", "001.png,1.5", "002.png,2"], "lists images but no labels"),
        (["a,b", "c,d"], "No CSV file"),
        ("\n".join(ROWS).encode("cp1252"), "line 2.*Save the file as UTF-8"),
    ],
)
def test_what_is_unclear_is_refused(content, message, tmp_path):
    with pytest.raises(DataError, match=message):
        load_data(make(tmp_path, {"labels.csv": content}))


def test_two_images_of_one_name_are_refused(tmp_path):
    with pytest.raises(DataError, match="could be"):
        load_data(make(tmp_path, {"labels.csv": ROWS}, ["images_1", "images_2"]))


def test_kinds_of_space_are_one(tmp_path):
    rows = ["001.png,red fox", "002.png,red\u00a0fox", "003.png,owl"]
    assert load_data(make(tmp_path, {"a.csv": rows})).class_names == ("owl", "red fox")
