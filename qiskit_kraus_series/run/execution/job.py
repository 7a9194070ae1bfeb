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

from ...exceptions import KrausSeriesError, warn_caller
from ...results.plan import KrausSeriesPlan
from ...results.reconstruction import lacks_shots
from .adapters.base import describe_primitive
from .inner_jobs import FinishedPlan, RunSettings
from .local import SimulatedJobs, give_local_ids
from .progress import Progress
from .remote import RemoteJob
from .submission import SubmittedJobs


class KrausSeriesJob(BasePrimitiveJob):
    """A run in progress, returned by ``run`` and ``submit``. It never resubmits work by itself.

    One run may need several jobs on the wrapped primitive, which are called its inner jobs.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> import qiskit_kraus_series as ks
        >>> decay = ks.LindbladSystem([[0, 0], [0, 1]], [[[0, 1], [0, 0]]])
        >>> circuit = QuantumCircuit(1)
        >>> _ = circuit.x(0)
        >>> _ = circuit.append(ks.LindbladEvolution(decay, 1.0), [0])
        >>> job = ks.KrausSeriesEstimator().run([(circuit, "Z")])
        >>> round(float(job.result()[0].data.evs), 3)  # 1 - 2/e
        0.264
        >>> job.status().name
        'DONE'
    """

    def __init__(
        self, run: RunSettings, results: dict[int, Any], alive: dict[int, RemoteJob] | None = None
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
            # Submit before run() returns, since the script may then end, close its Batch or change
            # the primitive's options.
            self._submit_and_start(self._inner)

    def __repr__(self) -> str:
        # Printing a job must neither contact a service nor block.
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
            self._shown = _plan_to_show(self._inner.wait_for_plan(), self._run.shown)
        return self._shown

    @property
    def inner_results(self) -> list[PrimitiveResult | None]:
        """The result of each inner job, or ``None`` where it has not finished or has failed."""
        return self._inner.results_in_order()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the plan with the ids of its inner jobs, to finish the run elsewhere.

        It warns if some inner jobs were not submitted.

        Args:
            path: The file to write, which :meth:`.KrausSeriesPlan.load` reads.

        Raises:
            KrausSeriesError: If planning failed, the plan is too large, or writing fails.
        """
        shown = self.plan
        try:
            shown.save(path)
        except KrausSeriesError:
            if shown._simulated is None:
                raise
            # The plan in gates may be too large for a file when the simulated plan is not.
            shown._simulated.save(path)
        self._warn_of_unsent("is saved, but not fully submitted")

    def retry(self) -> KrausSeriesJob:
        """Run again only the inner jobs that failed or were cancelled.

        Jobs that merely could not be reached are waited for again, and not paid for twice. Jobs
        that were not submitted are sent, even while the others run. A job whose reply was lost is
        looked for first, and is not sent if the service cannot be asked.

        Returns:
            A new job, which keeps the results that this one already has.

        Raises:
            KrausSeriesError: If this job is still running and all its inner jobs were submitted.
        """
        inner = self._inner
        if self._retried is not None and not self._run.is_local:
            # What the first retry sent must not be paid for again.
            later = self._retried
            is_fully_sent = not later._has_unsent and (later.running() or later.done())
            return later if is_fully_sent else later.retry()
        has_ended = self.in_final_state()
        if not has_ended and not self._has_unsent:
            raise KrausSeriesError("The job is still running. Wait for result(), or cancel it.")
        alive = inner.hand_over(has_ended)
        run = replace(self._run, insist=False)
        # A simulation in stages does not hold its circuits, and plans them again.
        if inner.plan is not None and (not run.is_local or inner.plan._holds_jobs):
            run = replace(run, source=FinishedPlan(inner.plan))
        self._retried = KrausSeriesJob(run, inner.finished(), alive)
        return self._retried

    def result(self, timeout: float | None = None) -> PrimitiveResult:
        """Wait for the inner jobs, and recombine their results.

        An interrupt stops a simulation, while jobs on a device go on.

        Args:
            timeout: The most seconds to wait; by default there is no limit.

        Returns:
            One result for each PUB that was given to ``run``.

        Raises:
            KrausSeriesError: If planning or an inner job failed, or the run was cancelled.
            TimeoutError: If the time is up. The run goes on.
        """
        try:
            return self._outcome.result(timeout)
        except KeyboardInterrupt as interrupt:
            self._handle_interruption(interrupt, save=False)
            raise

    def status(self) -> JobStatus:
        """Report on the run as a whole.

        Returns:
            ``QUEUED`` while all inner jobs are queued, then ``RUNNING``, and at the end ``DONE``,
            ``ERROR`` or ``CANCELLED``.
        """
        if not self._outcome.done():
            return JobStatus.QUEUED if self._inner.are_queued() else JobStatus.RUNNING
        if self._inner.cancelled.is_set():
            return JobStatus.CANCELLED
        return JobStatus.ERROR if self._outcome.exception() else JobStatus.DONE

    def done(self) -> bool:
        """Return whether the result is ready."""
        return self.status() is JobStatus.DONE

    def running(self) -> bool:
        """Return whether the run is being planned or is waiting for inner jobs."""
        return not self._outcome.done()

    def cancelled(self) -> bool:
        """Return whether the run was cancelled."""
        return self.status() is JobStatus.CANCELLED

    def in_final_state(self) -> bool:
        """Return whether the run is done, has failed or was cancelled."""
        return self._outcome.done()

    def cancel(self) -> bool:
        """Cancel every unfinished inner job, and submit no more.

        Returns:
            ``False`` if the run had already ended, and otherwise ``True``.
        """
        with self._outcome_lock:
            has_ended = self._outcome.done()
            if not has_ended:
                self._inner.cancelled.set()
                self._outcome.set_exception(
                    KrausSeriesError("The job was cancelled. retry() resumes it.")
                )
        self._inner.cancel_unfinished()
        return not has_ended

    @property
    def _has_unsent(self) -> bool:
        return self._inner.describe_unsent() is not None

    def _submit_and_start(self, inner: SubmittedJobs) -> None:
        """Plan and submit in the caller's thread, and then wait for the results in another."""
        try:
            plan = self._run.source.plan()
        except Exception as error:
            warn_caller(f"Nothing was submitted: {error}")
            self._finish(self._outcome.set_exception, error)
            return
        self._run.adapter.check_run(plan)
        try:
            inner.submit(plan)
            self._start_thread()
            self._warn_of_unsent("is not fully submitted")
        except (KeyboardInterrupt, Warning) as error:
            # The caller will never get this job, so the exception must say how to reach it.
            # A Warning is raised here if the user has turned warnings into errors.
            self._handle_interruption(error, save=True)
            raise

    def _start_thread(self) -> None:
        # Waiting for a device must not keep alive a process that has saved the job and is done.
        is_daemon = not self._run.is_local
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._run_in_thread,), daemon=is_daemon).start()

    def _run_in_thread(self) -> None:
        try:
            result = self._run_rounds()
        except BaseException as error:
            self._finish(self._outcome.set_exception, error)
        else:
            self._finish(self._outcome.set_result, result)

    def _run_rounds(self) -> PrimitiveResult | None:
        """Run the plan, and further plans while a Sampler lacks shots. ``None`` if cancelled."""
        inner = self._inner
        source = self._run.source
        first_job = 0
        while True:
            with Progress(self._run.progress) as bar:
                inner.collect(source, first_job, bar)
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
        """Set the result or the exception, unless ``cancel`` has already set one."""
        with self._outcome_lock:
            if not self._outcome.done():
                setter(value)
        self._inner.planned.set()

    def _warn_of_unsent(self, state: str) -> None:
        """Warn if this job, or its latest retry, has inner jobs that were not submitted."""
        if self._retried is not None:
            self._retried._warn_of_unsent(state)
        elif unsent := self._inner.describe_unsent():
            # Python shows a text only once for each line, so the text names this run.
            warn_caller(f"Run {self.job_id()} {state}. {unsent}")

    def _handle_interruption(self, error: BaseException, save: bool) -> None:
        """Stop a simulation, or add a note to the error on how to reach the jobs already paid for.

        With ``save``, the plan is written to a temporary file, which the note names.
        """
        if isinstance(self._inner, SimulatedJobs):
            self.cancel()
            return
        path = None
        if save:
            path = os.path.join(tempfile.gettempdir(), f"kraus-series-{self.job_id()}.zip")
        if note := self._inner.describe_recovery(path):
            error.add_note(note)
            error.job = self  # type: ignore[attr-defined]


def _plan_to_show(
    simulated: KrausSeriesPlan, in_gates: Callable[[], KrausSeriesPlan]
) -> KrausSeriesPlan:
    """Return the plan in gates, made to accept the simulated plan's results too.

    If the system is too large for a plan in gates, the simulated plan is returned.
    """
    try:
        plan = in_gates()
    except KrausSeriesError:
        return simulated
    plan._simulated = simulated
    give_local_ids(plan)
    return plan


def result_of(job: Any) -> PrimitiveResult:
    """Return the result of a job that the user does not hold, saving its plan if the wait fails."""
    try:
        return job.result()
    except BaseException as error:
        if isinstance(job, KrausSeriesJob):
            error.__notes__ = []
            job._handle_interruption(error, save=True)
        raise
