"""A whole job, from rows to a mesh or a fitted model."""

from __future__ import annotations

import shutil
import tempfile
import warnings
import weakref
from dataclasses import dataclass, replace
from typing import Any

import dask.config
import numpy as np

from dtl_dist import __version__
from dtl_dist.errors import ClusterError, DataWarning, DeviceError, InputError, StoreError
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.io.source import Source
from dtl_dist.settings import Settings
from dtl_dist.stages import plan, preflight
from dtl_dist.stages.fit import prepare_fit
from dtl_dist.stages.job import Job
from dtl_dist.stages.partition import RowReducer, shuffle
from dtl_dist.stages.publish import publish
from dtl_dist.stages.reuse import adopt_mesh
from dtl_dist.stages.runner import Runner, current_client, logger
from dtl_dist.stages.stitch import stitch
from dtl_dist.stages.surface import Surface, encode_classes
from dtl_dist.stages.survey import Survey, survey
from dtl_dist.stages.tune import choose_lam
from dtl_dist.stages.values import attach_values
from dtl_dist.store.lease import Lease
from dtl_dist.store.location import Location
from dtl_dist.store.model import StoredTiles
from dtl_dist.store.tiles import FINEST, Layout, WorkTiles
from dtl_dist.store.transaction import Transaction, finished_header, refuse_unless_writable
from dtl_dist.store.workspace import FolderSpace, MemorySpace, Workspace

NOT_CONVERGED = "the fit stopped at max_iter before its step fell below tol; raise either, or see its history"
_UNEVEN_RANGES = 100
_HISTORY = ("level", "sites", "iteration", "loss", "penalty", "step", "learning_rate")


@dataclass
class Build:
    """A job that has been surveyed and found to fit. Nothing has been written yet."""

    source: Source
    settings: Settings
    runner: Runner
    store: Location | None
    mesh: StoredTiles | None
    seen: Survey
    fields: int
    plan: plan.Plan
    gpu: bool

    @classmethod
    def prepare(
        cls, source: Source, settings: Settings, store: Location | None = None, client: Any = None,
        mesh: StoredTiles | None = None,
    ) -> Build:  # fmt: skip
        runner, p = Runner(current_client(client), settings.n_jobs), len(source.features)
        source = replace(source, drops_weightless=settings.lam == 0)
        if store is not None:
            refuse_unless_writable(store, settings.overwrite, settings.resume)
        preflight.check_workers(runner)
        for path in source.files[:1] + source.files[1:][-1:]:
            preflight.check_visible(runner, Location(path))
        gpus = preflight.choose_device(runner, settings.device) if source.targets else []
        seen = survey(runner, source, settings.rescale, settings.tile_size, store is not None, min(gpus, default=None))
        if seen.classes is not None and len(seen.classes) < 2:
            raise InputError(f"y holds only one class, {seen.classes.tolist()[0]!r}; a classifier needs two or more")
        if mesh is not None:
            if mesh.layout.scale != seen.scale:
                raise InputError(f"the mesh in {mesh.location} was made from other features or with another rescale")
            preflight.check_visible(runner, mesh.location)
            seen = replace(seen, tiling=mesh.layout.tiling)
        fields = len(source.targets) if seen.classes is None else len(seen.classes) - (len(seen.classes) == 2)
        in_memory, penalised = store is None and runner.client is None, bool(fields and settings.lam)
        needs = plan.Plan.of(seen.rows, p, len(seen.tiling), fields, penalised, in_memory)
        disk = np.inf if in_memory else (store or Location(_scratch_root())).free_bytes()
        needs.check(*runner.memory()[1:], np.inf if settings.resume else disk, spills=runner.client is not None)
        if gpus and penalised:
            needs.check_devices(gpus)
        return cls(source, settings, runner, store, mesh, seen, fields, needs, bool(gpus))

    def _identity(self) -> dict[str, Any]:
        """What a resumed run must share with the interrupted one."""
        columns = {"features": self.source.features, "targets": self.source.targets}
        mesh = self.mesh.header["id"] if self.mesh else None
        return self.settings.record() | columns | {"data": self.seen.digest, "mesh": mesh, "version": __version__}

    def _join_earlier_run(self, transaction: Transaction) -> None:
        earlier = transaction.space.recall("identity") if self.settings.resume else None
        if earlier is None:
            transaction.start_afresh()
            tiling = {"splits": self.seen.tiling.splits, "tile_size": self.seen.tile_size}
            transaction.space.note("identity", {"identity": self._identity()} | tiling)
            return
        _require_same(earlier["identity"], self._identity(), transaction.location)
        self.seen = replace(self.seen, tiling=Tiling(earlier["splits"]), tile_size=earlier["tile_size"])
        logger.info("resuming %s", transaction.location)

    def run(self) -> Surface:
        self._warn_about_input()
        if self.store is None:
            space = MemorySpace() if self.runner.client is None else _scratch_space(self.runner)
            return Surface(*self._stages(space))
        done = finished_header(self.store) if self.settings.resume else None
        with Transaction(self.store, self.settings.overwrite, self.settings.resume) as transaction:
            if done is not None and not transaction.space.has("identity"):
                transaction.discard_work()
                _require_same(done.get("identity", {}), self._identity(), self.store)
            else:
                self._write(transaction)
        return Surface.open(self.store)

    def _write(self, transaction: Transaction) -> None:
        resumable = transaction.space.has("identity")
        try:
            preflight.check_shared(self.runner, transaction.space.folder, self.store)
            self._join_earlier_run(transaction)
            resumable = self.settings.resume
            tiles, header = self._stages(transaction.space, transaction.lease)
        except InputError as error:
            # The same input would fail again, whereas a cluster can be mended and the run resumed.
            mendable = isinstance(error, ClusterError | DeviceError) and transaction.space.has("identity")
            if not (resumable or mendable):
                transaction.abandon()
            raise
        publish(self.runner, tiles, header | {"identity": self._identity()}, transaction)

    def _warn_about_input(self) -> None:
        seen, names = self.seen, self.source.features
        findings = seen.findings
        for message in findings.about_rows() + findings.about_values(self.source) + findings.about_degrees(self.source):
            warnings.warn(message, DataWarning, stacklevel=4)
        half = 0.5 * seen.box[1] - 0.5 * seen.box[0]
        if not self.settings.rescale and half.max() > _UNEVEN_RANGES * half.min():
            warnings.warn(
                f"{names[half.argmax()]!r} spans {2 * half.max():.3g} but {names[half.argmin()]!r} only "
                f"{2 * half.min():.3g}; if their units differ or the data is that thin, consider rescale",
                DataWarning,
                stacklevel=4,
            )

    def _stages(self, space: Workspace, lease: Lease | None = None) -> tuple[WorkTiles, dict[str, Any]]:
        source, settings, seen = self.source, self.settings, self.seen
        job = Job(self.runner, space, plan.most_cells(len(source.features), self.runner.memory()[1]), self.gpu, lease)
        senders = shuffle(job, FINEST, source, seen, "partition")
        reducer = RowReducer(settings.duplicates, settings.loss == "absolute")
        if self.mesh is None:
            tiles, totals = stitch(job, FINEST, senders, seen.tiling, seen.scale, reducer)
        else:
            tiles, totals = adopt_mesh(job, self.mesh, senders, reducer)
        if self.fields and settings.lam:
            self._check_real_size(tiles.layout)
        repeats = seen.rows - tiles.layout.total("vertex")
        if repeats:
            policy = f" (duplicates={settings.duplicates!r})" if self.fields else ""
            message = f"{repeats:,} rows repeat the site of another; each site is one vertex{policy}"
            warnings.warn(message, DataWarning, stacklevel=5)
        header: dict[str, Any] = {
            "kind": "mesh" if not self.fields else "classifier" if settings.classify else "regressor",
            "parameters": settings.record(),
            "features": source.features,
            "named": source.named,
            "crs": source.crs,
            "map_axes": None if source.axes is None else [source.axes.east, source.axes.north],
            "rows": seen.rows,
            "skipped_rows": seen.findings.tally.skipped,
            "repeated_rows": repeats,
            "root_join_points": totals["root_join"],
        }
        if self.fields:
            header |= {"targets": source.targets, "vector": source.vector, "fields": self.fields}
            header |= {"classes": encode_classes(seen.classes)} | self._fit(job, tiles, totals["weightless"] == 0)
        return tiles, header

    def _check_real_size(self, layout: Layout) -> None:
        """The plan was for evenly spread points, and the mesh may have turned out far larger."""
        largest = max(map(sum, zip(layout.counts["simplex"], layout.counts["halo_simplex"], strict=True)))
        actual = self.plan.with_mesh(layout.total("simplex"), largest)
        actual.check(*self.runner.memory()[1:], np.inf, spills=self.runner.client is not None)

    def _fit(self, job: Job, tiles: WorkTiles, may_interpolate: bool) -> dict[str, Any]:
        lam, curve, objective, result, levels = self.settings.lam, None, None, "", 0
        records: list[dict[str, Any]] = []
        if lam:
            fitter = prepare_fit(job, tiles, self.seen, self.settings, self.fields)
            if isinstance(lam, str):
                lam, curve = choose_lam(fitter, self.seen.mean_weight, may_interpolate)
                logger.info("lam = %.4g", lam)
            if lam:
                (result, records), objective = fitter.fit(lam), fitter.objective
            levels = len(fitter.levels)
        attach_values(job, tiles, self.fields, objective, result)
        if self.store is None:  # the workspace lives on as the model
            finest = [f"{FINEST}/{kind}" for kind in ("seen", "problem", "parents")]
            for folder in ("fit", "published", "judge", *finest, *(f"level{depth}" for depth in range(1, levels))):
                job.space.drop(folder)
        history = [{"level": r["level"], "sites": r["sites"]} | row for r in records for row in r["history"]]
        return {
            "lam": lam,
            "validation_curve": curve,
            "history": {name: [row[name] for row in history] for name in _HISTORY},
            "n_iter": history[-1]["iteration"] if history else 0,
            "converged": not records or records[-1]["converged"],
            "noise": None if objective is None else objective.noise.tolist(),
            "tilt": None if objective is None else (objective.tilt / objective.noise).tolist(),
        }


def _require_same(earlier: dict[str, Any], now: dict[str, Any], store: Location) -> None:
    changed = [name for name in now if earlier.get(name) != now[name]]
    if changed:
        details = [name if name in ("data", "mesh") else f"{name} (was {earlier.get(name)!r})" for name in changed]
        raise StoreError(f"cannot resume {store}: these differ from its run: {', '.join(details)}. Use --overwrite")


def _scratch_root() -> str:
    return str(dask.config.get("temporary-directory", None) or tempfile.gettempdir())


def _scratch_space(runner: Runner) -> FolderSpace:
    """A folder that lives as long as the model in it."""
    space = FolderSpace(Location.of(tempfile.mkdtemp(prefix="dtl-", dir=_scratch_root())))
    weakref.finalize(space, shutil.rmtree, space.folder.url, ignore_errors=True)
    preflight.check_shared(runner, space.folder, f"the scratch folder {_scratch_root()} (pass store=...)")
    return space
