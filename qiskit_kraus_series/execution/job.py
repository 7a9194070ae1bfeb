"""The job that stands for all the inner jobs of one run."""

from __future__ import annotations

import contextvars
import os
import tempfile
import threading
import uuid
from collections.abc import Callable
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ..exceptions import KrausSeriesError
from ..results.plan import KrausSeriesPlan
from ..results.reconstruction import lacks_shots
from .adapters.base import describe_primitive
from .inner_jobs import Finished, Run
from .local import SimulatedJobs, give_local_ids
from .progress import Progress
from .remote import RemoteJob
from .submission import SubmittedJobs, warn_user


class KrausSeriesJob(BasePrimitiveJob):
    """A run in progress, returned by ``run`` and ``submit``. It never resubmits work by itself."""

    def __init__(
        self, run: Run, results: dict[int, Any], alive: dict[int, RemoteJob] | None = None
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._run = run
        self._shown: KrausSeriesPlan | None = None
        self._retried: KrausSeriesJob | None = None
        self._outcome: Future[PrimitiveResult] = Future()
        self._outcome_lock = threading.Lock()
        self._inner: SimulatedJobs | SubmittedJobs
        if run.is_local:
            self._inner = SimulatedJobs(run, results)
            self._start_thread()
        else:
            self._inner = SubmittedJobs(run, results, alive or {})
            # Before run returns: a script may end next, or close its Batch, or change options.
            self._submit_and_start(self._inner)

    def __repr__(self) -> str:
        # It asks no service, and waits for nothing.
        state = self.status().name if self._outcome.done() else JobStatus.RUNNING.name
        primitive = describe_primitive(getattr(self._run.adapter, "primitive", None))
        finished = len(self._inner.finished())
        return (
            f"KrausSeriesJob({self.job_id()!r}, {state}, {primitive}, "
            f"{finished} inner job(s) finished)"
        )

    @property
    def plan(self) -> KrausSeriesPlan:
        """The plan being run, with the ids of the jobs submitted so far.

        On the default Estimator it is in gates, as from :meth:`.KrausSeriesEstimator.plan`, unless
        the system is too large for that. It also takes :attr:`inner_results`, which are those of
        the fewer circuits that were simulated.
        """
        if self._run.shown is None:
            return self._inner.wait_for_plan()
        if self._shown is None:
            self._shown = _standing_for(self._inner.wait_for_plan(), self._run.shown)
        return self._shown

    @property
    def inner_results(self) -> list[PrimitiveResult | None]:
        """The result of each inner job, or ``None`` where it has not finished or has failed."""
        return self._inner.results_in_order()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the plan with the ids of its inner jobs, to finish it elsewhere.

        It warns if some of them were not submitted.
        """
        shown = self.plan
        try:
            shown.save(path)
        except KrausSeriesError:
            if shown._simulated is None:
                raise
            # Gates may pass the size of a file where dense factors do not.
            shown._simulated.save(path)
        self._warn_of_unsent("is saved, but not fully submitted")

    def retry(self) -> KrausSeriesJob:
        """A new job that runs only the inner jobs that failed or were cancelled.

        Those that only could not be reached are waited for again, and not paid for twice. Those
        that were not submitted are sent, even while the others run; one whose reply was lost is
        looked for first, and is not sent if that cannot be done.
        """
        inner = self._inner
        if self._retried is not None and not self._run.is_local:
            # What the first retry sent must not be paid for again.
            later = self._retried
            is_whole = not later._has_unsent and (later.running() or later.done())
            return later if is_whole else later.retry()
        has_ended = self.in_final_state()
        if not has_ended and not self._has_unsent:
            raise KrausSeriesError("The job is still running. Wait for result(), or cancel it.")
        alive = inner.hand_over(has_ended) if isinstance(inner, SubmittedJobs) else {}
        run = replace(self._run, insist=False)
        # A simulation in stages does not hold its circuits, and plans them again.
        if inner.plan is not None and (not run.is_local or inner.plan._holds_jobs):
            run = replace(run, source=Finished(inner.plan))
        self._retried = KrausSeriesJob(run, inner.finished(), alive)
        return self._retried

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the inner jobs, for at most ``timeout`` seconds, and recombine their results.

        An interrupt stops a simulation. Jobs on a device go on.
        """
        try:
            return self._outcome.result(timeout)
        except KeyboardInterrupt as interrupt:
            self._explain(interrupt, save=False)
            raise

    def status(self) -> JobStatus:
        """The status of the run as a whole: queued while all its inner jobs are."""
        if not self._outcome.done():
            is_queued = isinstance(self._inner, SubmittedJobs) and self._inner.are_queued()
            return JobStatus.QUEUED if is_queued else JobStatus.RUNNING
        if self._inner.cancelled.is_set():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._outcome.exception() else JobStatus.DONE

    def done(self) -> bool:
        """Whether the result is ready."""
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        """Whether the run is being planned or is waiting for inner jobs."""
        return not self._outcome.done()

    def cancelled(self) -> bool:
        """Whether the run was cancelled."""
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Whether the run is done, has failed or was cancelled."""
        return self._outcome.done()

    def cancel(self) -> bool:
        """Cancel every unfinished inner job and submit no more. False if the run had ended."""
        with self._outcome_lock:
            has_ended = self._outcome.done()
            if not has_ended:
                self._inner.cancelled.set()
                self._outcome.set_exception(
                    KrausSeriesError("The job was cancelled. retry() resumes it.")
                )
        if isinstance(self._inner, SubmittedJobs):
            self._inner.cancel_unfinished()
        return not has_ended

    @property
    def _has_unsent(self) -> bool:
        return isinstance(self._inner, SubmittedJobs) and self._inner.stop is not None

    def _submit_and_start(self, inner: SubmittedJobs) -> None:
        try:
            plan = self._run.source.plan()
        except Exception as error:
            warn_user(f"Nothing was submitted: {error}")
            self._finish(self._outcome.set_exception, error)
            return
        self._run.adapter.check_run(plan)
        try:
            inner.submit(plan)
            self._start_thread()
            self._warn_of_unsent("is not fully submitted")
        except (KeyboardInterrupt, Warning) as error:
            # The caller never gets this job. A warning is raised where warnings are errors.
            self._explain(error, save=True)
            raise

    def _start_thread(self) -> None:
        # Waiting for a device must not keep alive a process that has saved the job and is done.
        is_daemon = not self._run.is_local
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._work,), daemon=is_daemon).start()

    def _work(self) -> None:
        try:
            result = self._run_rounds()
        except BaseException as error:
            self._finish(self._outcome.set_exception, error)
        else:
            self._finish(self._outcome.set_result, result)

    def _run_rounds(self) -> PrimitiveResult | None:
        """Run the plan, and more for as long as a Sampler lacks shots. ``None`` if cancelled."""
        inner = self._inner
        source = self._run.source
        first_job = 0
        while True:
            with Progress(self._run.progress) as bar:
                inner.work_off(source, first_job, bar)
            if inner.cancelled.is_set():
                return None
            inner.raise_failures()
            plan = inner.wait_for_plan()
            results = inner.results_in_order()
            if self._run.top_up is None or not lacks_shots(plan._record, results):
                return plan.reconstruct(results)
            source = self._run.top_up(plan, results)
            first_job = len(results)
            if isinstance(inner, SubmittedJobs):
                inner.submit(source.plan())
                self._warn_of_unsent("needs more shots, which are not fully submitted")

    def _finish(self, setter: Callable[[Any], None], value: Any) -> None:
        """Set the outcome, unless ``cancel`` has."""
        with self._outcome_lock:
            if not self._outcome.done():
                setter(value)
        self._inner.planned.set()

    def _warn_of_unsent(self, state: str) -> None:
        inner = self._inner
        if self._retried is not None:
            self._retried._warn_of_unsent(state)
        elif isinstance(inner, SubmittedJobs) and inner.stop is not None:
            # Python shows a text only once for each line, so the text names this run.
            warn_user(f"Run {self.job_id()} {state}. {inner.describe_stop(inner.stop)}")

    def _explain(self, error: BaseException, save: bool) -> None:
        """After an interrupt or an error, stop local work, or say how paid work can be reached."""
        if isinstance(self._inner, SimulatedJobs):
            self.cancel()
            return
        path = None
        if save:
            path = os.path.join(tempfile.gettempdir(), f"kraus-series-{self.job_id()}.zip")
        if note := self._inner.way_back(path):
            error.add_note(note)
            error.job = self  # type: ignore[attr-defined]


def _standing_for(
    simulated: KrausSeriesPlan, in_gates: Callable[[], KrausSeriesPlan]
) -> KrausSeriesPlan:
    """The plan in gates, made to take the simulated one's results too. Without one, the latter."""
    try:
        plan = in_gates()
    except KrausSeriesError:
        return simulated
    plan._simulated = simulated
    give_local_ids(plan)
    return plan


def result_of(job: Any) -> PrimitiveResult:
    """The result of a job that the user does not hold, and so must not lose."""
    try:
        return job.result()
    except BaseException as error:
        if isinstance(job, KrausSeriesJob):
            error.__notes__ = []
            job._explain(error, save=True)
        raise
