"""A short fit on threads writes no work files, and is resumed all the same."""

import dask.config
import numpy as np
import pytest
from support import noisy, uniform, wave

import dtl_dist as dtl
from dtl_dist.errors import InputError
from dtl_dist.runtime import plan
from dtl_dist.runtime.exchange import deliver
from dtl_dist.runtime.job import JobContext
from dtl_dist.runtime.runner import Runner
from dtl_dist.stages.choosing.chooser import Chooser
from dtl_dist.stages.choosing.tuning import Ladder
from dtl_dist.stages.fitting import halo
from dtl_dist.stages.job import on_mesh
from dtl_dist.store.held import HeldSpace
from dtl_dist.store.location import Location
from dtl_dist.store.transaction import Transaction
from dtl_dist.store.workspace import FolderSpace

X, Y = noisy(3000)
QUERIES = uniform(500, 2, 1)


def fit(store, **options):
    return dtl.DTLRegressor(lam=5, tile_size=500, store=store, **options).fit(X, Y).predict(QUERIES)


@pytest.fixture(scope="module")
def expected():
    return fit(None)


@pytest.fixture
def written(monkeypatch):
    keys, write = [], FolderSpace._write
    monkeypatch.setattr(FolderSpace, "_write", lambda space, key, blocks: (keys.append(key), write(space, key, blocks)))
    return keys


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_a_short_job_writes_only_who_it_is(tmp_path, expected, written):
    assert np.array_equal(fit(tmp_path / "model"), expected) and written == ["identity", "held"]


@pytest.mark.parametrize("reason", ["old", "large", "larger than planned"])
def test_other_jobs_write_their_work(reason, tmp_path, expected, written, monkeypatch):
    if reason == "large":
        monkeypatch.setattr(plan, "_WITHOUT_FILES", 1e-6)
    if reason == "larger than planned":
        monkeypatch.setattr(plan.Plan, "room_for_work", lambda *_: 100_000)
    with dask.config.set({"dtl.checkpoint-seconds": 0 if reason == "old" else 60}):
        assert np.array_equal(fit(tmp_path / "model"), expected)
    assert "level0/psi/0" in written


@pytest.mark.parametrize("puts", [2, 4, 9, 20, 45, 80, 130])
def test_a_spill_at_any_moment_changes_no_bit(puts, tmp_path, expected, written, monkeypatch):
    holds, calls = HeldSpace._holds, []

    def ageing(space, *arguments):
        calls.append(None)
        if len(calls) == puts:
            space._deadline = 0
        return holds(space, *arguments)

    monkeypatch.setattr(HeldSpace, "_holds", ageing)
    assert np.array_equal(fit(tmp_path / "model"), expected) and len(written) > 3


@pytest.mark.parametrize("stage", ["stitch", "prepare_fit", "attach_values"])
def test_an_interruption_keeps_the_work(stage, tmp_path, expected, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(on_mesh, stage, interrupt)
        fit(tmp_path / "model")
    monkeypatch.setattr("dtl_dist.stages.meshing.partition._scatter", None)
    assert np.array_equal(fit(tmp_path / "model", resume=True), expected)


def test_parts_are_merged_after_a_spill_in_the_middle_of_an_exchange(tmp_path):
    with Transaction(Location.of(tmp_path / "store"), False) as transaction:
        space = HeldSpace(transaction, 60, room=20 * 40 * 8)
        sent = [
            space.put_parts(f"sent/{w}", {r: {"rows": np.array([100 * w + r])} for r in range(40)}) for w in range(40)
        ]
        parts = deliver(JobContext(Runner(n_jobs=1), space), "sent", sent, 40)
        assert len(parts[7]) < 5 and space.collect(parts[7])["rows"].tolist() == list(range(7, 4000, 100))


def test_a_spill_that_is_cut_short_is_not_resumed(tmp_path, expected, written, monkeypatch):
    write = FolderSpace._write

    def full_disk(space, key, blocks):
        if key.startswith("level0/problem") and any(each.startswith("done") for each in written):
            raise OSError(28, "No space left on device")
        write(space, key, blocks)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(on_mesh, "attach_values", interrupt)
        patch.setattr(FolderSpace, "_write", full_disk)
        fit(tmp_path / "model")
    assert np.array_equal(fit(tmp_path / "model", resume=True), expected)


def test_bad_input_leaves_nothing(tmp_path, written):
    with pytest.raises(InputError, match="repeat"):
        dtl.DTLRegressor(duplicates="error", store=tmp_path / "model").fit(np.vstack([X, X[:1]]), np.r_[Y, 0])
    assert not list(tmp_path.iterdir()) and written == ["identity", "held"]


def test_smoothing_that_gains_next_to_nothing_is_left_out(monkeypatch):
    y = wave(X) + 0.003 * np.random.default_rng(0).standard_normal(len(X))
    assert dtl.DTLRegressor().fit(X, y).lam_ > 0
    monkeypatch.setattr(Ladder, "worth_fitting", 1e6)
    monkeypatch.setattr(Chooser, "_noise", 0)
    assert dtl.DTLRegressor().fit(X, y).lam_ == 0


def test_a_fit_that_chooses_to_interpolate_builds_no_halo(monkeypatch):
    monkeypatch.setattr(halo, "_share_border", None)
    rough = np.sin(40 * X).sum(axis=1)
    assert dtl.DTLRegressor(tile_size=500).fit(X, rough).lam_ == 0
