"""Trains and prunes a CNN; the `prunetrain` command, run from a checkout. See --help."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent))
    from prunetrain_command.main import main

    sys.exit(main())
