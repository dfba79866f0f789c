import os
import platform
import sys

import pytest

from prunetrain_command.environment import prefer_onednn
from tests.helpers import answer, finish, start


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


def test_the_entry_point_can_do_that_before_tensorflow_is_imported():
    code = "import sys, prunetrain_command.main; print('answer:', 'tensorflow' in sys.modules)"
    assert answer(finish(start("-c", code))) == "False"
