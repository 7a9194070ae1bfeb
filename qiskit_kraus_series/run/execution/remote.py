"""One job on a primitive that may charge for it. A job that cannot be reached has not failed."""

from __future__ import annotations

import time
import warnings
from collections.abc import Iterator
from contextlib import suppress
from threading import Event, Lock, Thread
from typing import Any

from qiskit.primitives import PrimitiveResult

_FAILED = ("ERROR", "CANCELLED")
WAITING = ("INITIALIZING", "QUEUED", "VALIDATING")
_ALIVE = (*WAITING, "RUNNING")
"""Only these statuses prove contact with the service, since Runtime caches a final status."""
_PATIENCE = 3600.0
"""Seconds without contact after which a wait ends, with the job still alive."""
_FIRST_PAUSE, _LONGEST_PAUSE = 0.05, 30.0
"""Seconds between attempts, which double from the first to the longest."""
_WARNING_PAUSE = _FIRST_PAUSE * 2**7
"""The user is warned at the eighth failure, after about six seconds of pauses."""
_OTHER_ATTEMPTS = 6
"""How often to fetch a finished job whose result fails for a reason other than the network."""


class Unreachable(Exception):
    """A job's result could not be fetched, although the job may be running, or done and billed."""


class _Backoff:
    """An iterator of doubling pauses, which ends after too long without contact."""

    def __init__(self) -> None:
        self._pause = _FIRST_PAUSE
        self._contact = time.monotonic()

    def note_contact(self) -> None:
        self._contact = time.monotonic()

    def __iter__(self) -> Iterator[float]:
        return self

    def __next__(self) -> float:
        if time.monotonic() - self._contact >= _PATIENCE:
            raise StopIteration
        pause = self._pause
        self._pause = min(2 * pause, _LONGEST_PAUSE)
        return pause


def is_network_error(error: BaseException | None) -> bool:
    """Return whether an error, or its cause, is of a type that suggests a lost connection."""
    name_parts = ("Connection", "Timeout", "Api", "Request", "HTTP")
    return error is not None and (
        isinstance(error, OSError)
        or any(part in type(error).__name__ for part in name_parts)
        or is_network_error(error.__cause__)
    )


class RemoteJob:
    """A job on the wrapped primitive. Its result is kept, as a private job gives it only once."""

    def __init__(self, job: Any) -> None:
        self.job, self.was_cancelled = job, False
        self.result: PrimitiveResult | None = None
        self._lock = Lock()

    def status(self) -> str | None:
        """Return the name of the job's status, or ``None`` if the service does not answer."""
        try:
            status = self.job.status()
        except Exception:
            return None
        return str(getattr(status, "name", status))

    def fetch(self, stop: Event) -> PrimitiveResult:
        """Wait for the result, with backoff through any loss of contact."""
        backoff = _Backoff()
        attempts = 0
        was_done = False
        while True:
            asked = time.monotonic()
            try:
                return self._fetch_once()
            except Exception as error:
                status, offline = self.status(), is_network_error(error)
                if status in _FAILED or not (offline or hasattr(self.job, "status")):
                    raise
                attempts += not offline and status == "DONE"
                # result() polls for as long as the service answers, and a failure to connect is
                # far quicker than this.
                has_polled = time.monotonic() - asked > _PATIENCE / 6
                has_just_ended = status == "DONE" and not was_done
                was_done = was_done or has_just_ended
                if has_polled or has_just_ended or status in _ALIVE:
                    backoff.note_contact()
                pause = next(backoff, None)
                if pause == _WARNING_PAUSE:
                    warnings.warn(
                        f"A job cannot be reached ({error}). Still waiting for it.", stacklevel=1
                    )
                if pause is None or attempts >= _OTHER_ATTEMPTS or stop.wait(pause):
                    raise Unreachable(
                        f"it has not failed, but its result could not be fetched ({error!r})"
                    ) from error
            # Contact that comes back and ends again within result() would go unseen.
            if self.status() in _ALIVE:
                backoff.note_contact()

    def _fetch_once(self) -> PrimitiveResult:
        with self._lock:
            if self.result is None:
                self.result = self.job.result()
            if self.result is None:
                raise RuntimeError("the job is done, but gave no result")
            return self.result

    def has_failed(self) -> bool:
        """Return whether the job must be run, and paid for, again."""
        if self.result is not None or hasattr(self.job, "status"):
            return self.result is None and self.status() in _FAILED
        # A job with no status shows its state only by its result.
        if self.was_cancelled and not self.job.done():
            return True
        try:
            self._fetch_once()
        except Exception as error:
            return not is_network_error(error)
        return False

    def cancel(self) -> None:
        """Cancel the job. If the service cannot be reached, go on trying in the background."""
        self.was_cancelled = True
        if not self._try_to_cancel():
            warnings.warn(
                f"Job {self.job.job_id()} could not be cancelled yet. Trying on while this process "
                "lives.",
                stacklevel=3,
            )
            Thread(target=self._keep_cancelling, daemon=True).start()

    def _try_to_cancel(self) -> bool:
        with suppress(Exception):
            self.job.cancel()
            return True
        # Runtime refuses to cancel a job that has just ended.
        return not hasattr(self.job, "status") or self.status() in ("DONE", *_FAILED)

    def _keep_cancelling(self) -> None:
        for pause in _Backoff():
            time.sleep(pause)
            if not self.was_cancelled or self._try_to_cancel():
                return
