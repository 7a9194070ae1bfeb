"""The settings of one run, and the state of its inner jobs wherever they run."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import dataclass
from threading import Event
from typing import Any, Protocol

from qiskit.primitives import PrimitiveResult

from ...exceptions import KrausSeriesError
from ...results.plan import KrausSeriesPlan
from ...results.records import Pub
from .adapters import Adapter, LocalAdapter
from .progress import Progress
from .remote import RemoteJob


class PlanSource(Protocol):
    """What gives a job its PUBs: a ``Planner``, or a plan that is already finished."""

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan | None]]:
        """Yield the jobs of each stage, paired with the whole plan once that is complete."""

    def plan(self) -> KrausSeriesPlan:
        """Return the whole plan."""


@dataclass(frozen=True)
class FinishedPlan:
    """A :class:`PlanSource` for a plan that is already complete."""

    whole: KrausSeriesPlan

    def stages(self) -> Iterator[tuple[list[list[Pub]], KrausSeriesPlan]]:
        yield self.whole.jobs, self.whole

    def plan(self) -> KrausSeriesPlan:
        return self.whole


@dataclass(frozen=True)
class RunSettings:
    """The primitive to run on, the PUBs to run, and the user's options.

    Attributes:
        adapter: The adapter of the wrapped primitive.
        source: What gives the PUBs.
        executor: The user's executor for local work, if any.
        progress: Whether to show a progress bar; ``None`` if the user has not chosen.
        top_up: Plans more shots when too few of a Sampler's passed the ancilla filter.
        insist: Whether the user has asked to send again jobs that may exist already.
        shown: Makes the plan in gates that the user is shown, if ``source`` plans circuits that
            only the default Estimator can run.
    """

    adapter: Adapter
    source: PlanSource
    executor: Executor | None
    progress: bool | None
    top_up: Callable[[KrausSeriesPlan, list[Any]], PlanSource] | None = None
    insist: bool = False
    shown: Callable[[], KrausSeriesPlan] | None = None

    @property
    def is_local(self) -> bool:
        """Whether the run's work can be stopped and repeated free of charge."""
        return isinstance(self.adapter, LocalAdapter) or self.executor is not None


class InnerJobs(ABC):
    """The inner jobs of one run. Their results and failures are kept by their index in the plan.

    Attributes:
        plan: The plan whose jobs these are; ``None`` until it is complete.
        planned: Set once the plan is complete, or the run has ended without one.
        cancelled: Set to stop all work and all waiting.
    """

    def __init__(self, run: RunSettings, results: dict[int, Any]) -> None:
        self.run = run
        self.plan: KrausSeriesPlan | None = None
        self.planned = Event()
        self.cancelled = Event()
        self._results = results
        self._failures: dict[int, Exception] = {}

    @abstractmethod
    def collect(self, source: PlanSource, first: int, bar: Progress) -> None:
        """Get the result or failure of each of the source's jobs, numbered from ``first`` on."""

    @abstractmethod
    def raise_failures(self) -> None:
        """If a job has failed or was not started, say which, and how to go on."""

    def are_queued(self) -> bool:
        """Return whether all jobs wait in a service's queue."""
        return False

    def cancel_unfinished(self) -> None:  # noqa: B027
        """Cancel the jobs that a service holds. Local work stops when ``cancelled`` is set."""

    def hand_over(self, has_ended: bool) -> dict[int, RemoteJob]:
        """Return the submitted jobs for which a retry need only wait, by index."""
        return {}

    def describe_unsent(self) -> str | None:
        """Say where submission stopped and which jobs were sent, or return ``None`` if all were."""
        return None

    def wait_for_plan(self) -> KrausSeriesPlan:
        """Block until planning has ended, and return the plan."""
        self.planned.wait()
        if self.plan is None:
            # The run ended before its last stage. If planning itself failed, it fails again here.
            self.plan = self.run.source.plan()
        return self.plan

    def finished(self) -> dict[int, Any]:
        """Return the results so far, by the job's index."""
        return self._results.copy()

    def results_in_order(self) -> list[PrimitiveResult | None]:
        """Return each job's result, with ``None`` for a job that has not given one."""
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


def incomplete_run_error(reasons: list[str]) -> KrausSeriesError:
    """Return the error for a run that lacks some results, with the way to resume it."""
    way_out = (
        "The finished results are in job.inner_results. A closed Batch or Session takes no "
        "jobs: in a new one, call submit(job.plan, job.inner_results)."
    )
    return KrausSeriesError("\n".join([*reasons, way_out]))
