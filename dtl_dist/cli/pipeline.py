"""Pipeline files: checked whole before any work, then run stage by stage, skipping what is up to date."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from dtl_dist.cli.options import COMMANDS, LINE_OPTIONS, Options
from dtl_dist.errors import InputError, suggestion
from dtl_dist.io.reading.companions import companions
from dtl_dist.io.reading.paths import find_files
from dtl_dist.model.header import Header
from dtl_dist.option import NamedOption, split_raster
from dtl_dist.runtime import yaml_files
from dtl_dist.runtime.cluster import ClusterConfig, open_cluster
from dtl_dist.runtime.plan import Plan, choose_tile_size, tile_count
from dtl_dist.runtime.runner import Runner, logger
from dtl_dist.settings import NOT_IN_THE_MODEL, Settings
from dtl_dist.store import stamps
from dtl_dist.store.location import Location, checked_path
from dtl_dist.store.transaction import WORK, finished_header

if TYPE_CHECKING:
    from distributed import Client

STAGES = tuple(name for name, command in COMMANDS.items() if command.is_stage)
_OUTPUTS = ("store", "output")
_RASTERS = ("like", "fill", "covariate")  # whose files may have a band after a colon


@dataclass
class Step:
    """One run of a pipeline's stage, with its checked options."""

    stage: str
    options: Options

    @property
    def output(self) -> Location:
        """The store or file that the step writes."""
        return Location(next(self.options[key] for key in _OUTPUTS if key in self.options))

    @property
    def inputs(self) -> list[str]:
        known = COMMANDS[self.stage].options
        given = {key: value for key, value in self.options.items() if known[key].path and key not in _OUTPUTS}
        return [split_raster(path)[0] if key in _RASTERS else path for key in given for path in _files(given[key])]

    def recipe(self) -> tuple[object, ...]:
        options = {key: value for key, value in self.options.items() if key not in NOT_IN_THE_MODEL}
        files = find_files(self.inputs)
        recipe = self.stage, options, [stamps.fingerprint(Location(file.path)) for file in files]
        rasters = [split_raster(path)[0] for key in _RASTERS for path in _files(self.options.get(key, []))]
        others = companions([file.path for file in files], rasters) + self._lines_of_mesh()
        extras = [stamps.fingerprint(Location(path)) for path in others]
        extras += [folder for file in files for folder in file.folders if "=" in folder]  # a partition's column
        return (*recipe, extras) if extras else recipe

    def _lines_of_mesh(self) -> list[str]:
        """Return the flags of the mesh stage's lines: a fit reads again the files that its mesh was made with."""
        record = finished_header(Location(self.options["mesh"])) if "mesh" in self.options else None
        facts = record and Header.of(record).breaklines
        paths = [facts.files.breaklines, facts.files.water] if facts and facts.files else []
        found = [path for path in paths if path and Location(path).exists()]
        return found + companions(found)

    def to_run(self, resume: bool) -> Options:
        """The options, with ``resume`` only where there is something to resume."""
        options = dict(self.options)
        is_asked = options.pop("resume", False) or resume
        if is_asked and "resume" in COMMANDS[self.stage].options and (self.output / WORK).exists():
            options |= {"resume": True, "overwrite": False}
        return options


def _files(value: object) -> list[str]:
    if isinstance(value, dict):
        return [each for each in value.values() if isinstance(each, str)]
    return list(map(str, value if isinstance(value, list) else [value]))


def _resolve(value: object, folder: Path) -> object:
    if isinstance(value, dict):
        return {key: _resolve(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_resolve(item, folder) for item in value]
    if not isinstance(value, str):
        return value
    return checked_path(value if "://" in value else folder / os.path.expanduser(value))


def _sections(document: Options, stage: str) -> list[Options]:
    section = document.get(stage)
    return [] if section is None else section if isinstance(section, list) else [section]


def _override(document: Options, assignment: str) -> None:
    """Apply ``stage.key=value`` or ``stage.number.key=value``. A bare key of ``fit`` means ``fit.key``."""
    name, equals, text = assignment.partition("=")
    if not equals:
        raise InputError(f"--set takes key=value, not {assignment!r}")
    value = yaml_files.parse(text, f"--set {name}")
    stage, *rest = name.split(".")
    if not rest and stage in ("cluster", "overwrite", "resume"):
        is_file = stage == "cluster" and isinstance(value, str) and os.path.isfile(value)
        document[stage] = os.path.abspath(value) if is_file else value
        return
    if not rest:
        stage, rest = "fit", [stage]
    sections = _sections(document, stage) if stage in STAGES else []
    if len(rest) == 2 and rest[0].isdecimal():
        sections = sections[int(rest[0]) :][:1]
        rest = rest[1:]
    if not sections or len(rest) != 1:
        raise InputError(f"--set {name}: the pipeline has no such stage; {suggestion(stage, document)}")
    known = COMMANDS[stage].options
    yaml_files.check_keys({rest[0]: value}, f"--set {name}: {stage}", known)
    if isinstance(known[rest[0]], NamedOption):
        value = known[rest[0]].parse(name, value)
    for section in sections:
        yaml_files.check_keys(section, stage, known)
        section[rest[0]] = _resolve(value, Path()) if known[rest[0]].path else value


def _step(stage: str, section: Options, where: str, defaults: Options, folder: Path) -> Step:
    known = COMMANDS[stage].options
    yaml_files.check_keys(section, where, known)
    given = {key: value for key, value in (defaults | section).items() if key in known and value is not None}
    yaml_files.check_keys(given, where, known, COMMANDS[stage].required)
    if stage == "grid" and not given.keys() & {"like", "fill"}:
        yaml_files.check_keys(given, where, known, ("spacing",))
    try:
        options = {key: known[key].parse(key, value) for key, value in given.items()}
        if stage in ("mesh", "fit"):
            Settings.of(options | {"resume": False})
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return Step(stage, {key: _resolve(value, folder) if known[key].path else value for key, value in options.items()})


@dataclass
class Pipeline:
    """The steps of a YAML file, in the order in which they run."""

    steps: list[Step]
    cluster: ClusterConfig | None
    resume: bool

    @classmethod
    def read(
        cls, path: str | os.PathLike[str], overrides: Sequence[str] = (), only: str | None = None,
        overwrite: bool = False, resume: bool = False,
    ) -> Pipeline:  # fmt: skip
        document = yaml_files.read(Path(path))
        folder = Path(path).parent
        yaml_files.check_keys(document, str(path), (*STAGES, "cluster", "overwrite", "resume"))
        for assignment in overrides:
            _override(document, assignment)
        defaults = {"overwrite": overwrite or document.get("overwrite"), "resume": document.get("resume")}
        steps = []
        for stage in STAGES:
            sections = _sections(document, stage)
            for i, section in enumerate(sections):
                where = f"{path}: {stage}.{i}" if len(sections) > 1 else f"{path}: {stage}"
                steps.append(_step(stage, section, where, defaults, folder))
                if stage == "fit" and len(sections) == 1:
                    defaults["model"] = steps[-1].options["store"]
        outputs = [step.output for step in steps]
        for output in outputs:
            if outputs.count(output) > 1:
                raise InputError(f"{path}: two stages write {output}")
        for stage in only.split(",") if only else ():
            if not document.get(stage) or stage not in STAGES:
                raise InputError(
                    f"--only: {path} has no stage {stage!r}; {suggestion(stage, [s.stage for s in steps])}"
                )
        steps = [step for step in steps if not only or step.stage in only.split(",")]
        if not steps:
            raise InputError(f"{path} has no stages; choose from {', '.join(STAGES)}")
        for i, step in enumerate(steps):
            made = [earlier.output for earlier in steps[:i]]
            find_files([name for name in step.inputs if not any(output.holds(Location(name)) for output in made)])
        cluster = ClusterConfig.of(document["cluster"], folder) if document.get("cluster") else None
        return cls(steps, cluster, resume)

    def run(self, client: Client | None = None, cluster: ClusterConfig | None = None, dry_run: bool = False) -> None:
        """Run the steps that are out of date, or with ``dry_run`` print their plans."""
        with ExitStack() as stack:

            @cache
            def connect() -> Client | None:  # only when a stage has work for it
                chosen = cluster or self.cluster
                if dry_run and chosen and chosen.kind in ("ssh", "slurm", "kubernetes"):
                    return None
                return client or stack.enter_context(open_cluster(chosen))

            if dry_run:
                self._plan(connect)
                return
            for step in self.steps:
                recipe = step.recipe()
                if stamps.is_current(step.output, recipe) and step.stage != "compare":
                    logger.info("%s: %s is up to date", step.stage, step.output)
                    continue
                logger.info("%s: %s", step.stage, step.output)
                options = step.to_run(self.resume)
                if step.stage == "compare":  # its scores are printed, so it runs each time
                    options["overwrite"] = options.get("overwrite") or stamps.is_current(step.output, recipe)
                command = COMMANDS[step.stage]
                command.run(options, connect() if command.uses_cluster else None)
                stamps.write_stamp(step.output, recipe)

    def _plan(self, connect: Callable[[], Client | None]) -> None:
        pending: dict[str, Step] = {}
        for step in self.steps:
            waiting = [pending[path] for path in step.inputs if path in pending]
            if not waiting and stamps.is_current(step.output, step.recipe()):
                print(f"{step.stage}: {step.output} is up to date")
                continue
            pending[step.output.url] = step
            print(f"{step.stage}: would write {step.output}")
            if step.stage in ("mesh", "fit"):
                print(_plan_of(step, waiting, connect))


def _plan_of(step: Step, waiting: list[Step], connect: Callable[[], Client | None]) -> str:
    for earlier in waiting:
        if earlier.stage == "sample":
            rows = earlier.options["rows"]
            options = step.options
            size = options.get("tile_size") or choose_tile_size(rows, 2, Runner().memory().task)
            is_fitted = step.stage == "fit" and Settings.of(options | {"resume": False}).needs_stencil
            return str(Plan.of(rows, 2, tile_count(rows, size), 1, is_fitted, False))
        if earlier.output.url in step.options["input"]:
            return f"its size is known once {earlier.output} is written"
    options = {key: value for key, value in step.options.items() if key not in ("mesh", "resume")}
    for earlier in waiting:
        options = {
            key: value
            for key, value in earlier.options.items()
            if key in ("features", "to_crs", "tile_size", "rescale", "anisotropy", *LINE_OPTIONS)
        } | options
    from dtl_dist.cli.building import plan_files

    return str(plan_files(options | {"overwrite": True}, connect()))


def run_pipeline(path: str | os.PathLike[str], client: Client | None = None) -> None:
    """Run the stages of a pipeline file that are out of date, as ``dtl run`` does.

    Parameters
    ----------
    path : path
        A YAML file. The paths in it are relative to it.
    client : dask.distributed.Client, optional
        Takes the place of the file's ``cluster``.

    Examples
    --------
    >>> _ = Path("job.yaml").write_text("sample: {dataset: plane, rows: 50, output: rows.parquet}")
    >>> run_pipeline("job.yaml")
    >>> Path("rows.parquet").exists()
    True
    """
    Pipeline.read(path).run(client)
