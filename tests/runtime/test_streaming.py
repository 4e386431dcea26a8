"""A level that does not fit in memory is streamed through the workspace, and keeps its bits."""

import dask.config
import numpy as np
import pytest
import shapely
from support import by_site, noisy, uniform

import dtl_dist as dtl
from dtl_dist.runtime import plan
from dtl_dist.runtime.runner import Memory
from dtl_dist.stages.fitting import streamed
from dtl_dist.stages.fitting.resident import ResidentLoop
from dtl_dist.store.workspace import FolderSpace

X, Y = noisy(12_000)  # in 8 tiles, the far corners are more than a halo apart
OPTIONS = {"lam": 300, "tile_size": 1700}


@pytest.fixture(scope="module")
def expected():
    return dtl.DTLRegressor(lam=300).fit(X, Y)


@pytest.fixture
def legs(monkeypatch):
    """Leaves no room for a level, and lists the tiles that are then streamed in this process."""
    taken, take_leg = [], streamed._take_leg
    monkeypatch.setattr(plan, "_RESIDENT", 1e-12)

    def counted(tile, *arguments):
        taken.append(tile)
        return take_leg(tile, *arguments)

    monkeypatch.setattr(streamed, "_take_leg", counted)
    return taken


def assert_same(model, expected):
    assert np.array_equal(by_site(model), by_site(expected)) and model.n_iter_ == expected.n_iter_
    for name in ("loss", "penalty", "step"):
        np.testing.assert_allclose(model.history_[name], expected.history_[name], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("stored", [False, True])
def test_a_stiff_fit(stored, expected, legs, tmp_path):
    assert_same(dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model" if stored else None).fit(X, Y), expected)
    assert len(legs) > 8 * expected.n_iter_ / 10


@pytest.mark.slow
def test_lines_hold_their_heights_through_every_leg(request):
    points, values = noisy(2500)
    lines = [shapely.force_3d(shapely.box(0.2, 0.2, 0.7, 0.4), 3), shapely.LineString([[0, 0.7], [1, 0.6]])]
    resident = dtl.DTLRegressor(lam=50).fit(points, values, breaklines=lines)
    legs = request.getfixturevalue("legs")
    assert_same(dtl.DTLRegressor(lam=50, tile_size=500).fit(points, values, breaklines=lines), resident)
    assert legs


@pytest.mark.slow
@pytest.mark.parametrize(
    ("p", "options"),
    [(1, {}), (2, {"loss": "absolute"}), (2, {"curvature": "paper"}), (2, {"max_iter": 7}), (3, {"max_iter": 23})],
)
def test_other_fits(p, options, request):
    points, values = noisy(2500, p)
    values = np.column_stack([values, np.where(points[:, 0] < 0.3, np.nan, -values)])
    options = {"lam": 5, "max_iter": 40} | options
    resident = dtl.DTLRegressor(**options).fit(points, values)
    legs = request.getfixturevalue("legs")
    assert_same(dtl.DTLRegressor(**options, tile_size=500).fit(points, values), resident)
    assert legs


@pytest.mark.slow
def test_a_task_that_runs_twice_after_its_input_is_gone(expected, legs, tmp_path, monkeypatch):
    once = streamed._take_leg
    monkeypatch.setattr(streamed, "_take_leg", lambda *arguments: [once(*arguments), once(*arguments)][1])
    assert_same(dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model").fit(X, Y), expected)


@pytest.mark.slow
def test_the_disk_holds_one_state_of_each_tile(legs, tmp_path, monkeypatch):
    counts, put = [], FolderSpace.put

    def counting(space, key, **arrays):
        put(space, key, **arrays)
        counts.append(len(list(tmp_path.glob("model/.dtl-work/space/checkpoints/fit/0/*/state/*"))))

    monkeypatch.setattr(FolderSpace, "put", counting)
    dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model", n_jobs=1).fit(X, Y)
    assert max(counts) == 8 + 1


@pytest.mark.slow
@pytest.mark.parametrize("then", ["streamed", "resident"])
def test_resuming_within_a_leg(then, expected, legs, tmp_path, monkeypatch):
    model = dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model", n_jobs=1)
    take_leg, finest = streamed._take_leg, []

    def interrupted(tile, work, descent, *arguments):
        finest.extend([tile] if descent.tiles.name == "level0" else [])
        if len(finest) == 2 * 8 + 5:
            raise KeyboardInterrupt
        return take_leg(tile, work, descent, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(streamed, "_take_leg", interrupted)
        model.fit(X, Y)
    legs.clear()
    if then == "resident":
        monkeypatch.setattr(plan, "_RESIDENT", 0.6)
    assert_same(model.set_params(resume=True).fit(X, Y), expected)
    assert len(legs) == (8 * (expected.n_iter_ // 10 - 2) if then == "streamed" else 0)


@pytest.mark.slow
def test_a_resident_checkpoint_goes_on_streamed(expected, tmp_path, monkeypatch, request):
    model = dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model")
    block = ResidentLoop.block

    def interrupted(loop, legs):
        if loop.level.sites == len(X) and legs[0].steps[0] == loop.descent.schedule.at(21):
            raise KeyboardInterrupt
        return block(loop, legs)

    with (
        monkeypatch.context() as patch,
        dask.config.set({"dtl.checkpoint-seconds": 0}),
        pytest.raises(KeyboardInterrupt),
    ):
        patch.setattr(ResidentLoop, "block", interrupted)
        model.fit(X, Y)
    legs = request.getfixturevalue("legs")
    assert_same(model.set_params(resume=True).fit(X, Y), expected)
    assert legs


@pytest.mark.slow
def test_workers_hold_nothing_between_legs(client, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(plan, "_RESIDENT", 1e-12)
    held, block = [], streamed.StreamedLoop.block

    def watched(loop, legs):
        outcomes = block(loop, legs)
        held.append(sum(client.nbytes().values()))
        return outcomes

    monkeypatch.setattr(streamed.StreamedLoop, "block", watched)
    model = dtl.DTLRegressor(**OPTIONS, store=tmp_path / "model", client=client).fit(X, Y)
    assert_same(model, expected)
    assert max(held) < len(X) and np.array_equal(model.predict(uniform(50)), expected.predict(uniform(50)))


@pytest.mark.slow
@pytest.mark.parametrize("rows", [120_000_000, 10**9])
def test_the_plan_streams_what_two_small_workers_cannot_hold(rows):
    memory = Memory(3 * 10**9, 3 * 10**9, 6 * 10**9)

    def planned(rows):
        tiles = plan.tile_count(rows, plan.choose_tile_size(rows, 2, memory.task))
        return plan.Plan.of(rows, 2, tiles, 1, True, False).within(memory)

    planned(rows).check(memory, np.inf)
    assert planned(rows).resident_bytes < memory.total and "streamed" not in str(planned(10_000_000))
    assert "streamed" in str(planned(rows)) and "GiB of memory across workers" in str(planned(rows))
