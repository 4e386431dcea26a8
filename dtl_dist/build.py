"""One whole job, from rows to a mesh or a fitted model: the stages in their order."""

from __future__ import annotations

import warnings
from dataclasses import replace

from dtl_dist.errors import ClusterError, DataWarning, DeviceError, InputError
from dtl_dist.fitting.learn import fit_values
from dtl_dist.geometry.tiling import Tiling
from dtl_dist.meshing.partition import RowReducer, shuffle
from dtl_dist.meshing.prepare import Prepared
from dtl_dist.meshing.reuse import adopt_mesh
from dtl_dist.meshing.stitch import stitch
from dtl_dist.model.header import Header
from dtl_dist.model.publish import publish
from dtl_dist.model.tiled import TiledModel
from dtl_dist.runtime import plan, preflight, resume
from dtl_dist.runtime.job import Job
from dtl_dist.runtime.scratch import scratch_space
from dtl_dist.store.lease import Lease
from dtl_dist.store.tiles import FINEST
from dtl_dist.store.transaction import Transaction, finished_header
from dtl_dist.store.workspace import MemorySpace, Workspace

NOT_CONVERGED = "the fit stopped at max_iter before its step fell below tol; raise either, or see its history"


def _stages(prepared: Prepared, space: Workspace, lease: Lease | None = None) -> TiledModel:
    source = prepared.source
    settings = prepared.settings
    survey = prepared.survey
    most_cells = plan.most_cells(len(source.features), prepared.runner.memory().worker)
    job = Job(prepared.runner, space, most_cells, prepared.gpu, lease)

    senders = shuffle(job, FINEST, source, survey, "partition")
    source.forget()
    reducer = RowReducer(settings.duplicates, settings.loss == "absolute", survey.has_gaps)
    if prepared.mesh is None:
        mesh = stitch(job, FINEST, senders, survey.tiling, survey.scale, reducer)
    else:
        mesh = adopt_mesh(job, prepared.mesh, senders, reducer)
    prepared.check_real_size(mesh.tiles.layout)

    repeats = survey.rows - mesh.tiles.layout.total("vertex")
    if repeats:
        policy = f" (duplicates={settings.duplicates!r})" if prepared.fields else ""
        message = f"{repeats:,} rows repeat the site of another; each site is one vertex{policy}"
        warnings.warn(message, DataWarning, stacklevel=4)
    header = Header(
        kind="mesh",
        parameters=settings.record(),
        features=source.features,
        named=source.named,
        crs=source.crs,
        input_crs=source.input_crs,
        operations=source.operations,
        units={name: meaning.unit for name, meaning in source.meanings.items() if meaning.unit},
        attributes={name: dict(meaning.attributes) for name, meaning in source.meanings.items() if meaning.attributes},
        map_axes=None if source.axes is None else (source.axes.east, source.axes.north),
        rows=survey.rows,
        skipped_rows=survey.findings.tally.skipped,
        repeated_rows=repeats,
        root_join_points=mesh.root_join,
    )
    if not prepared.fields:
        return TiledModel(mesh.tiles, header)
    tiles, fit = fit_values(job, mesh, prepared)
    return TiledModel(tiles, replace(header, kind="classifier" if settings.classify else "regressor", fit=fit))


def _write(prepared: Prepared, transaction: Transaction) -> None:
    is_resumable = resume.has_begun(transaction)
    try:
        preflight.check_shared(prepared.runner, transaction.space.folder, transaction.location)
        run = resume.Run(prepared.identity(), prepared.survey.tiling.splits, prepared.survey.tile_size)
        run = resume.begin(transaction, run, prepared.settings.resume)
        is_resumable = prepared.settings.resume
        survey = replace(prepared.survey, tiling=Tiling(run.splits), tile_size=run.tile_size)
        model = _stages(replace(prepared, survey=survey), transaction.space, transaction.lease)
    except InputError as error:
        # The same input would fail again, whereas a cluster can be mended and the run resumed.
        is_mendable = isinstance(error, ClusterError | DeviceError) and resume.has_begun(transaction)
        if not (is_resumable or is_mendable):
            transaction.abandon()
        raise
    publish(prepared.runner, model.tiles, replace(model.header, identity=run.identity), transaction)


def build(prepared: Prepared) -> TiledModel:
    store = prepared.store
    settings = prepared.settings
    for message in prepared.warnings():
        warnings.warn(message, DataWarning, stacklevel=3)
    if store is None:
        return _stages(prepared, MemorySpace() if prepared.runner.client is None else scratch_space(prepared.runner))
    finished = finished_header(store) if settings.resume else None
    with Transaction(store, settings.overwrite, settings.resume) as transaction:
        if finished is not None and not resume.has_begun(transaction):
            transaction.discard_work()
            resume.require_same(finished.get("identity", {}), prepared.identity(), store)
        else:
            _write(prepared, transaction)
    return TiledModel.open(store)
