"""Labels in a CSV file. Each image's brightness says which one it is."""

import numpy as np
import pytest
from PIL import Image

from keras_prunetrain.data import DataError, image_index, load_data
from keras_prunetrain.data.label_table import read_tables
from keras_prunetrain.data.load import load_labelled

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
        "\r\n".join(["file;label", *(r.replace(",", ";") for r in ROWS)]).encode("cp1252"),
        "\n".join(ROWS).encode("utf-16-le"),
        ["Exported,Monday", "By,me", "", "file,label", *ROWS],
        ["file,kind,Remarks,taken", *(f"{row},fine,2024-01-02" for row in ROWS)],
        ["image,cat,dög", "001,1,0", "002,0.0,1.0", "003,1,0", "004,0,1", "004,0,1"],
    ],
    ids=[
        *("plain", "no header", "title", "utf-16", "bare numbers", "paths", "cp1252"),
        *("unmarked utf-16", "details", "notes", "one-hot"),
    ],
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
    data = load_data(
        make(tmp_path, {"a.csv": ["001.png,10", "002.png,2", "003.png,2.0", "004.png,1.0e+01"]})
    )
    assert data.class_counts() == [("2", 1, 1), ("10", 1, 1)]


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
        (["a,b", "c,d"], "labels.csv has no row that names an image"),
        ([], "labels.csv has no row that names an image"),
        (["file,label", ",text", *ROWS], "line 2: the row names no image"),
        ("001.png,写真\n002.png,人々、".encode("shift_jis"), "Save it as UTF-8"),
        ([*ROWS[:3], "004.png,#N/A"], "line 4: '004.png' has no label"),
        ([*ROWS[:3], "004.png,cat."], "Use one spelling"),
        ([*ROWS[:3], "004.png,cat\0"], "line 4: .* control character"),
        ([ROWS[0], '002.png,"dög', *ROWS[2:]], "line 2: a quote is opened"),
        (["file,label,", *ROWS[:3], "004.png,dög,cat"], "line 5: .* several labels, 'dög', 'cat'"),
        (["file,cat,dög", "001,1,0", "002,1,1", "003,0,1", "004,0,1"], "line 3: .* 'cat', 'dög'"),
        (["file,tags", "001,clear water", "002,clear road"], "line 2: .* 'clear', 'water'"),
        (["file,label,split", "001,a,train", "002,b,tset"], "line 3: 'tset' in the column 'split'"),
        (["file,label,split", "001,a,train", "002,b,"], "line 3: '' in the column 'split'"),
        (["file,label,partition", "001,a,0", "002,b,1"], "line 2: '0' in the column 'partition'"),
        (["file,label,is_valid", "001,a,0", "002,b,maybe"], "line 3: 'maybe'.* true or false"),
        (["file,is_valid", "001,True", "002,False"], "lists images but no labels"),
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


@pytest.mark.parametrize(
    "cell",
    [
        *("cat dög", "cat;bird", "bird|fish", "cat, bird", "bird,fish", "cat+dög", "cat/dög"),
        *("cat & dög", "cat\ndög", "['bird', 'fish']", "['bird' 'fish']", "3 17"),
    ],
)
def test_several_labels_in_a_cell_are_refused_by_name(cell, tmp_path):
    with pytest.raises(DataError, match="is several labels in one cell") as error:
        load_data(make(tmp_path, {"a.csv": [*ROWS[:3], f'004.png,"{cell}"']}))
    assert repr(" ".join(cell.split())) in str(error.value)


@pytest.mark.parametrize(
    "names",
    [("dog", "hot dog"), ("T-shirt/top", "top"), ("Apple, green", "Apple, red"), ("B", "R&B")],
)
def test_a_class_may_have_several_words(names, tmp_path):
    rows = [f'00{n}.png,"{names[n % 2]}"' for n in range(1, 5)]
    assert load_data(make(tmp_path, {"a.csv": rows})).class_names == names


def spread(root, *folders):
    """Puts each of the four images in the folder that is given for it."""
    for n, folder in enumerate(folders, start=1):
        (root / folder).mkdir(parents=True, exist_ok=True)
        Image.new("L", (4, 4), 10 * n).save(root / folder / f"00{n}.png")


def splits(path):
    data = load_data(str(path))
    return labels(data, data.train(9)), labels(data, data.test(9))


KEPT = {10: "cat", 20: "dög"}, {30: "cat", 40: "dög"}


@pytest.mark.parametrize("name", ["labels.csv", "train.csv"])
@pytest.mark.parametrize(
    "train, test",
    [
        ("train", "test"),
        ("images/Training", "images/val"),
        ("seg_train/p1", "seg_test/p2"),
        ("train", "test_stage2"),
        ("images", "test"),
        (".", "validation"),
    ],
)
def test_one_table_over_split_folders_keeps_them(name, train, test, tmp_path):
    spread(tmp_path, train, train, test, test)
    assert splits(make(tmp_path, {name: ROWS}, ())) == splits(tmp_path / name) == KEPT


@pytest.mark.parametrize(
    "folders",
    [["dev"] * 4, ["valid", "invalid"] * 2, ["bus", "test tube"] * 2, ["a", "unknown"] * 2],
)
def test_other_folders_are_no_splits(folders, tmp_path):
    spread(tmp_path, *folders)
    data = load_data(make(tmp_path, {"labels.csv": ROWS}, ()) + "/labels.csv")
    assert labels(data) == EXPECTED and "a fixed 10%" in data.description


@pytest.mark.parametrize(
    "title, train, test",
    [
        ("is_valid", "False", "True"),
        ("isVal", "0", "1.0"),
        ("is_test", "FALSCH", "WAHR"),
        ("is_training_image", "1", "0"),
        ("test", "", "x"),
        ("held_out", "no", "yes"),
        ("Usage", "Training", "PublicTest"),
        ("anything", "train", "valid"),
        ("split", "", "test"),
    ],
)
def test_a_column_gives_the_splits(title, train, test, tmp_path):
    rows = [f"{row},{mark}" for row, mark in zip(ROWS, (train, train, test, test), strict=True)]
    assert splits(make(tmp_path, {"labels.csv": [f"file,label,{title}", *rows]})) == KEPT


def test_a_column_divides_the_folders_anew(tmp_path):
    spread(tmp_path, "train", "valid", "train", "valid")
    rows = [f"{row},{n > 1}" for n, row in enumerate(ROWS)]
    assert splits(make(tmp_path, {"labels.csv": ["file,label,is_valid", *rows]}, ())) == KEPT


def test_a_list_of_test_images_holds_them_out(tmp_path):
    assert splits(make(tmp_path, {"labels.csv": ROWS, "test.csv": ["003.png", "004.png"]})) == KEPT


def test_labels_of_test_images_alone_are_scored_but_not_trained_on(tmp_path):
    spread(tmp_path, "train", "train", "test", "test")
    framing = load_data(make(tmp_path, {"labels.csv": ROWS}, ())).framing
    root = make(tmp_path, {"labels.csv": ROWS[2:]}, ())
    data = load_labelled(root, None, ("dög", "cat"), framing)
    assert labels(data, data.test(9)) == KEPT[1]
    with pytest.raises(DataError, match="only for held-out images"):
        load_data(root)


def test_a_missing_image_is_not_replaced_by_its_namesake(tmp_path):
    spread(tmp_path, "train", "train", "train", "test")
    with pytest.raises(DataError, match="no image 'test/003.png'"):
        load_data(make(tmp_path, {"a.csv": [*ROWS[:2], "test/003.png,cat"]}, ()))


def test_folders_that_mix_a_tables_classes_are_not_taken_for_classes(tmp_path):
    spread(tmp_path, "monday", "monday", "friday", "friday")
    with pytest.raises(DataError, match="either the table or the folders"):
        load_data(make(tmp_path, {"labels.csv": ["file,label", *ROWS]}, ()))
    assert labels(load_data(str(tmp_path / "labels.csv"))) == EXPECTED


def test_work_is_linear_when_names_repeat_across_folders(tmp_path, monkeypatch):
    count, calls, parts = 300, [], image_index._parts
    for n in range(count):
        (tmp_path / f"p{n}").mkdir()
        (tmp_path / f"p{n}/0.png").touch()
    (tmp_path / "a.csv").write_text("".join(f"p{n}/0.png,c{n}\n" for n in range(count)))
    monkeypatch.setattr(image_index, "_parts", lambda path: calls.append(0) or parts(path))
    monkeypatch.setattr(image_index, "role_of", calls.append)
    source = read_tables(tmp_path, [tmp_path / "a.csv"])
    for path, label in zip(source.train.images.paths, source.train.labels, strict=True):
        assert path.endswith(f"p{source.class_names[label][1:]}/0.png")
    assert len(source.train) == count and len(calls) < 20 * count


def test_excels_other_files(tmp_path):
    text = "\r\n".join(ROWS).replace(",", "\t").encode("utf-16")
    make(tmp_path, {"labels.txt": text, "labels.xlsx": b"PK"})
    assert labels(load_data(str(tmp_path / "labels.txt"))) == EXPECTED
    with pytest.raises(DataError, match="Save its labels as CSV"):
        load_data(str(tmp_path / "labels.xlsx"))


@pytest.mark.parametrize(
    "tables",
    [
        {"a.csv": ["file,label,is_valid", *(f"{row},{n > 1}" for n, row in enumerate(ROWS))]},
        {"a.csv": ["file,split", "001,train", "002,train", "003,test", "004,test"]},
        {"train.csv": ROWS[:2], "val.csv": ROWS[2:]},
        {"test.csv": ["cat/003.png", "dög/004.png"]},
    ],
)
def test_a_table_beside_class_folders_gives_the_splits(tables, tmp_path):
    spread(tmp_path, "cat", "dög", "cat", "dög")
    assert splits(make(tmp_path, tables, ())) == KEPT
    assert "its table's" in load_data(str(tmp_path)).description


def test_what_a_table_holds_out_isnt_trained_on_beside_a_test_folder(tmp_path):
    spread(tmp_path, "train/cat", "train/dög", "train/cat", "test/dög")
    assert splits(make(tmp_path, {"val.csv": ["003.png"]}, ())) == (KEPT[0], {40: "dög"})
    with pytest.raises(DataError, match="every image of the class 'dög'"):
        load_data(make(tmp_path, {"val.csv": ["002.png"]}, ()))


def test_a_label_tells_namesakes_in_class_folders_apart(tmp_path):
    spread(tmp_path, "cat", "dög", "cat", "dög")
    for n in (2, 4):
        (tmp_path / f"dög/00{n}.png").rename(tmp_path / f"dög/00{n - 1}.png")
    rows = ["file,label,is_valid", "1,cat,0", "1,dög,0", "3,cat,1", "3,dög,1"]
    assert splits(make(tmp_path, {"a.csv": rows}, ())) == splits(tmp_path / "a.csv") == KEPT


def test_a_name_that_is_listed_for_both_splits_needs_its_folder(tmp_path):
    spread(tmp_path, "train", "train")
    spread(tmp_path, "test", "test")
    with pytest.raises(DataError, match="line 3: '001.png' could be .*test.*train"):
        load_data(make(tmp_path, {"labels.csv": ROWS[:2] * 2}, ()))


@pytest.mark.parametrize("header", ["file,diagnosis", ""])
def test_folders_of_patients_are_not_taken_for_classes(header, tmp_path):
    spread(tmp_path, "p1", "p2", "p3", "p4")
    with pytest.raises(DataError, match="line 4: .*p3 and .*p1 have the same label"):
        load_data(make(tmp_path, {"labels.csv": [header, *ROWS]}, ()))


def test_a_column_named_invalid_is_no_split(tmp_path):
    rows = ["file,label,invalid", *(f"{row},{n > 1}" for n, row in enumerate(ROWS))]
    assert "a fixed 10%" in load_data(make(tmp_path, {"a.csv": rows})).description


@pytest.mark.parametrize("names", [("maçã", "pão"), ("Käse", "Öl"), ("forêt", "été")])
def test_a_long_table_in_windows_1252(names, tmp_path):
    rows = "".join(f"{n % 4 + 1},{names[n % 2]}\r\n" for n in range(400))
    root = make(tmp_path, {"a.csv": rows.replace(",", ".png,").encode("cp1252")})
    assert load_data(root).class_names == names


def test_a_table_in_each_splits_folder(tmp_path):
    """As Roboflow exports it. The splits use the same names, with other labels."""
    rows = ["filename, cat, dog", *(f"00{n}.png, {n % 2}, {1 - n % 2}" for n in range(1, 5))]
    tables = {"train/_classes.csv": rows, "valid/_classes.csv": ["filename, dog, cat", *rows[1:]]}
    data = load_data(make(tmp_path, tables, ("train", "valid")))
    assert labels(data, data.train(9)) == {10: "cat", 20: "dog", 30: "cat", 40: "dog"}
    assert labels(data, data.test(9)) == {11: "dog", 21: "cat", 31: "dog", 41: "cat"}


@pytest.mark.parametrize("name", ["", "labels/labels.csv"])
def test_a_folder_of_labels_beside_one_of_images(name, tmp_path):
    (tmp_path / "labels").mkdir()
    make(tmp_path, {"labels/labels.csv": ROWS})
    assert labels(load_data(str(tmp_path / name))) == EXPECTED
