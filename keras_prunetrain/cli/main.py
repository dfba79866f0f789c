"""The command: from its flags to training, predicting, scoring or exporting."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any

from keras_prunetrain.cli import (
    cluster,
    exporting,
    options,
    ownership,
    replacing,
    reuse,
    scoring,
    using,
)
from keras_prunetrain.cli.devices import make_strategy
from keras_prunetrain.cli.finished import FinishedRun
from keras_prunetrain.cli.lock import locked
from keras_prunetrain.cli.run import run, show_preview
from keras_prunetrain.cli.summary import summary
from keras_prunetrain.reporting.report import write_report
from keras_prunetrain.saving.files import WriteError
from keras_prunetrain.saving.run_log import load_run_log
from prunetrain_command.environment import quiet_startup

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
    except WriteError as error:
        print(f"Error: {error} Mend that, then run the same command again.", file=sys.stderr)
        return 1
    except (ValueError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("\nInterrupted. Run the same command again to continue.", file=sys.stderr)
        return 130
    return 0


def _run(flags: Any) -> None:
    if flags.compare:
        return _compare(flags)
    if flags.preview:
        with quiet_startup():
            strategy = make_strategy(flags.cpu_devices, flags.worker_timeout)
        return show_preview(flags, strategy)
    name = flags.output_dir or f"runs/{options.network_name(flags)}-{flags.method}"
    folder = Path(name).expanduser()
    is_chief = cluster.is_chief()
    # --predict alone writes nothing, so any number of those may run side by side.
    writes = flags.evaluate or flags.export or replacing.is_half_replaced(folder)
    writes = (writes or _trains(flags, folder)) and is_chief
    with locked(folder) if writes else contextlib.nullcontext():
        if writes:
            replacing.complete_replacement(folder)
            ownership.check_free(
                folder, [x for kind in flags.export for x in ownership.export_names(kind)]
            )
            ownership.check_free(folder, ownership.EVALUATION_PAGES if flags.evaluate else ())
        _train_and_use(flags, folder, is_chief)


def _compare(flags: Any) -> None:
    path = Path(flags.output_dir or "runs").expanduser() / "comparison.html"
    if path.exists() and not flags.overwrite:
        raise ValueError(f"{path} exists. Pass --overwrite, or another --output_dir.")
    write_report(flags.compare, path)
    print(f"Wrote {path}")


def _train_and_use(flags: Any, folder: Path, is_chief: bool) -> None:
    trains = _trains(flags, folder)
    with quiet_startup():
        strategy = make_strategy(flags.cpu_devices, flags.worker_timeout)
    photos = using.photos_in(flags.predict) if flags.predict else []
    # With --csv, the standard output has nothing but the table.
    with contextlib.redirect_stdout(sys.stderr if flags.csv else sys.stdout):
        dense = run(flags, strategy, folder) if trains else None
        if not is_chief:
            return
        finished = FinishedRun(folder)
        data = None if trains else reuse.check_describes(flags, finished)
        try:
            if flags.export:
                exporting.export(
                    finished, flags, data or reuse.training_data(flags, finished), dense
                )
        finally:  # The run is there even if no export of it passes.
            if trains:
                print("\n" + summary(load_run_log(folder), folder))
        if flags.evaluate:
            scoring.score(finished, flags.evaluate, flags.data_dir)
    if photos:
        using.predict(finished, photos, flags.csv)


def _trains(flags: Any, folder: Path) -> bool:
    """A command that uses a run trains it first only if it says on what, or asks for it anew."""
    if not (flags.predict or flags.evaluate or flags.export):
        return True
    if ownership.is_finished(folder) and not flags.overwrite:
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
