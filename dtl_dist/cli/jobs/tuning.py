"""The times and counts by which a submitted job is steered and followed."""


class Steering:
    # Between looks for a cancel, each with a report of progress. On a disk they cost nothing.
    local_beat_seconds = 0.5
    remote_beat_seconds = 2.0  # a bucket bills each request
    # That a stopped process gets to cancel its tasks and free its locks. It needs a second, unless it is inside GDAL.
    grace_seconds = 8.0
    # Attempts in a row that may get no further than earlier ones. Two may be bad luck, as in a rolling restart.
    most_fruitless = 3
    # After each process that could not even begin. They span an outage of the storage, or a mount that drops out.
    pauses_seconds = (1, 2, 4, 8, 15, 30, 60)
    # That a process gets to touch its lock after it has stalled, as it does in a library that holds Python's own lock.
    recovery_seconds = 2.0
    # That a submitter waits for a cluster's first worker: an adaptive one starts it in seconds, and a queue in hours.
    first_worker_seconds = 20
    # Jobs that one worker steers at once. Each has a process of some 250 MB, which Dask does not count.
    jobs_a_worker = 4
    # Of the SLURM job that steers: it holds the scheduler too, and draws the pictures.
    slurm_bytes = 4 << 30


class Following:
    # Between two readings of a job's folder, by one who waits for the job: too short to notice.
    local_poll_seconds = 0.1
    remote_poll_seconds = 1.0  # a reading is about ten requests
    # That a waiter bears with a storage that does not answer, as after its laptop has slept.
    outage_seconds = 600
    # That a cancel waits to see the job stop: a beat and the grace, and SLURM's answer.
    cancel_seconds = 30
