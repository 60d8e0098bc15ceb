"""The `spdesweep` command."""

import argparse
import atexit
import gc
import io
import json
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from spdesweep.errors import ConfigError, SweepError
from spdesweep.version import __version__

_PACKAGE = Path(__file__).parent


def _run(arguments: argparse.Namespace, snakemake_options: list[str]) -> int:
    from spdesweep.execution.processes import ONE_THREAD, collect_garbage_seldom

    collect_garbage_seldom()
    os.environ.update(ONE_THREAD)
    from spdesweep.workflow.launch import launch

    atexit.register(gc.freeze)
    return launch(
        arguments.file,
        arguments.directory,
        arguments.cores,
        arguments.profile,
        arguments.verbose,
        arguments.time_limit,
        snakemake_options,
    )


def _duration(text: str) -> float:
    from spdesweep.config.durations import seconds_in

    try:
        return seconds_in(text)
    except ValueError as fault:
        raise argparse.ArgumentTypeError(str(fault)) from None


def _clean(arguments: argparse.Namespace) -> None:
    from spdesweep.store.folder import Folder
    from spdesweep.workflow.clean import clean
    from spdesweep.workflow.messages import load_with_progress

    for name, sweep in load_with_progress(arguments.file).sweeps.items():
        for line in clean(sweep, Folder(arguments.directory / "results" / name), arguments.yes):
            print(line)


def _check(arguments: argparse.Namespace) -> None:
    from spdesweep.report.text.description import describe
    from spdesweep.report.text.pitfalls import warnings_of
    from spdesweep.sweep import cost
    from spdesweep.sweep.estimates import estimates_of
    from spdesweep.sweep.memory import shortage_of_memory
    from spdesweep.sweep.searched import first_grid
    from spdesweep.workflow.messages import load_with_progress

    for config in load_with_progress(arguments.file).sweeps.values():
        sweep = first_grid(config)
        stated = estimates_of(sweep)
        time = cost.describe_seconds(stated.likely)
        megabytes = cost.disk_bytes(sweep) / 1e6
        disk = f"{megabytes:,.0f}" if megabytes > 10 else f"{megabytes:.1f}"
        print(
            f"{sweep.name}: {int(sweep.counted.sum()):,} cells, about {time} of CPU time and {disk} MB "
            "of disk"
        )
        windows, rest = map(cost.describe_seconds, (stated.windows, stated.rest))
        print(f"  Of that, the windows take {windows}, and starting up, the theory and the figures {rest}.")
        for name, span in ({"Follow-ups": stated.follow_ups} | stated.studies).items():
            if span.most:
                likely, most = map(cost.describe_seconds, span)
                print(f"  {name}: about {likely}, and at most {most}.")
        if config.automatic:
            searched = " and ".join(config.automatic)
            print(f"  That is the search's first grid. Each halving of {searched} at least doubles the work.")
        if sweep.spec.tolerances:
            print(
                "  The means' paths follow from their variances, and are not counted. time_limit bounds them."
            )
        cautions = filter(None, [*warnings_of(sweep), shortage_of_memory(sweep)])
        for line in (*describe(sweep), *(f"warning: {caution}" for caution in cautions)):
            print(f"  {line}")


def _init(arguments: argparse.Namespace) -> None:
    if arguments.file.exists():
        raise ConfigError(f"{arguments.file}: already exists. Name another file: spdesweep init FILE")
    arguments.file.write_bytes((_PACKAGE / "starter.yaml").read_bytes())
    print(f"Wrote {arguments.file}. Next: spdesweep run {arguments.file}")


def _status(arguments: argparse.Namespace) -> None:
    from spdesweep.store.folder import Folder
    from spdesweep.workflow.status import describe_folder

    place = arguments.directory or arguments.path
    place = place.parent if place.is_file() else place
    stores = [
        store for pattern in ("", "*/", "results/*/") for store in sorted(place.glob(f"{pattern}sweep.zarr"))
    ]
    if not stores:
        raise SweepError(f"{place.absolute()}: holds no sweep. Name the folder that holds results/.")
    for path in stores:
        print("\n  ".join(describe_folder(Folder(path.parent))))


def _schema(_: argparse.Namespace) -> None:
    from spdesweep.sweep.loading import json_schema

    print(json.dumps(json_schema(), indent=1))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="spdesweep", description="Map the mean-square contractivity of SPDE schemes."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    run = commands.add_parser("run", help="run a config; other options go to Snakemake", allow_abbrev=False)
    run.add_argument("file", type=Path)
    run.add_argument("--cores", "-c", default="all", help="worker processes (default: all)")
    run.add_argument("--directory", "-d", type=Path, default=Path(), help="write to DIRECTORY/results")
    run.add_argument("--profile", help='a Snakemake profile; "slurm" is the one shipped')
    run.add_argument("--verbose", action="store_true", help="show Snakemake's own output too")
    run.add_argument("--time-limit", type=_duration, help="stop and report after this time, such as 10min")
    clean = commands.add_parser("clean", help="say what a config's results hold that it does not use")
    clean.add_argument("file", type=Path)
    clean.add_argument("--yes", "-y", action="store_true", help="delete it")
    clean.add_argument("--directory", "-d", type=Path, default=Path(), help="as given to run")
    commands.add_parser("check", help="show a config as it is understood, with its cost").add_argument(
        "file", type=Path
    )
    init = commands.add_parser("init", help="write a commented starter config")
    init.add_argument("file", type=Path, nargs="?", default=Path("sweep.yaml"))
    status = commands.add_parser("status", help="say what is done, failed and pending")
    status.add_argument(
        "path", type=Path, nargs="?", default=Path(), help="a sweep's folder, or one above it"
    )
    status.add_argument("--directory", "-d", type=Path, help="as given to run")
    commands.add_parser("schema", help="print the JSON Schema of configs, for editors")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Login nodes often have a locale without θ.
        sys.stdout.reconfigure(errors="backslashreplace")
    parser = _parser()
    arguments, rest = parser.parse_known_args(argv)
    try:
        if arguments.command == "run":
            return _run(arguments, rest)
        if rest:
            parser.error(f"unrecognized arguments: {' '.join(rest)}")
        commands = {"check": _check, "clean": _clean, "init": _init, "status": _status, "schema": _schema}
        commands[arguments.command](arguments)
    except BrokenPipeError:
        # As under `| head`: the reader has what it wanted.
        return 141
    except (SweepError, OSError) as error:
        print(error, file=sys.stderr)
        return 2 if isinstance(error, ConfigError) else 1
    except KeyboardInterrupt:
        return 130
    return 0
