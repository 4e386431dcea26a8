"""The ``dtl`` command. Heavy imports wait until the arguments are parsed, so that help is instant."""

from __future__ import annotations

import argparse
import gc
import logging
import re
import signal
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from dtl_dist import __version__
from dtl_dist.errors import DataWarning, InputError
from dtl_dist.options import COMMANDS, Option
from dtl_dist.settings import Settings

_NUMBERS = re.compile(r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(,|$))+")
# For each command: what it does, and its positional arguments.
_USAGE = {
    "fit": ("triangulate the input and fit a model", ("input", "store")),
    "predict": ("predict at the input's rows, into .zarr, .csv or .parquet", ("model", "input", "output")),
    "grid": ("predict on a grid, into .zarr, .nc or .tif", ("model", "output")),
    "plot": ("draw a model", ("model", "output")),
    "export": ("write the mesh as .vtu or .ply", ("model", "output")),
    "info": ("describe a model", ("model",)),
    "check": ("verify every chunk, and the mesh in exact arithmetic", ("model",)),
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar flag.
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-\.?\d")  # so that --bounds -5,-5,5,5 is a value

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"dtl: error: {message} (see {self.prog} --help)\n")


def _add_flag(parser: argparse.ArgumentParser, name: str, option: Option, required: bool) -> None:
    flag = f"--{name.replace('_', '-')}"
    if option.kind is bool:
        parser.add_argument(
            flag,
            action=argparse.BooleanOptionalAction if name == "header" else "store_true",
            default=None,
            help=option.help,
        )
        return
    shown = "|".join(option.kind) if isinstance(option.kind, tuple) else None
    parser.add_argument(flag, metavar=shown, required=required, help=option.help)


def _joined_bounds(arguments: Sequence[str]) -> list[str]:
    """``--bounds 0 0 1 1`` as ``--bounds 0,0,1,1``. argparse would take the paths after it for more bounds."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-2:-1] == ["--bounds"] and _NUMBERS.fullmatch(argument):
            joined[-1] += f",{argument}"
        else:
            joined.append(argument)
    return joined


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="dtl", description="Exact Delaunay meshes and smooth fits of large scattered data.")
    parser.add_argument("--version", action="version", version=f"dtl-dist {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for command, (text, positional) in _USAGE.items():
        sub, (options, required) = (
            commands.add_parser(command, help=text, description=text),
            COMMANDS[command],
        )
        for name in positional:
            shown = "MODEL" if name == "store" else name.upper()
            sub.add_argument(name, nargs="+" if options[name].many else None, metavar=shown, help=options[name].help)
        for name, option in options.items():
            if name not in positional:
                _add_flag(sub, name, option, name in required)
    run = commands.add_parser("run", help="run a pipeline file", description="run a pipeline file")
    run.add_argument("pipeline", metavar="PIPELINE.yaml")
    run.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, such as fit.lam=2")
    run.add_argument("--only", metavar="STAGES", help="run just these stages, such as mesh,fit")
    run.add_argument("--overwrite", action="store_true", help="replace outputs that are out of date")
    run.add_argument("--resume", action="store_true", help="go on with an interrupted stage")
    for name, sub in commands.choices.items():
        if name in ("fit", "run"):
            sub.add_argument("--dry-run", action="store_true", help="print the plan and write nothing")
        if name in ("fit", "predict", "grid", "check", "run"):
            sub.add_argument("--cluster", help="a scheduler's address or a cluster file (default: this machine)")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        sub.add_argument("--traceback", action="store_true", help="show where an error came from")
    return parser


def _run(arguments: argparse.Namespace) -> None:
    from dtl_dist.cluster import ClusterConfig, open_cluster

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    cluster = ClusterConfig.of(given["cluster"]) if "cluster" in given else None
    if arguments.command == "run":
        from dtl_dist.pipeline import Pipeline

        pipeline = Pipeline.read(
            arguments.pipeline, arguments.set, arguments.only, arguments.overwrite, arguments.resume
        )
        pipeline.run(cluster=cluster, dry_run=arguments.dry_run)
        return
    known = COMMANDS[arguments.command][0]
    options = {name: known[name].convert(name, value) for name, value in given.items() if name in known}
    if arguments.command == "fit":
        Settings.of(options)  # refuse a bad setting before a cluster is started
    from dtl_dist import commands

    with open_cluster(cluster) as client:
        if given.get("dry_run"):
            print(commands.prepare(options, client).plan)
        else:
            getattr(commands, arguments.command)(options, client)


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"dtl: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(_joined_bounds(sys.argv[1:] if argv is None else argv))
    logger, handler = logging.getLogger("dtl_dist"), logging.StreamHandler()
    level, previous = logger.level, signal.signal(signal.SIGTERM, signal.default_int_handler)
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if arguments.quiet else logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            warnings.simplefilter("always", DataWarning)
            _run(arguments)
    except KeyboardInterrupt:
        advice = "; use --resume to go on" if arguments.command in ("fit", "run") else ""
        print(f"dtl: interrupted{advice}", file=sys.stderr)
        return 1
    except Exception as error:
        if arguments.traceback:
            raise
        is_input = isinstance(error, InputError)
        print(f"dtl: error: {error if is_input else f'{type(error).__name__}: {error}'}", file=sys.stderr)
        return 2 if is_input else 1
    finally:
        signal.signal(signal.SIGTERM, previous)
        logger.removeHandler(handler)
        logger.setLevel(level)
    return 0


def console() -> int:
    """``main`` as a whole process, which need not search the imported modules for garbage again and again."""
    gc.set_threshold(50_000)
    try:
        return main()
    finally:
        gc.freeze()
