"""A job's folder, and the process that keeps it. No cluster is needed: a job steered by hand runs on threads."""

import json
import os
import shutil
import subprocess
import threading
import time
import uuid
from contextlib import nullcontext
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from submitted import steering_processes
from support import DTL, ROOT, wait_until

import dtl_dist as dtl
from dtl_dist.cli.jobs import launch
from dtl_dist.cli.jobs.folder import AttemptRecord, JobFolder, Order, Submission, timestamp
from dtl_dist.cli.jobs.journal import Journal
from dtl_dist.cli.jobs.launch import Launch, supervise
from dtl_dist.cli.jobs.tuning import Steering
from dtl_dist.cli.pipeline import Pipeline
from dtl_dist.store.lease import Holder, Lease
from dtl_dist.store.location import Location

FIXTURE = ROOT / "tests" / "fixtures" / "job_format_1"


def submitted(folder, version=dtl.__version__):
    steps = Pipeline.read({"sample": {"dataset": "plane", "rows": 50, "output": folder / "rows.parquet"}}).steps
    submission = Submission(JobFolder.of("job", steps, None), 1, uuid.uuid4().hex)
    submission.create(Order(version, timestamp(), steps, {}))
    return submission, dtl.Job(submission.job.location.url)


def age(path, seconds):
    os.utime(path, (time.time() - seconds,) * 2)


def test_a_folder_of_format_1(dtl_command):
    job = dtl.Job(FIXTURE)
    assert job.status() == json.loads(FIXTURE.with_suffix(".json").read_text()) | {"job": str(FIXTURE)}
    assert job.logs().count(" submitted\n") == 2
    assert "warning    " in dtl_command("status", FIXTURE).out


def test_a_newer_or_damaged_folder(tmp_path, dtl_command):
    shutil.copytree(FIXTURE, tmp_path / "job")
    order = tmp_path / "job" / "submission-2" / "pipeline.json"
    order.write_text(json.dumps(json.loads(order.read_text()) | {"format": 2}))
    assert "newer dtl-dist" in dtl_command("status", tmp_path / "job", status=2).err
    order.write_text("{")
    assert "is damaged" in dtl_command("status", tmp_path / "job", status=2).err


@pytest.mark.parametrize("command", ["status", "logs", "cancel"])
def test_what_is_no_job(command, tmp_path, dtl_command):
    (tmp_path / "job.yaml").touch()
    assert "does not exist" in dtl_command(command, tmp_path / "absent", status=2).err
    for path in (tmp_path, tmp_path / "job.yaml"):
        assert "`dtl submit` printed" in dtl_command(command, path, status=2).err
    assert os.listdir(tmp_path) == ["job.yaml"]


def test_a_job_on_another_host_runs_and_waits_and_is_lost(tmp_path):
    submission, job = submitted(tmp_path)
    far = replace(Holder.of_this_process(), host="far")
    lock, scheduler = submission.job.lock / "1", submission.witness_file("scheduler")
    far.write(lock)
    far.write(scheduler)
    submission.write_attempt(1, AttemptRecord("far"))
    assert job.status()["state"] == "running"
    with pytest.raises(TimeoutError, match="still running"):
        job.wait(0.2)
    age(lock.url, 130)
    assert job.status()["state"] == "waiting"
    age(scheduler.url, 130)
    assert job.wait(0)["state"] == "lost"


def test_only_one_of_two_submitters_gets_the_number(tmp_path):
    submitted(tmp_path)
    with pytest.raises(FileExistsError):
        submitted(tmp_path)


@given(st.lists(st.lists(st.integers(0, 6), max_size=3), min_size=1, max_size=6))
def test_attempts_are_fruitless_unless_they_get_further(tmp_path_factory, attempts):
    submission, _ = submitted(tmp_path_factory.mktemp("job"))
    for counts in attempts:
        journal = Journal(submission, None)
        journal.reach_step(0)
        with pytest.raises(KeyboardInterrupt), journal.progress("fit", 100) as advance:
            for count in counts:
                advance(count)
            raise KeyboardInterrupt
        journal.save()
    reached = list(map(sum, attempts))
    best = reached.index(max(reached)) if max(reached) else -1
    assert submission.last_attempt()[1].fruitless == len(attempts) - 1 - best


@pytest.mark.slow
def test_a_second_steerer_waits_for_the_first(tmp_path):
    submission, job = submitted(tmp_path)
    lease = Lease(submission.job.lock, submission.job.location)
    second = threading.Thread(target=supervise, args=(Launch(submission, nullcontext),))
    second.start()
    second.join(8)
    assert not submission.attempts()
    lease.release()
    second.join(100)
    assert job.status()["state"] == "done" and (tmp_path / "rows.parquet").exists()


@pytest.mark.slow
def test_a_successor_replaces_a_file_that_has_no_stamp_yet(tmp_path):
    submission, job = submitted(tmp_path)
    output = tmp_path / "rows.parquet"
    submission.write_attempt(1, AttemptRecord(claimed=[str(output)]))
    output.write_text("written, and then its writer died")
    supervise(Launch(submission, nullcontext))
    assert job.status()["state"] == "done" and output.read_bytes().startswith(b"PAR1")


@pytest.mark.slow
def test_a_file_that_appeared_meanwhile_is_kept(tmp_path):
    submission, job = submitted(tmp_path)
    (tmp_path / "rows.parquet").write_text("someone else's")
    supervise(Launch(submission, nullcontext))
    assert job.status()["state"] == "failed" and (tmp_path / "rows.parquet").read_text() == "someone else's"


@pytest.mark.slow
def test_a_worker_of_another_version_that_joined_later(tmp_path):
    submission, job = submitted(tmp_path, "0.0.1")
    supervise(Launch(submission, nullcontext))
    assert "the job is for 0.0.1" in job.status()["error"]


def test_a_process_that_cannot_start(tmp_path, monkeypatch):
    monkeypatch.setattr(launch, "_STEERING", "absent")
    monkeypatch.setattr(Steering, "pauses_seconds", (0, 0))
    submission, job = submitted(tmp_path)
    supervise(Launch(submission, nullcontext))
    assert job.status()["state"] == "failed" and "No module named absent" in job.status()["error"]


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["back", "replaced"])
def test_a_folder_that_goes_away(fate, tmp_path, monkeypatch):
    monkeypatch.setattr(Steering, "pauses_seconds", (1, 1, 1))
    submission, job = submitted(tmp_path)
    turn = Location(str(tmp_path / ".rows.parquet.dtl-turn"))
    lease = Lease(turn, turn)
    steering = threading.Thread(target=supervise, args=(Launch(submission, nullcontext),))
    steering.start()
    wait_until(lambda: "waiting for" in job.logs())
    (first,) = steering_processes()
    os.rename(job.url, tmp_path / "away")
    wait_until(lambda: not first.is_running())
    lease.release()
    if fate == "back":
        os.rename(tmp_path / "away", job.url)
    else:
        submitted(tmp_path)
    steering.join(100)
    assert not steering.is_alive()
    assert (job.status()["state"], job.status()["attempts"]) == (("done", 2) if fate == "back" else ("waiting", 0))


def test_a_scheduler_that_lives_but_has_stopped_touching_the_folder(tmp_path):
    submission, job = submitted(tmp_path)
    Holder.of_this_process().write(submission.witness_file("scheduler"))
    assert job.status()["state"] == "waiting"
    age(submission.witness_file("scheduler").url, 130)
    assert job.status()["state"] == "lost"


def test_a_finished_step_is_fruit(tmp_path):
    submission, _ = submitted(tmp_path)
    for step, fruitless in ((0, 1), (1, 0), (1, 1), (2, 0)):
        journal = Journal(submission, None)
        journal.reach_step(step)
        journal.save()
        assert submission.last_attempt()[1].fruitless == fruitless


def test_a_reader_that_has_left_is_no_error_to_print():
    read, write = os.pipe()
    os.close(read)
    done = subprocess.run([*DTL, "logs", FIXTURE], stdout=write, stderr=subprocess.PIPE)
    os.close(write)
    assert (done.returncode, done.stderr) == (1, b"")
