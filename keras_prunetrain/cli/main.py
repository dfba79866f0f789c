"""The command's entry point."""

import contextlib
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
--predict, --evaluate and --export use the finished run in --output_dir.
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
    name = Path(flags.initial_model).stem if flags.initial_model else flags.model
    folder = Path(flags.output_dir or f"runs/{name}-{flags.method}")
    trains = _trains(flags, folder)
    if flags.fast_step:
        prefer_onednn()
    with quiet_startup():
        from keras_prunetrain.cli import exporting, using
        from keras_prunetrain.cli.devices import make_strategy
        from keras_prunetrain.cli.finished import FinishedRun
        from keras_prunetrain.cli.run import run
        from keras_prunetrain.distribution import worker_index

        logging.getLogger("tensorflow").setLevel(logging.ERROR)
        logging.getLogger("absl").setLevel(logging.ERROR)
        strategy = make_strategy(flags.cpu_devices, flags.worker_timeout)
    photos = using.photos_in(flags.predict) if flags.predict else []
    if trains:
        # With --csv, the standard output has nothing but the table.
        with contextlib.redirect_stdout(sys.stderr if flags.csv else sys.stdout):
            run(flags, strategy, folder)
    if worker_index(strategy) or not (photos or flags.evaluate or flags.export):
        return
    finished = FinishedRun(folder)
    with contextlib.redirect_stdout(sys.stderr if flags.csv else sys.stdout):
        if flags.export:
            exporting.export(finished, flags.export, finished.data(flags))
        if flags.evaluate:
            using.score(finished, flags.evaluate, flags.data_dir)
    if photos:
        using.predict(finished, photos, flags.csv)


def _trains(flags: Any, folder: Path) -> bool:
    """A command that uses a run trains it first only if it says on what, or asks for it anew."""
    if not (flags.predict or flags.evaluate or flags.export):
        return True
    if (folder / "run.json").exists() and not flags.overwrite:
        return False
    if not flags["dataset"].present:
        raise ValueError(
            "--overwrite needs --dataset here, to train on."
            if flags.overwrite
            else f"{folder} has no finished run. Name its folder with --output_dir, or add "
            "--dataset to train one."
        )
    return True


def _show_warning(message: Any, *args: Any, **kwargs: Any) -> None:
    print(f"Warning: {message}", file=sys.stderr)
