import subprocess
import sys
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
        ("--a=1\n--b=café".encode("cp1252"), "line 2: The byte 0xe9 .* Save the file as UTF-8"),
        (b"\x01\x02\x03", "not text"),
    ],
)
def test_unusable_files_are_explained(content, message):
    with pytest.raises(FlagFileError, match=message):
        expand(content)


def test_importing_it_does_not_import_tensorflow():
    code = "import sys, keras_prunetrain.cli.flagfile; print('tensorflow' in sys.modules)"
    output = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2])
    assert output.strip() == b"False"
