"""The ``dtl`` command. Heavy imports wait until the arguments are parsed, so that help is instant."""

import argparse
import gc
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NoReturn

from dtl_dist.cli.options import COMMANDS
from dtl_dist.errors import DataWarning, InputError
from dtl_dist.option import NamedOption, Option
from dtl_dist.settings import QUIET_VARIABLE, Settings
from dtl_dist.version import __version__

_NUMBERS = re.compile(r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(,|$))+")


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation would stop working when a later release adds a similar flag.
        super().__init__(**options, allow_abbrev=False)
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf\b)")  # so that --bounds -5,-5,5,5 is a value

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
    action = "append" if isinstance(option, NamedOption) else "store"
    parser.add_argument(flag, action=action, metavar=shown, required=required, help=option.help.replace("%", "%%"))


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
    for word, command in COMMANDS.items():
        options = command.options
        positional = command.positional
        if command.is_stage and not positional:
            continue
        sub = commands.add_parser(word, help=command.help, description=command.help)
        for name in positional:
            shown = "MODEL" if name == "store" else name.upper()
            sub.add_argument(name, nargs="+" if options[name].many else None, metavar=shown, help=options[name].help)
        for name, option in options.items():
            if name not in positional:
                _add_flag(sub, name, option, name in command.required)
    run = commands.add_parser("run", help="run a pipeline file", description="run a pipeline file")
    run.add_argument("pipeline", metavar="PIPELINE.yaml")
    run.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, such as fit.lam=2")
    run.add_argument("--only", metavar="STAGES", help="run just these stages, such as mesh,fit")
    run.add_argument("--overwrite", action="store_true", help="replace outputs that are out of date")
    run.add_argument("--resume", action="store_true", help="go on with an interrupted stage")
    for name, sub in commands.choices.items():
        if name in ("fit", "run"):
            sub.add_argument("--dry-run", action="store_true", help="print the plan and write nothing")
        if name == "run" or COMMANDS[name].uses_cluster:
            sub.add_argument("--cluster", help="a scheduler's address or a cluster file (default: this machine)")
        sub.add_argument("--quiet", action="store_true", help="show no progress")
        sub.add_argument("--traceback", action="store_true", help="show where an error came from")
    return parser


def _import_zarr() -> None:
    """Zarr imports CuPy if it can, for buffers that we never use. That takes as long as the rest of it."""
    if "cupy" not in sys.modules:
        sys.modules["cupy"] = None  # type: ignore[assignment]
        try:
            import zarr  # noqa: F401
        finally:
            del sys.modules["cupy"]


def _run(arguments: argparse.Namespace) -> None:
    from dtl_dist.runtime.cluster import ClusterConfig, open_cluster

    given = {name: value for name, value in vars(arguments).items() if value is not None}
    cluster = ClusterConfig.of(given["cluster"]) if "cluster" in given else None
    if arguments.command == "run":
        from dtl_dist.cli.pipeline import Pipeline

        pipeline = Pipeline.read(arguments.pipeline, arguments.set, arguments.only, arguments.overwrite)
        pipeline.run(cluster=cluster, resume=arguments.resume, dry_run=arguments.dry_run)
        return
    command = COMMANDS[arguments.command]
    options = {
        name: command.options[name].parse(name, value) for name, value in given.items() if name in command.options
    }
    if arguments.command == "fit":
        Settings.of(options)  # refuse a bad setting before a cluster is started
    with open_cluster(cluster) as client:
        if given.get("dry_run"):
            from dtl_dist.cli.building import plan_files

            print(plan_files(options, client))
        else:
            command.run(options, client)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"dtl: warning: {message}", file=sys.stderr)


@contextmanager
def _reporting(quiet: bool) -> Iterator[None]:
    """Progress and warnings go to standard error, and a request to terminate counts as Ctrl-C."""
    logger = logging.getLogger("dtl_dist")
    handler = logging.StreamHandler()
    with ExitStack() as stack:
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.WARNING if quiet else logging.INFO)
        stack.callback(logger.removeHandler, handler)
        logger.addHandler(handler)
        previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, previous)
        if quiet and QUIET_VARIABLE not in os.environ:
            os.environ[QUIET_VARIABLE] = "1"
            stack.callback(os.environ.pop, QUIET_VARIABLE)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = _show_warning
        warnings.simplefilter("always", DataWarning)
        yield


def _status_of(argv: Sequence[str] | None, owns_process: bool) -> int:
    arguments = _parser().parse_args(_joined_bounds(sys.argv[1:] if argv is None else argv))
    try:
        with _reporting(arguments.quiet):
            if owns_process:
                _import_zarr()
            _run(arguments)
    except KeyboardInterrupt:
        is_to_store = os.path.splitext(getattr(arguments, "output", "").rstrip("/"))[1].lower() in ("", ".zarr")
        advice = "; use --resume to go on" if hasattr(arguments, "resume") and is_to_store else ""
        print(f"dtl: interrupted{advice}", file=sys.stderr)
        return 1
    except Exception as error:
        if arguments.traceback:
            raise
        is_input = isinstance(error, InputError)
        print(f"dtl: error: {error if is_input else f'{type(error).__name__}: {error}'}", file=sys.stderr)
        return 2 if is_input else 1
    return 0


def main(argv: Sequence[str] | None = None) -> int:
    """Run one ``dtl`` command, and return its exit status."""
    return _status_of(argv, owns_process=False)


def console() -> int:
    """Run ``main`` as a whole process, which need not search the imported modules for garbage again and again."""
    gc.set_threshold(50_000)
    try:
        return _status_of(None, owns_process=True)
    finally:
        gc.freeze()
