"""The one way in which a fit reads its input, which keeps count of the passes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypeVar

from dask.task_spec import Task

from dtl_dist.io.source import Source
from dtl_dist.runtime.progress import progress
from dtl_dist.runtime.runner import Graph, Runner, unique

Result = TypeVar("Result")


@dataclass(frozen=True)
class Reader:
    """Makes passes over a source. Rows in this process's memory are read here, and never pass through a scheduler."""

    runner: Runner
    passes: list[str] = field(default_factory=list)  # what each was for, so far

    def _begin(self, purpose: str, source: Source) -> Runner:
        self.passes.append(purpose)
        return self.runner.here() if source.in_memory else self.runner

    def map(self, purpose: str, source: Source, function: Callable[..., Result], *shared: object) -> list[Result]:
        """Run ``function(index, part, *shared)`` for each part."""
        return self._begin(purpose, source).map_with_large(purpose, function, source.parts, *shared, graph=source.graph)

    def waves(
        self, purpose: str, source: Source, size: int, function: Callable[..., Result], *shared: object
    ) -> Iterator[list[Result]]:
        """Do as ``map`` does for so many parts at a time, so that the client never holds the results of all."""
        runner = self._begin(purpose, source)
        with progress(purpose, len(source.parts)) as advance:
            for parts in (source.parts[start : start + size] for start in range(0, len(source.parts), size)):
                yield runner.map_with_large(None, function, parts, *shared, graph=source.graph)
                advance(len(parts))

    def reduce(
        self, purpose: str, source: Source, function: Callable[..., object], combine: Callable[..., Result],
        *shared: object, show: bool = True,
    ) -> Result:  # fmt: skip
        """Run ``function(part, *shared)`` for each part, and ``combine(*shared, *results)`` on a worker."""
        runner, name = self._begin(purpose, source), unique(purpose)
        tasks: Graph = {(name, i): Task((name, i), function, part, *shared) for i, part in enumerate(source.parts)}
        results = runner.persist(source.graph | tasks, list(tasks), purpose if show else None) if tasks else []
        try:
            return runner.compute({name: Task(name, combine, *shared, *results)}, [name])[0]
        finally:
            runner.release(results)
