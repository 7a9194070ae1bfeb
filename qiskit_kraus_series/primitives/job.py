"""The job that stands for all the inner jobs of one run."""

from __future__ import annotations

import contextvars
import os
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ..exceptions import KrausSeriesError
from .plan import KrausSeriesPlan
from .recipes import Shortfall
from .runner import Runner

TopUp = Callable[[KrausSeriesPlan, list[Any]], KrausSeriesPlan]
"""Extends a Sampler's plan when too few of its shots passed the filter."""


class KrausSeriesJob(BasePrimitiveJob):
    """A run in progress, returned by ``run`` and ``submit``. It never resubmits work by itself."""

    def __init__(
        self,
        runner: Runner,
        make_plan: Callable[[], KrausSeriesPlan],
        results: list[Any] | None = None,
        top_up: TopUp | None = None,
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._runner, self._top_up = runner, top_up
        self._plan: KrausSeriesPlan | None = None
        self._results: list[Any] = list(results or [])
        self._inner: dict[int, Any] = {}
        self._outcome: Future[PrimitiveResult] = Future()
        self._planned, self._submitted, self._cancelled = (threading.Event() for _ in range(3))
        self._lock = threading.Lock()
        # Waiting for a device must not keep alive a process that has saved the job and is done.
        threading.Thread(
            target=contextvars.copy_context().run,
            args=(self._work, make_plan),
            daemon=not runner.traits.local,
        ).start()
        if runner.in_session:
            # A Batch takes no jobs once its with block has ended.
            self._submitted.wait()

    @property
    def plan(self) -> KrausSeriesPlan:
        """The plan being run, with the ids of the jobs submitted so far."""
        self._planned.wait()
        if self._plan is None:
            raise self._outcome.exception() or AssertionError
        return self._plan

    @property
    def inner_results(self) -> list[PrimitiveResult | None]:
        """The result of each job of the plan, or ``None`` where it has not finished or failed."""
        return (self._results + [None] * len(self.plan.job_ids))[: len(self.plan.job_ids)]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Wait until every inner job has an id, then save the plan to finish it elsewhere."""
        self._submitted.wait()
        self.plan.save(path)

    def retry(self) -> KrausSeriesJob:
        """A new job that runs only the inner jobs that failed or were cancelled."""
        if not self.in_final_state():
            raise KrausSeriesError("The job is still running. Wait for result(), or cancel it.")
        results, plan = self.inner_results, self.plan
        for index, job in self._inner.items():
            # Only fetching the result may have failed, and then it is already paid for.
            if results[index] is None and not (self.cancelled() and not job.done()):
                with suppress(Exception):
                    results[index] = job.result()
        return KrausSeriesJob(self._runner, lambda: plan, results, self._top_up)

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the inner jobs, for at most ``timeout`` seconds, and recombine their results."""
        return self._outcome.result(timeout)

    def status(self) -> JobStatus:
        """The status of the run as a whole."""
        if not self._outcome.done():
            return JobStatus.RUNNING
        if self._cancelled.is_set():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._outcome.exception() else JobStatus.DONE

    def done(self) -> bool:
        """Whether the result is ready."""
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        """Whether the run is being planned or is waiting for inner jobs."""
        return self.status() is JobStatus.RUNNING

    def cancelled(self) -> bool:
        """Whether the run was cancelled."""
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Whether the run is done, has failed or was cancelled."""
        return self._outcome.done()

    def cancel(self) -> bool:
        """Cancel every unfinished inner job and submit no more. False if the run had ended."""
        with self._lock:
            if self._outcome.done():
                return False
            self._cancelled.set()
            self._outcome.set_exception(
                KrausSeriesError("The job was cancelled. retry() resumes it.")
            )
            unfinished = [job for index, job in self._inner.items() if self._results[index] is None]
        for job in unfinished:
            _cancel(job)
        return True

    def _work(self, make_plan: Callable[[], KrausSeriesPlan]) -> None:
        try:
            self._plan = plan = make_plan()
            self._planned.set()
            while True:
                self._run_missing(plan)
                try:
                    self._finish(self._outcome.set_result, plan.reconstruct(self._results))
                    return
                except Shortfall:
                    if self._top_up is None:
                        raise
                    self._plan = plan = self._top_up(plan, self._results)
        except BaseException as error:
            self._finish(self._outcome.set_exception, error)
        finally:
            self._planned.set()
            self._submitted.set()

    def _finish(self, setter: Callable[[Any], None], value: Any) -> None:
        with self._lock:
            if not self._outcome.done():
                setter(value)

    def _run_missing(self, plan: KrausSeriesPlan) -> None:
        self._results += [None] * (len(plan.job_ids) - len(self._results))
        missing = [index for index, result in enumerate(self._results) if result is None]
        failures: dict[int, Exception] = {}
        with self._runner.progress_bar(len(missing)) as bar:

            def collect(index: int) -> None:
                try:
                    self._results[index] = self._inner[index].result()
                except Exception as error:
                    failures[index] = error
                bar.update()

            waiting = []
            for index in missing:
                if self._cancelled.is_set():
                    break
                try:
                    self._submit(plan, index)
                except Exception as error:
                    failures[index] = error
                    break
                waiting.append(index)
                if self._runner.one_at_a_time:
                    collect(waiting.pop())
            self._submitted.set()
            for index in waiting:
                collect(index)
        if failures:
            names = ", ".join(
                f"{n} (id {plan.job_ids[n] or 'none: not accepted'})" for n in failures
            )
            cause = next(iter(failures.values()))
            raise KrausSeriesError(
                f"Inner job {names} of {len(self._results)} failed: {type(cause).__name__}: "
                f"{cause}\nThe finished results are in job.inner_results, and job.retry() runs "
                "only the rest."
            ) from cause

    def _submit(self, plan: KrausSeriesPlan, index: int) -> None:
        plan.job_ids[index] = None
        job = self._runner.submit(plan, index)
        plan.job_ids[index] = job.job_id() if hasattr(job, "job_id") else f"local-{index}"
        with self._lock:
            self._inner[index] = job
        if self._cancelled.is_set():
            _cancel(job)


def _cancel(job: Any) -> None:
    # Runtime refuses to cancel a job that has just ended, which must not spare the others.
    with suppress(Exception):
        job.cancel()
