"""The entry point: it configures TensorFlow, and only then imports it."""

import logging
import sys
from importlib.util import find_spec

from prunetrain_command.environment import prefer_onednn, quiet_startup


def main() -> int:
    if find_spec("tensorflow") is None:
        sys.exit(
            "The command needs TensorFlow: pip install tensorflow. On JAX, pass a "
            "PruneTrainCallback to `model.fit`."
        )
    if not {"--nofast_step", "--fast_step=false"} & {flag.lower() for flag in sys.argv}:
        prefer_onednn()
    with quiet_startup():
        from keras_prunetrain.cli.main import main as run
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)
    # A class's name may have letters that the terminal's encoding lacks.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    return run()
