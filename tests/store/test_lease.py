"""One writer at a time, also across outages, stalls and containers."""

import json
import os
import time

import pytest
from support import noisy, wait_until, write_table

import dtl_dist as dtl
from dtl_dist.errors import StoreError
from dtl_dist.io.writing import results
from dtl_dist.stages.job import planned
from dtl_dist.store import lease
from dtl_dist.store.location import Location

X, Y = noisy(50)


def edit(file, **changes):
    file.write_text(json.dumps(json.loads(file.read_text()) | changes))


def expire(lock):
    edit(lock, host="elsewhere")
    os.utime(lock, (time.time() - 130,) * 2)


@pytest.mark.parametrize("ahead", [-130, 1000])
def test_a_lock_is_judged_by_one_clock(ahead, tmp_path):
    folder = Location.of(tmp_path)
    first = lease.Lease(folder, folder)
    edit(tmp_path / "1", host="elsewhere", touched=time.time() + ahead)
    with pytest.raises(StoreError, match="being written"):
        lease.Lease(folder, folder)
    expire(tmp_path / "1")
    lease.Lease(folder, folder).release()
    first.release()
    assert not list(tmp_path.iterdir())


def test_the_heartbeat_outlives_an_outage(tmp_path, monkeypatch):
    from botocore.exceptions import EndpointConnectionError

    failures = []

    def fail(*_, **__):
        failures.append(time.time())
        raise EndpointConnectionError(endpoint_url="http://127.0.0.1")

    monkeypatch.setattr(lease, "TOUCH_SECONDS", 0.01)
    held = lease.Lease(Location.of(tmp_path), Location.of(tmp_path))
    with monkeypatch.context() as patch:
        patch.setattr(Location, "write", fail)
        wait_until(lambda: failures, 10)
    wait_until(lambda: json.loads((tmp_path / "1").read_text())["touched"] > failures[0] + 0.05, 10)
    held.release()


def test_a_container_with_the_same_host_name_is_not_taken_for_dead(tmp_path):
    folder = Location.of(tmp_path)
    first = lease.Lease(folder, folder)
    edit(tmp_path / "1", pid=2**22 + 1, process_table="another container's")
    with pytest.raises(StoreError, match="being written"):
        lease.Lease(folder, folder)
    expire(tmp_path / "1")
    lease.Lease(folder, folder).release()
    with pytest.raises(StoreError, match="took over"):
        first.claim.confirm()
    first.release()


def test_a_stalled_fit_leaves_its_successors_model_alone(tmp_path, monkeypatch):
    publish = planned.publish

    def stalled(*arguments):
        monkeypatch.setattr(planned, "publish", publish)
        expire(tmp_path / "model/.dtl-work/lock/1")
        dtl.DTLRegressor(lam=0, store=tmp_path / "model", overwrite=True).fit(X, -Y)
        publish(*arguments)

    monkeypatch.setattr(planned, "publish", stalled)
    with pytest.raises(StoreError, match="took over"):
        dtl.DTLRegressor(lam=0, store=tmp_path / "model").fit(X, Y)
    assert (dtl.load(tmp_path / "model").predict(X) == -Y).all()


def test_a_stalled_table_is_not_published(tmp_path, monkeypatch, fitted, dtl_command):
    write = results.write_csv
    work = Location.of(tmp_path / "out.csv.dtl-work")
    successors = []

    def stalled(*arguments):
        expire(tmp_path / "out.csv.dtl-work/lock/1")
        successors.append(lease.Lease(work / "lock", work))
        return write(*arguments)

    fitted(write_table(tmp_path / "rows.csv", X, Y))
    monkeypatch.setattr(results, "write_csv", stalled)
    message = dtl_command("predict", tmp_path / "model", tmp_path / "rows.csv", tmp_path / "out.csv", status=2).err
    assert "took over" in message and not (tmp_path / "out.csv").exists() and successors[0].claim.is_held()
    successors[0].release()


def test_two_that_come_as_a_lock_is_released(tmp_path, monkeypatch):
    """One still saw the released file, and takes number 2. The other saw none, and takes number 1."""
    folder = Location.of(tmp_path)
    touch, others = lease.Lease._touch, []
    first = lease.Lease(folder, folder)
    read = lease.Holder.read

    def release_first(file):
        monkeypatch.setattr(lease.Holder, "read", read)
        first.release()
        return None

    def let_another_in(self, exclusive=False):
        monkeypatch.setattr(lease.Lease, "_touch", touch)
        others.append(lease.Lease(folder, folder))
        touch(self, exclusive)

    monkeypatch.setattr(lease.Holder, "read", release_first)
    monkeypatch.setattr(lease.Lease, "_touch", let_another_in)
    with pytest.raises(lease.LockedError):
        lease.Lease(folder, folder)
    assert others[0].claim.is_held()
    others[0].release()
