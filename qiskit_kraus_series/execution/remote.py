"""One job on a primitive that may charge for it."""

from __future__ import annotations

from contextlib import suppress
from threading import Event, Lock
from typing import Any

from qiskit.primitives import PrimitiveResult


class RemoteJob:
    """It keeps the result, which a private job gives only once."""

    def __init__(self, job: Any) -> None:
        self.job, self.was_cancelled = job, False
        self.result: PrimitiveResult | None = None
        self._lock = Lock()

    def fetch(self, stop: Event) -> PrimitiveResult:
        with self._lock:
            if self.result is None:
                self.result = self.job.result()
            return self.result

    def has_failed(self) -> bool:
        """Whether the job must be run, and paid for, again."""
        if self.result is None and not (self.was_cancelled and not self.job.done()):
            with suppress(Exception):
                self.fetch(Event())
        return self.result is None

    def cancel(self) -> None:
        self.was_cancelled = True
        # Runtime refuses to cancel a job that has just ended, which must not spare the others.
        with suppress(Exception):
            self.job.cancel()
