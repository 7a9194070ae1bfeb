"""Inner jobs on a primitive that may charge: all are sent at once, and each at most once.

A primitive that raises an error may have started the job and lost only its reply. The plan
remembers such a job, which is looked for at the service before it is sent again.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from json import JSONDecodeError
from typing import Any

from ...exceptions import KrausSeriesError, warn_caller
from ...results.plan import KrausSeriesPlan
from .adapters import Adapter
from .inner_jobs import InnerJobs, PlanSource, RunSettings, incomplete_run_error
from .local import count_circuits
from .progress import Progress
from .remote import WAITING, RemoteJob, is_network_error

_NOT_LISTED = "The service lists no such job. job.retry() looks again, and sends what is missing."
_NO_ANSWER = (
    "The job may exist, with the tag {tag!r}, but the service does not answer. job.retry() and "
    "submit(plan, results) look for it, and send it only once the service says it is missing."
)
_NO_LOOKUP = (
    "The job may exist, and this primitive cannot be asked, so job.retry() does not send it again. "
    "Look for it yourself. When the other jobs have finished, call submit(job.plan, results) with "
    "its result, or with None in its place to send it, and pay for it, again."
)
_REFUSED = "job.retry() returns a job that sends what is missing."


class SubmittedJobs(InnerJobs):
    """Inner jobs that may be billed. ``alive`` holds an earlier attempt's jobs to wait for."""

    def __init__(
        self, run: RunSettings, results: dict[int, Any], alive: dict[int, RemoteJob]
    ) -> None:
        super().__init__(run, results)
        self._remote = alive
        # The index of the job at which submission stopped, and the reason.
        self._refusal: tuple[int, NotSubmitted] | None = None

    def submit(self, plan: KrausSeriesPlan) -> None:
        """Send each job that is neither finished nor running, and stop at the first refusal."""
        self.plan = plan
        self.planned.set()
        for index in range(len(plan.jobs)):
            if index in self._results or index in self._remote or self.cancelled.is_set():
                continue
            try:
                remote = send(self.run.adapter, plan, index, self.run.insist)
            except NotSubmitted as error:
                self._refusal = index, error
                return
            self._remote[index] = remote
            has_id = hasattr(remote.job, "job_id")
            plan.job_ids[index] = remote.job.job_id() if has_id else f"local-{index}"
            if self.cancelled.is_set():
                remote.cancel()

    def collect(self, source: PlanSource, first: int, bar: Progress) -> None:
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
        if self._refusal is not None:
            index, error = self._refusal
            causes[index] = error.cause
            reasons.append(self.describe_unsent() or "")
        if causes:
            raise incomplete_run_error(reasons) from causes[min(causes)]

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
        """Return the jobs that a retry waits for. Once the run has ended, omit failed ones."""
        alive = {}
        for index, remote in self._remote.items():
            if not (has_ended and remote.has_failed()):
                remote.was_cancelled = False
                alive[index] = remote
        return alive

    def describe_unsent(self) -> str | None:
        if self._refusal is None:
            return None
        stopped_at, error = self._refusal
        ids = self.wait_for_plan().job_ids
        sent = sorted({*self._remote, *self._results})
        names = ", ".join(f"{index} (id {ids[index]})" for index in sent) or "none"
        return (
            f"Submission stopped at inner job {stopped_at} (id none): {error}\n"
            f"Submitted, of {len(ids)} job(s): {names}."
        )

    def describe_recovery(self, path: str | None) -> str | None:
        """Say how to reach the jobs that may be billed, if any, and save the plan to ``path``."""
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


@dataclass(eq=False)
class NotSubmitted(Exception):
    """Submitting a job gave no id. ``advice`` says whether it may exist anyway, and what to do."""

    cause: Exception
    advice: str

    def __str__(self) -> str:
        return f"{type(self.cause).__name__}: {self.cause}\n{self.advice}"


def send(adapter: Adapter, plan: KrausSeriesPlan, index: int, insist: bool) -> RemoteJob:
    """Start one job of the plan, or take up the one that an earlier attempt started.

    With ``insist``, a job that the primitive cannot look for is sent again.
    """
    if index in plan._unanswered and (found := _earlier_job(adapter, plan, index, insist)):
        return found
    tag = adapter.tag(plan._unanswered.get(index, ""))
    # Recorded before sending, since an interrupt would lose the reply too.
    plan._unanswered[index] = tag
    try:
        job = adapter.submit(plan.jobs[index], tag)
    except Exception as error:
        if tag:
            return _job_started_despite(error, adapter, tag)
        if adapter.may_charge and _may_have_arrived(error):
            raise NotSubmitted(error, _NO_LOOKUP) from error
        del plan._unanswered[index]
        raise NotSubmitted(error, _REFUSED) from error
    del plan._unanswered[index]
    return RemoteJob(job)


def _earlier_job(
    adapter: Adapter, plan: KrausSeriesPlan, index: int, insist: bool
) -> RemoteJob | None:
    """Return the job whose reply was lost earlier, or ``None`` if it is to be sent again."""
    tag = plan._unanswered[index]
    if tag and adapter.can_find:
        found = _find_by_tag(adapter, tag)
        if found is not None and plan.job_ids[index] == found.job.job_id():
            warn_caller(
                f"Inner job {index} exists as {plan.job_ids[index]}, and is not sent again."
            )
        return found
    if not adapter.may_charge:
        return None
    if not insist:
        raise NotSubmitted(ConnectionError("an earlier attempt got no reply"), _NO_LOOKUP)
    warn_caller(f"Inner job {index} is sent again, though it may exist: its reply was lost.")
    return None


def _job_started_despite(error: Exception, adapter: Adapter, tag: str) -> RemoteJob:
    """Return the job that the service started although the primitive raised an error."""
    try:
        found = _find_by_tag(adapter, tag)
    except NotSubmitted as unanswered:
        raise NotSubmitted(error, unanswered.advice) from error
    if found is None:
        raise NotSubmitted(error, _NOT_LISTED) from error
    return found


def _find_by_tag(adapter: Adapter, tag: str) -> RemoteJob | None:
    """Return the job with this tag, or ``None`` if there is none or it has failed."""
    try:
        jobs = [RemoteJob(job) for job in adapter.find(tag)]
    except Exception as error:
        raise NotSubmitted(error, _NO_ANSWER.format(tag=tag)) from error
    return next((job for job in jobs if not job.has_failed()), None)


def _may_have_arrived(error: Exception) -> bool:
    """Return whether the service may have received a job whose submission raised this error."""
    # Runtime raises one error for a refusal and for a dropped connection, and hides the cause.
    if type(error).__name__ == "IBMRuntimeError":
        return "session is closed" not in str(error)
    return is_network_error(error) or isinstance(error, (JSONDecodeError, EOFError))
