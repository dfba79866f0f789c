import os
import platform
import sys

import pytest

from keras_prunetrain.cli.kernels import prefer_onednn


@pytest.mark.parametrize(
    "machine, chosen, expected",
    [("x86_64", None, "1"), ("x86_64", "0", "0"), ("arm64", None, None)],
)
def test_onednn_is_turned_on_unless_the_user_chose(machine, chosen, expected, monkeypatch):
    monkeypatch.setattr(platform, "machine", lambda: machine)
    monkeypatch.setattr(os, "environ", {"TF_ENABLE_ONEDNN_OPTS": chosen} if chosen else {})
    monkeypatch.delitem(sys.modules, "tensorflow", raising=False)
    prefer_onednn()
    assert os.environ.get("TF_ENABLE_ONEDNN_OPTS") == expected
