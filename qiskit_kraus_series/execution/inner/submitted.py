"""Inner jobs on a primitive that may charge: all are sent at once, and none is lost."""

from __future__ import annotations

from contextlib import suppress
from typing import Any, NamedTuple

from ...exceptions import KrausSeriesError
from ...results.plan import KrausSeriesPlan
from ..local import count_circuits
from ..progress import Progress
from ..remote import WAITING, RemoteJob
from ..run import Run, Source
from ..submission import NotSubmitted, send
from .base import InnerJobs, incomplete


class Stop(NamedTuple):
    """The job at which submission stopped, and why."""

    job: int
    error: NotSubmitted


class SubmittedJobs(InnerJobs):
    """``alive`` holds the jobs of an earlier attempt that need only be waited for."""

    def __init__(self, run: Run, results: dict[int, Any], alive: dict[int, RemoteJob]) -> None:
        super().__init__(run, results)
        self._remote = alive
        self.stop: Stop | None = None

    def submit(self, plan: KrausSeriesPlan) -> None:
        """Send each job that is neither finished nor alive, up to the first that is not taken."""
        self.plan = plan
        self.planned.set()
        for index in range(len(plan.jobs)):
            if index in self._results or index in self._remote or self.cancelled.is_set():
                continue
            try:
                remote = send(self.run.adapter, plan, index, self.run.insist)
            except NotSubmitted as error:
                self.stop = Stop(index, error)
                return
            self._remote[index] = remote
            has_id = hasattr(remote.job, "job_id")
            plan.job_ids[index] = remote.job.job_id() if has_id else f"local-{index}"
            if self.cancelled.is_set():
                remote.cancel()

    def work_off(self, source: Source, first: int, bar: Progress) -> None:
        jobs = self.wait_for_plan().jobs
        waiting = self._unfinished()
        bar.total = sum(count_circuits(jobs[index]) for index in waiting)
        for index, remote in waiting.items():
            try:
                remote.fetch(self.cancelled)
            except Exception as error:
                self._failures[index] = error
            bar.update(count_circuits(jobs[index]))

    def raise_failures(self) -> None:
        causes = self._failures.copy()
        reasons = []
        if self._failures:
            reasons.append(self._describe_failures(dict(enumerate(self.wait_for_plan().job_ids))))
        if self.stop is not None:
            causes[self.stop.job] = self.stop.error.cause
            reasons.append(self.describe_stop(self.stop))
        if causes:
            raise incomplete(reasons) from causes[min(causes)]

    def finished(self) -> dict[int, Any]:
        remotes = self._remote.copy().items()
        fetched = {index: remote.result for index, remote in remotes if remote.result is not None}
        return fetched | self._results

    def are_queued(self) -> bool:
        remotes = list(self._remote.values())
        waiting = (remote.result is None and remote.status() in WAITING for remote in remotes)
        return bool(remotes) and all(waiting)

    def cancel_unfinished(self) -> None:
        for remote in self._unfinished().values():
            remote.cancel()

    def hand_over(self, has_ended: bool) -> dict[int, RemoteJob]:
        """The jobs that a retry waits for. Once the run has ended, failed ones are left out."""
        alive = {}
        for index, remote in self._remote.items():
            if not (has_ended and remote.has_failed()):
                remote.was_cancelled = False
                alive[index] = remote
        return alive

    def describe_stop(self, stop: Stop) -> str:
        """The job at which submission stopped, and which went."""
        ids = self.wait_for_plan().job_ids
        went = sorted({*self._remote, *self._results})
        names = ", ".join(f"{index} (id {ids[index]})" for index in went) or "none"
        return (
            f"Submission stopped at inner job {stop.job} (id none): {stop.error}\n"
            f"Submitted, of {len(ids)} job(s): {names}."
        )

    def way_back(self, path: str | None) -> str | None:
        """How to reach the jobs that may have been paid for, if any. Saves the plan to ``path``."""
        if self.plan is None or not (any(self.plan.job_ids) or self.plan._unanswered):
            return None
        ids = ", ".join(filter(None, self.plan.job_ids)) or "none has an id, but one may exist"
        if path is None:
            return f"The submitted jobs are not cancelled: {ids}. Call result() again, or cancel()."
        with suppress(KrausSeriesError):
            self.plan.save(path)
        return (
            f"The submitted jobs are not cancelled: {ids}. Give their results to "
            f"KrausSeriesPlan.load({path!r}).reconstruct, or use this exception's .job."
        )

    def _unfinished(self) -> dict[int, RemoteJob]:
        # A copy, since another thread may be submitting.
        remotes = self._remote.copy().items()
        return {index: remote for index, remote in remotes if remote.result is None}
