"""The job that stands for all the inner jobs of one run."""

from __future__ import annotations

import contextvars
import os
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Protocol

from qiskit.primitives import BasePrimitiveJob, PrimitiveResult
from qiskit.providers import JobStatus

from ..exceptions import KrausSeriesError
from ..results.plan import KrausSeriesPlan
from ..results.reconstruction import Shortfall
from ..results.records import Pub
from .adapters import Adapter, LocalAdapter
from .local import count_circuits, one_ahead, progress_bar, run_jobs
from .remote import WAITING, RemoteJob
from .submission import NotSubmitted, send, warn_user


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
    """``top_up`` plans more when too few of a Sampler's shots passed the filter.

    ``insist`` says that the user has asked for jobs that may exist already. ``shown`` makes the
    plan in gates that the user is shown, where ``source`` plans for the default Estimator alone.
    """

    adapter: Adapter
    source: Source
    executor: Executor | None
    progress: bool | None
    top_up: Callable[[KrausSeriesPlan, list[Any]], Source] | None = None
    insist: bool = False
    shown: Callable[[], KrausSeriesPlan] | None = None


class KrausSeriesJob(BasePrimitiveJob):
    """A run in progress, returned by ``run`` and ``submit``. It never resubmits work by itself."""

    def __init__(
        self, run: Run, results: dict[int, Any], alive: dict[int, RemoteJob] | None = None
    ) -> None:
        super().__init__(str(uuid.uuid4()))
        self._run, self._results, self._remote = run, results, alive or {}
        self._local = isinstance(run.adapter, LocalAdapter) or run.executor is not None
        self._plan: KrausSeriesPlan | None = None
        self._shown: KrausSeriesPlan | None = None
        self._failures: dict[int, Exception] = {}
        self._unsent: dict[int, NotSubmitted] = {}
        self._retried: KrausSeriesJob | None = None
        self._outcome: Future[PrimitiveResult] = Future()
        self._planned, self._cancelled, self._lock = (
            threading.Event(),
            threading.Event(),
            threading.Lock(),
        )
        if not self._local:
            # Before run returns: a script may end next, or close its Batch, or change options.
            try:
                plan = run.source.plan()
            except Exception as error:
                warn_user(f"Nothing was submitted: {error}")
                self._finish(self._outcome.set_exception, error)
                return
            run.adapter.check(plan)
            try:
                self._submit(plan)
            except (KeyboardInterrupt, Warning) as error:
                self._explain(error, save=True)
                raise
        # Waiting for a device must not keep alive a process that has saved the job and is done.
        context = contextvars.copy_context()
        threading.Thread(target=context.run, args=(self._work,), daemon=not self._local).start()
        try:
            self._warn_of_unsent("is not fully submitted")
        except Warning as error:
            # Where warnings are errors, the caller never gets this job.
            self._explain(error, save=True)
            raise

    @property
    def plan(self) -> KrausSeriesPlan:
        """The plan being run, with the ids of the jobs submitted so far.

        On the default Estimator it is in gates, as from :meth:`.KrausSeriesEstimator.plan`, unless
        the system is too large for that. It also takes :attr:`inner_results`, which are those of
        the fewer circuits that were simulated.
        """
        if self._run.shown is None:
            return self._plan_run
        if self._shown is None:
            self._shown = _standing_for(self._plan_run, self._run.shown)
        return self._shown

    @property
    def _plan_run(self) -> KrausSeriesPlan:
        self._planned.wait()
        if self._plan is None:
            # A run in stages that ended early; if planning itself failed, it fails again.
            self._plan = self._run.source.plan()
        return self._plan

    @property
    def inner_results(self) -> list[PrimitiveResult | None]:
        """The result of each inner job, or ``None`` where it has not finished or has failed."""
        known = self._known()
        return [known.get(index) for index in range(len(self._plan_run.job_ids))]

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
        if self._retried is not None and not self._local:
            # What the first retry sent must not be paid for again.
            later = self._retried
            is_whole = not later._unsent and (later.running() or later.done())
            return later if is_whole else later.retry()
        ended = self.in_final_state()
        if not ended and not self._unsent:
            raise KrausSeriesError("The job is still running. Wait for result(), or cancel it.")
        alive = {n: job for n, job in self._remote.items() if not (ended and job.has_failed())}
        for job in alive.values():
            job.was_cancelled = False
        held = self._plan is not None and (not self._local or self._plan._holds_jobs)
        run = replace(self._run, source=Finished(self._plan_run)) if held else self._run
        self._retried = KrausSeriesJob(replace(run, insist=False), self._known(), alive)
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
            jobs = list(self._remote.values())
            waiting = (job.result is None and job.status() in WAITING for job in jobs)
            return JobStatus.QUEUED if jobs and all(waiting) else JobStatus.RUNNING
        if self._cancelled.is_set():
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
        with self._lock:
            ended = self._outcome.done()
            if not ended:
                self._cancelled.set()
                self._outcome.set_exception(
                    KrausSeriesError("The job was cancelled. retry() resumes it.")
                )
        for job in list(self._remote.values()):
            if job.result is None:
                job.cancel()
        return not ended

    def _explain(self, error: BaseException, save: bool) -> None:
        """After an interrupt or an error, stop local work, or say how paid work can be reached."""
        if self._local:
            self.cancel()
        elif self._plan is not None and (any(self._plan.job_ids) or self._plan._unanswered):
            ids = ", ".join(filter(None, self._plan.job_ids)) or "none has an id, but one may exist"
            note = f"The submitted jobs are not cancelled: {ids}. Call result() again, or cancel()."
            if save:
                path = os.path.join(tempfile.gettempdir(), f"kraus-series-{self.job_id()}.zip")
                note = (
                    f"The submitted jobs are not cancelled: {ids}. Give their results to "
                    f"KrausSeriesPlan.load({path!r}).reconstruct, or use this exception's .job."
                )
                with suppress(KrausSeriesError):
                    self._plan.save(path)
            error.add_note(note)
            error.job = self  # type: ignore[attr-defined]

    def _known(self) -> dict[int, Any]:
        fetched = {index: job.result for index, job in list(self._remote.items())}
        return {n: result for n, result in (fetched | self._results).items() if result is not None}

    def _work(self) -> None:
        try:
            source, first = self._run.source, 0
            while True:
                with progress_bar(self._run.progress) as bar:
                    self._simulate(source, first, bar) if self._local else self._collect(bar)
                if self._cancelled.is_set():
                    return
                self._raise_failures()
                try:
                    self._finish(
                        self._outcome.set_result, self._plan_run.reconstruct(self.inner_results)
                    )
                    return
                except Shortfall:
                    if self._run.top_up is None:
                        raise
                    source, first = (
                        self._run.top_up(self._plan_run, self.inner_results),
                        len(self._plan_run.job_ids),
                    )
                    if not self._local:
                        self._submit(source.plan())
                        self._warn_of_unsent("needs more shots, which are not fully submitted")
        except BaseException as error:
            self._finish(self._outcome.set_exception, error)
        finally:
            self._planned.set()

    def _finish(self, setter: Callable[[Any], None], value: Any) -> None:
        with self._lock:
            if not self._outcome.done():
                setter(value)
        self._planned.set()

    def _simulate(self, source: Source, first: int, bar: Any) -> None:
        for jobs, plan in one_ahead(source.stages()):
            if plan is not None:
                self._plan = plan
                plan.job_ids[:] = [name or f"local-{n}" for n, name in enumerate(plan.job_ids)]
                self._planned.set()
            missing = {n: pubs for n, pubs in enumerate(jobs, first) if n not in self._results}
            first += len(jobs)
            bar.total += sum(map(count_circuits, missing.values()))
            for index, found in run_jobs(
                self._run.adapter, missing, self._run.executor, self._cancelled, bar
            ):
                (self._failures if isinstance(found, Exception) else self._results)[index] = found
                if self._failures and self._run.executor is None:
                    return
            if self._failures or self._cancelled.is_set():
                return

    def _submit(self, plan: KrausSeriesPlan) -> None:
        self._plan = plan
        self._planned.set()
        for index in range(len(plan.jobs)):
            if index in self._results or index in self._remote or self._cancelled.is_set():
                continue
            try:
                remote = send(self._run.adapter, plan, index, self._run.insist)
            except NotSubmitted as error:
                self._unsent[index] = error
                return
            self._remote[index] = remote
            has_id = hasattr(remote.job, "job_id")
            plan.job_ids[index] = remote.job.job_id() if has_id else f"local-{index}"
            if self._cancelled.is_set():
                remote.cancel()

    def _warn_of_unsent(self, state: str) -> None:
        if self._retried is not None:
            self._retried._warn_of_unsent(state)
        elif self._unsent:
            # Python shows a text only once for each line, so the text names this run.
            warn_user(f"Run {self.job_id()} {state}. {self._describe_unsent()}")

    def _describe_unsent(self) -> str:
        """The job at which submission stopped, and which went."""
        ((index, error),) = self._unsent.items()
        ids = self._plan_run.job_ids
        went = sorted({*self._remote, *self._results})
        names = ", ".join(f"{n} (id {ids[n]})" for n in went) or "none"
        return (
            f"Submission stopped at inner job {index} (id none): {error}\n"
            f"Submitted, of {len(ids)} job(s): {names}."
        )

    def _collect(self, bar: Any) -> None:
        waiting = {n: job for n, job in self._remote.items() if job.result is None}
        bar.total = sum(count_circuits(self._plan_run.jobs[index]) for index in waiting)
        for index, job in waiting.items():
            try:
                job.fetch(self._cancelled)
            except Exception as error:
                self._failures[index] = error
            bar.update(count_circuits(self._plan_run.jobs[index]))

    def _raise_failures(self) -> None:
        causes = self._failures | {n: error.cause for n, error in self._unsent.items()}
        if not causes:
            return
        cause = causes[min(causes)]
        if self._local and isinstance(cause, KrausSeriesError):
            raise cause
        lines = []
        if self._failures:
            ids = {n: "local" if self._local else self._plan_run.job_ids[n] for n in self._failures}
            names = ", ".join(f"{n} (id {name})" for n, name in sorted(ids.items()))
            first = self._failures[min(self._failures)]
            lines.append(f"Inner job {names} gave no result: {type(first).__name__}: {first}")
            lines.append("job.retry() runs only what is missing.")
        if self._unsent:
            lines.append(self._describe_unsent())
        lines.append(
            "The finished results are in job.inner_results. A closed Batch or Session takes no "
            "jobs: in a new one, call submit(job.plan, job.inner_results)."
        )
        raise KrausSeriesError("\n".join(lines)) from cause


def _standing_for(
    simulated: KrausSeriesPlan, in_gates: Callable[[], KrausSeriesPlan]
) -> KrausSeriesPlan:
    """The plan in gates, made to take the simulated one's results too. Without one, the latter."""
    try:
        plan = in_gates()
    except KrausSeriesError:
        return simulated
    plan._simulated = simulated
    plan.job_ids = [f"local-{index}" for index in range(len(plan.job_ids))]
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
