from pathlib import Path

import pytest

from keras_prunetrain.cli.flagfile import FlagFileError, expand_flagfiles

CLEAN = "# A run\n--epochs=3\n\n// Data\n--dataset=mes données\n--noprogress\n"
FLAGS = ["--epochs=3", "--dataset=mes données", "--noprogress"]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def expand(content):
    Path("run.flags").write_bytes(content if isinstance(content, bytes) else content.encode())
    return expand_flagfiles(["--flagfile=run.flags"])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_encodings_and_line_ends_mean_the_same(encoding, mark, newline):
    assert expand((mark + CLEAN.replace("\n", newline)).encode(encoding)) == FLAGS


@pytest.mark.parametrize(
    "value, encoding",
    [
        *((value, "cp1252") for value in ("café", "mes données", "Größe", "l’été", "São João")),
        *((v, e) for v in ("猫", "Ü", "€5", "собака") for e in ("utf-8", "utf-8-sig", "utf-16")),
    ],
)
def test_a_file_of_one_short_line_is_read_rightly(value, encoding):
    for end in ("", "\n", "\r\n"):
        assert expand(f"--dataset={value}{end}".encode(encoding)) == [f"--dataset={value}"]


@pytest.mark.parametrize("content", ["", "\ufeff", "\n", "# Nothing yet"])
def test_a_file_may_have_no_flags(content):
    assert expand(content) == []


def test_files_may_be_nested_up_to_the_limit():
    for level in range(1, 32):
        Path(str(level)).write_text(f"--flagfile={level + 1}")
    Path("32").write_text("--epochs=3")
    assert expand_flagfiles(["--flagfile=1"]) == ["--epochs=3"]
    with pytest.raises(FlagFileError, match="31, line 1: .* limit of 32 levels"):
        expand("--flagfile=1")


@pytest.mark.parametrize("value", ['"mes données"', "'mes données'", "“mes données”"])
def test_whitespace_and_quotes_are_dropped(value):
    assert expand(f"  # x\n\t--epochs = 3\xa0\n --dataset={value} \n--noprogress") == FLAGS


def test_values_are_otherwise_literal():
    lines = [r"--a=C:\new\it's#1", "--b=x=y", "--c=", "--d=-1"]
    assert expand("\n".join(lines)) == lines
    assert expand('--a="set #2"') == ["--a=set #2"]


@pytest.mark.parametrize("spelling", [["--flagfile=run.flags"], ["--flagfile", "run.flags"]])
def test_flags_replace_the_argument_in_place(spelling):
    expand(CLEAN)
    rest = ["--b=2", "--", "--flagfile=other"]
    assert expand_flagfiles(["train", "--a=1", *spelling, *rest]) == [
        "train",
        "--a=1",
        *FLAGS,
        *rest,
    ]


@pytest.mark.parametrize(
    "line", ["epochs=3", "--epochs 3", "–-epochs=3", "--", "--a=1 --b=2", "--a=1 # why", '--a="x']
)
def test_a_line_that_is_not_one_flag_is_an_error(line):
    with pytest.raises(FlagFileError, match=r"run\.flags, line 2: "):
        expand(f"--seed=1\r\n{line}\r\n")


def test_nested_files_are_found_beside_their_parent_then_in_the_working_directory():
    Path("sub").mkdir()
    Path("sub/main.flags").write_text("--flagfile=a\n--flagfile b\n--flagfile=a")
    Path("sub/a").write_text("--beside")
    Path("a").write_text("--shadowed")
    Path("b").write_text("--working")
    assert expand("--flagfile=sub/main.flags") == ["--beside", "--working", "--beside"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("--flagfile=./run.flags", "line 1: Flag files include each other"),
        ("\n--flagfile=gone", "line 2: The flag file gone does not exist"),
        ("--flagfile=.", "Can't read the flag file"),
        ("--flagfile", "needs a path"),
        ("--dataset=写真、犬\n".encode("shift_jis"), "not text in UTF-8.* Save it as UTF-8"),
        (b"--epochs=3\n--dataset=photos\0\n", "line 2: This is not a flag"),
        (b"\x01\x02\x03", "line 1: This is not a flag"),
        ("{\\rtf1\\ansi\n--epochs=3}", "line 1: .* plain UTF-8"),
    ],
)
def test_unusable_files_are_explained(content, message):
    with pytest.raises(FlagFileError, match=message):
        expand(content)
