"""What a job is asked to do, and where its PUBs come from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from threading import Event
from typing import Any, Protocol

from qiskit.primitives import PrimitiveResult

from ..exceptions import KrausSeriesError
from ..results.plan import KrausSeriesPlan
from ..results.records import Pub
from .adapters import Adapter, LocalAdapter
from .progress import Progress


class Source(Protocol):
    """Where a job's PUBs come from, as from a ``Planner``."""

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan | None]]: ...

    def plan(self) -> KrausSeriesPlan: ...


@dataclass(frozen=True)
class Finished:
    """The source of a plan that is already whole."""

    whole: KrausSeriesPlan

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan]]:
        yield self.whole.jobs, self.whole

    def plan(self) -> KrausSeriesPlan:
        return self.whole


@dataclass(frozen=True)
class Run:
    """The primitive to run on, the PUBs to run, and the user's options.

    Attributes:
        top_up: Plans more when too few of a Sampler's shots passed the filter.
        insist: True if the user has asked for jobs that may exist already.
        shown: Makes the plan in gates that the user is shown, where ``source`` plans for the
            default Estimator alone.
    """

    adapter: Adapter
    source: Source
    executor: Executor | None
    progress: bool | None
    top_up: Callable[[KrausSeriesPlan, list[Any]], Source] | None = None
    insist: bool = False
    shown: Callable[[], KrausSeriesPlan] | None = None

    @property
    def is_local(self) -> bool:
        """Whether its work can be stopped and repeated at no price."""
        return isinstance(self.adapter, LocalAdapter) or self.executor is not None


class InnerJobs(ABC):
    """Results and failures are kept by the job's index in the plan.

    Attributes:
        plan: The plan whose jobs these are; ``None`` until it is whole.
        planned: Set once waiting longer would give no plan.
        cancelled: Set to stop all work and all waiting.
    """

    def __init__(self, run: Run, results: dict[int, Any]) -> None:
        self.run = run
        self.plan: KrausSeriesPlan | None = None
        self.planned = Event()
        self.cancelled = Event()
        self._results = results
        self._failures: dict[int, Exception] = {}

    @abstractmethod
    def work_off(self, source: Source, first: int, bar: Progress) -> None:
        """Get the result or failure of each of the source's jobs, numbered from ``first`` on."""

    @abstractmethod
    def raise_failures(self) -> None:
        """If a job has failed or was not started, say which, and how to go on."""

    def wait_for_plan(self) -> KrausSeriesPlan:
        self.planned.wait()
        if self.plan is None:
            # A run in stages that ended early; if planning itself failed, it fails again.
            self.plan = self.run.source.plan()
        return self.plan

    def finished(self) -> dict[int, Any]:
        """The results so far."""
        return self._results.copy()

    def results_in_order(self) -> list[PrimitiveResult | None]:
        count = len(self.wait_for_plan().job_ids)
        finished = self.finished()
        return [finished.get(index) for index in range(count)]

    def _describe_failures(self, ids: dict[int, str | None]) -> str:
        names = ", ".join(f"{index} (id {ids[index]})" for index in sorted(self._failures))
        first = self._failures[min(self._failures)]
        return (
            f"Inner job {names} gave no result: {type(first).__name__}: {first}\n"
            "job.retry() runs only what is missing."
        )


def incomplete(reasons: list[str]) -> KrausSeriesError:
    """The error of a run that lacks some results."""
    way_out = (
        "The finished results are in job.inner_results. A closed Batch or Session takes no "
        "jobs: in a new one, call submit(job.plan, job.inner_results)."
    )
    return KrausSeriesError("\n".join([*reasons, way_out]))
