"""Sending a plan's jobs to a primitive that may charge, each at most once.

A primitive that raises may have lost only its reply. The plan remembers such a job, and the job
is looked for before it is sent again.
"""

from __future__ import annotations

import inspect
import warnings
from dataclasses import dataclass
from json import JSONDecodeError
from typing import Any

from ..results.plan import KrausSeriesPlan
from .adapters import Adapter
from .remote import RemoteJob, is_network_error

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


@dataclass(eq=False)
class NotSubmitted(Exception):
    """A job has no id. ``advice`` says whether it may exist all the same, and what to do."""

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
    # Noted beforehand, since an interrupt loses the reply too.
    plan._unanswered[index] = tag
    try:
        job = adapter.submit_tagged(plan.jobs[index], tag)
    except Exception as error:
        if tag:
            return _job_despite(error, adapter, tag)
        if adapter.may_charge and _may_have_arrived(error):
            raise NotSubmitted(error, _NO_LOOKUP) from error
        del plan._unanswered[index]
        raise NotSubmitted(error, _REFUSED) from error
    del plan._unanswered[index]
    return RemoteJob(job)


def _earlier_job(
    adapter: Adapter, plan: KrausSeriesPlan, index: int, insist: bool
) -> RemoteJob | None:
    """The job behind a lost reply, or ``None`` if it is to be sent again."""
    tag = plan._unanswered[index]
    if tag and adapter.can_find:
        found = _look(adapter, tag)
        if found is not None and plan.job_ids[index] == found.job.job_id():
            warn_user(f"Inner job {index} exists as {plan.job_ids[index]}, and is not sent again.")
        return found
    if not adapter.may_charge:
        return None
    if not insist:
        raise NotSubmitted(ConnectionError("an earlier attempt got no reply"), _NO_LOOKUP)
    warn_user(f"Inner job {index} is sent again, though it may exist: its reply was lost.")
    return None


def _job_despite(error: Exception, adapter: Adapter, tag: str) -> RemoteJob:
    """The job that the service started although the primitive raised."""
    try:
        found = _look(adapter, tag)
    except NotSubmitted as unanswered:
        raise NotSubmitted(error, unanswered.advice) from error
    if found is None:
        raise NotSubmitted(error, _NOT_LISTED) from error
    return found


def _look(adapter: Adapter, tag: str) -> RemoteJob | None:
    """The job with this tag, unless there is none or it has failed."""
    try:
        jobs = [RemoteJob(job) for job in adapter.find(tag)]
    except Exception as error:
        raise NotSubmitted(error, _NO_ANSWER.format(tag=tag)) from error
    return next((job for job in jobs if not job.has_failed()), None)


def _may_have_arrived(error: Exception) -> bool:
    # Runtime raises one error for a refusal and for a dropped connection, and hides the cause.
    if type(error).__name__ == "IBMRuntimeError":
        return "session is closed" not in str(error)
    return is_network_error(error) or isinstance(error, (JSONDecodeError, EOFError))


def warn_user(message: str) -> None:
    """Warn at the first line outside this package."""
    package = __name__.partition(".")[0]
    frame: Any = inspect.currentframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == package:
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)
