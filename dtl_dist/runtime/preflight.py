"""Checks that the workers can run a job, made before it starts."""

import logging
import uuid
from collections.abc import Callable

from dtl_dist.errors import ClusterError, DeviceError
from dtl_dist.runtime.runner import NO_GPU_WORKER, Result, Runner, logger
from dtl_dist.store.location import Location
from dtl_dist.version import __version__


def on_workers(
    runner: Runner, function: Callable[..., Result], *arguments: object, among: list[str] | None = None
) -> dict[str, Result | Exception]:
    """The answer, or the exception, of each worker that lives to give one."""
    answers = runner.cluster.run(function, *arguments, workers=among or list(runner.workers()), on_error="return")
    alive = runner.workers()
    lost = ("CommClosedError", "ConnectionResetError", "ConnectionRefusedError")
    return {name: answer for name, answer in answers.items() if name in alive and type(answer).__name__ not in lost}


def check_workers(runner: Runner) -> None:
    """Wait for a first worker, and require this version of the package on all."""
    if runner.client is not None:
        runner.staffed()
        check_versions(runner)


def check_versions(runner: Runner) -> None:
    """Require this version of the package on the scheduler, and on the workers that there are."""

    def version() -> str | None:  # local, so that it is sent by value and runs without the package
        try:
            return str(__import__("dtl_dist").__version__)
        except ImportError:
            return None

    for name, found in (on_workers(runner, version) | {"scheduler": runner.cluster.run_on_scheduler(version)}).items():
        if found != __version__:
            who = "the scheduler" if name == "scheduler" else f"the worker {name}"
            has = "does not have dtl-dist installed" if found is None else f"has dtl-dist {found}"
            raise ClusterError(f"{who} {has}; install version {__version__} there, as on this machine")


def _sees(location: Location) -> bool:
    return location.exists()


def check_visible(runner: Runner, location: Location, what: object = None) -> None:
    if runner.client is None:
        return
    for name, answer in on_workers(runner, _sees, location).items():
        if answer is not True:
            reason = "" if answer is False else f" ({type(answer).__name__}: {answer})"
            raise ClusterError(
                f"the worker {name} cannot see {what or location}{reason}; use a path on a file system that "
                "the client and all workers share, or a URL such as s3://"
            )


def check_inputs(runner: Runner, paths: list[str]) -> None:
    """Raise unless the workers see the input files. The first and the last stand for all."""
    for path in dict.fromkeys(paths[:1] + paths[-1:]):
        check_visible(runner, Location(path))


def check_shared(runner: Runner, folder: Location, what: object) -> None:
    """Require that the workers see a file just written to ``folder``: the same path may be another disk."""
    if runner.client is not None:
        probe = folder / f"probe-{uuid.uuid4().hex}"
        probe.write(b"")
        try:
            check_visible(runner, probe, what)
        finally:
            probe.tidy()


def _gpu_memory(runner: Runner) -> list[int]:
    from dtl_dist.numerics.gpu.device import check_device  # which imports the kernels

    if runner.client is None:
        return [check_device()]
    runner = Runner(runner.client, gpu=True)
    answers = on_workers(runner, check_device) if runner.workers() else {}
    if not answers:
        raise DeviceError(NO_GPU_WORKER)
    for name, answer in answers.items():
        if isinstance(answer, Exception):
            raise DeviceError(f"on the GPU worker {name}: {answer}")
    return [answer for answer in answers.values() if not isinstance(answer, Exception)]


def choose_device(runner: Runner, device: str) -> list[int]:
    """Return the free bytes of each GPU to use; none means the CPU."""
    if device == "cpu":
        return []
    try:
        sizes = _gpu_memory(runner)
    except DeviceError as error:
        if device == "gpu":
            raise
        logger.warning("device='auto' chose the CPU, because %s", error)
        return []
    logger.log(logging.WARNING if device == "auto" else logging.INFO, "device=%r chose %d GPU(s)", device, len(sizes))
    return sizes
