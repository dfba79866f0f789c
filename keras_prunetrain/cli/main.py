"""The command's entry point."""

import logging
import sys
import warnings
from pathlib import Path
from typing import Any

from keras_prunetrain.cli import options
from keras_prunetrain.cli.kernels import prefer_onednn
from keras_prunetrain.cli.quiet import quiet_startup

USAGE = """Trains a CNN and shrinks it while it trains.

Usage: prunetrain [--flagfile=FILE] [--flag=value ...]
Later flags override earlier ones. The same command again continues an interrupted run.
"""


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    if {"-h", "--help", "--helpfull"} & set(argv):
        print(USAGE + options.define_flags().module_help("prunetrain"))
        return 0
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(options.parse(argv))
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command again to continue.", file=sys.stderr)
        return 130
    return 0


def _run(flags: Any) -> None:
    if flags.compare:
        from keras_prunetrain.reporting.report import write_report

        path = Path(flags.output_dir or "runs") / "comparison.html"
        if path.exists() and not flags.overwrite:
            raise ValueError(f"{path} exists. Pass --overwrite, or another --output_dir.")
        path.parent.mkdir(parents=True, exist_ok=True)
        write_report(flags.compare, path)
        print(f"Wrote {path}")
        return
    if flags.fast_step:
        prefer_onednn()
    with quiet_startup():
        from keras_prunetrain.cli.devices import make_strategy
        from keras_prunetrain.cli.run import run

        logging.getLogger("tensorflow").setLevel(logging.ERROR)
        logging.getLogger("absl").setLevel(logging.ERROR)
        strategy = make_strategy(flags.cpu_devices, flags.worker_timeout)
    run(flags, strategy)


def _show_warning(message: Any, *args: Any, **kwargs: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
