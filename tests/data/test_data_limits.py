"""Input past a limit is refused by a process that has little memory and time to spare."""

import io
import json
import struct
import subprocess
import sys
import zipfile

import numpy as np
import pytest
from PIL import Image

from tests.helpers import ROOT

JOB = """
import json, resource, signal, sys
import psutil
from keras_prunetrain.cli.flagfile import expand_flagfiles
from keras_prunetrain.data import load_data

room = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (room, room))
signal.alarm(60)
errors = []
for call in sys.argv[1:]:
    try:
        errors.append(repr(eval(call)))
    except ValueError as error:
        errors.append(str(error))
print(json.dumps(errors))
"""


def header(shape, dtype="|u1"):
    fields = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), fields)
    return file.getvalue()


def npz(path, claimed=0, **members):
    """`claimed` bytes more than it has are entered for `x` in the zip's directory."""
    members = {"x": header((4, 2, 2)) + bytes(16), "y": header((4,)) + b"\0\0\1\1", **members}
    with zipfile.ZipFile(path, "w") as archive:
        for key, content in members.items():
            archive.writestr(f"{key}.npy", content)
        archive.getinfo("x.npy").file_size += claimed
    return f"load_data({str(path)!r})"


def flag_files(folder, levels, repeats):
    folder.mkdir()
    for level in range(levels):
        (folder / str(level)).write_text(f"--flagfile={level + 1}\n" * repeats)
    (folder / str(levels)).touch()
    return f"expand_flagfiles(['--flagfile', {str(folder / '0')!r}])"


def photos(folder, side):
    Image.new("L", (8, 8)).save(file := io.BytesIO(), "JPEG")
    content = bytearray(file.getvalue())
    struct.pack_into(">HH", content, content.index(b"\xff\xc0") + 5, side, side)
    for name in ("a/0.jpg", "a/1.jpg", "b/0.jpg"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    return f"load_data({str(folder)!r})"


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limit on address space")
def test_refusals_are_quick_and_small(tmp_path):
    with (tmp_path / "huge.flags").open("wb") as file:
        file.truncate(2**32)
    cases = {
        "load_data(image_size=10**6)": "--image_size must be at most 4096",
        photos(tmp_path / "large", 17_000): "limit of 256,000,000 pixels",
        photos(tmp_path / "larger", 65_000): "limit of 256,000,000 pixels",
        npz(tmp_path / "1", x=header((10**9, 224, 224, 3))): "x is damaged",
        npz(tmp_path / "2", y=header((10**12,), "<U0")): "y is empty",
        npz(tmp_path / "3", y=header((4, 10**12, 0))): "y is empty",
        npz(tmp_path / "4", class_names=header((10**10,), "<U9")): "class_names is damaged",
        npz(tmp_path / "5", x=b"\x93NUMPY\2\0\xff\xff\xff\xff"): "limit of 10,000 bytes",
        npz(tmp_path / "6", x=b"\x93NUMPY\1\0\2\0{("): "not a readable .npz file",
        npz(tmp_path / "7", 10**9, x=header((10**9, 1, 1))): "limit of 20,000,000 images",
        npz(tmp_path / "8", 4 * 10**10, x=header((4, 10**5, 10**5))): "limit of 80,000,000 pixels",
        npz(
            tmp_path / "9",
            2**56,
            x=header((2**20, 2**12, 2**12, 2**12)),
            y=header((2**20,)) + bytes(2**20),
        ): "Set TMPDIR",
        flag_files(tmp_path / "deep", 40, 1): "limit of 32 levels",
        flag_files(tmp_path / "doubling", 30, 2): "limit of 1,000 files",
        f"expand_flagfiles(['--flagfile', {str(tmp_path / 'huge.flags')!r}])": "1,048,576 bytes",
    }
    output = subprocess.check_output([sys.executable, "-c", JOB, *cases], cwd=ROOT)
    for expected, message in zip(cases.values(), json.loads(output), strict=True):
        assert expected in message
