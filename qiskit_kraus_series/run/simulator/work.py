"""Estimates of how long a simulation will take, and a record of how far it has come.

Work is counted in operations, of which one core does about a billion in a second. The weights
are fitted to Aer's timings, and are good to a factor of about three.
"""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from threading import Event

from ... import limits
from ...exceptions import KrausSeriesError

PER_SECOND = 1e9
"""The work that one core does in a second."""
OVERHEAD = 2e4
"""The work of handing one gate to Aer."""


def run_overhead(num_gates: int) -> float:
    """Return the work of a run on a tiny state. Starting Aer costs about thirty gates."""
    return OVERHEAD * (num_gates + 30)


def statevector_work(width: int, gate_width: int) -> float:
    """Return the work of a gate of ``gate_width`` qubits on a statevector of ``width``."""
    return 2.0**width * 2 * 2**gate_width


def density_work(width: int, gate_width: int, is_channel: bool) -> float:
    """Return the work of a gate or channel on Aer's density matrix of ``width`` qubits."""
    if not is_channel:
        return 4.0**width * 4 * 2**gate_width
    # A wider superoperator does not stay in the processor's cache.
    weight = 2.5 if gate_width < 5 else 8
    return 4.0**width * max(weight * 4**gate_width / 2, 12)


def transfer_work(width: int, gate_width: int) -> float:
    """Return the work of a Pauli transfer matrix on the Pauli coefficients of ``width`` qubits.

    Beyond ten qubits the coefficients no longer fit in the processor's cache.
    """
    per_entry = (1 if width <= 10 else 4) + 4**gate_width / 16
    return OVERHEAD / 10 + 4.0**width * per_entry


def mps_work(qubits: Sequence[int], bond: float) -> float:
    """Return the work of a gate on a matrix product state, with the swaps that it needs."""
    size = len(qubits)
    if size < 2:
        return 10 * bond**2
    # Swaps are undone later, and pass through larger bonds than the state's own.
    swaps = 5 * (max(qubits) - min(qubits) + 1 - size)
    inner_bond = bond * 2 ** (size / 2 - 1)
    return swaps * _svd_work(bond) + (size - 1) * _svd_work(inner_bond) + 4**size * bond**2


def _svd_work(bond: float) -> float:
    """Return the work of the singular value decomposition that separates two sites."""
    return OVERHEAD + 500 * bond**2 + 10 * bond**3


def duration(work: float) -> str:
    """Return the time that this work takes on one core, in words."""
    seconds = work / PER_SECOND
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"


def check_work(work: float) -> None:
    """Raise a ``KrausSeriesError`` if the work is more than one call may take."""
    if work > limits.WORK:
        raise KrausSeriesError(
            f"The default simulator would need about {work:.1e} operations, or {duration(work)} "
            f"on one core; the limit on the work of one call is {limits.WORK:.0e}. Use fewer "
            "sites, times, steps or shots, or observables on fewer qubits, or wrap a Sampler: a "
            "device's, or Aer's by a method of your choice."
        )


class Watch:
    """Lets another thread see the work that a task has done, and stop it between pieces."""

    def __init__(self, stop: Event | None = None) -> None:
        self._stop = stop or Event()
        self._is_abandoned = False
        self._finished = 0.0
        self._running = 0.0
        self._started_at = 0.0
        self._allowance = math.inf
        self._allowance_left = 1.0
        self._uncounted = 0.0

    @contextmanager
    def doing(self, work: float) -> Iterator[None]:
        """Count a piece of work of known size while the block runs."""
        self._check()
        self._started_at = time.monotonic()
        self._running = work
        yield
        self._running = 0.0
        self._finished += work

    @contextmanager
    def open_ended(self, allowance: float) -> Iterator[None]:
        """Count work that may take far longer than the ``allowance`` which was estimated for it.

        Its pieces count ever less and never fill the allowance, so a progress bar keeps moving.
        """
        self._allowance, self._allowance_left = allowance, 1.0
        yield
        self._allowance, self._allowance_left = math.inf, 1.0

    def did(self, work: float) -> None:
        """Count a small piece of work whose size is known only afterwards."""
        # After work w in all, the share of an allowance a that is left is a / (a + w).
        left_before = self._allowance_left
        self._allowance_left /= 1 + left_before * work / self._allowance
        counted = work * left_before * self._allowance_left
        self._finished += counted
        self._uncounted += work - counted
        self._check()

    @property
    def overrun(self) -> float:
        """The work that open-ended pieces took beyond what they count for, relative to ``done``."""
        return self._uncounted / self._finished if self._finished else 0.0

    def abandon(self) -> None:
        """Stop this task at its next piece, and leave the other tasks running."""
        self._is_abandoned = True

    def _check(self) -> None:
        if self._is_abandoned or self._stop.is_set():
            raise CancelledError

    @property
    def done(self) -> float:
        """The work done so far.

        Aer reports nothing during a call, so a running piece counts by the clock, and never fully.
        """
        running = self._running
        if not running:
            return self._finished
        by_clock = (time.monotonic() - self._started_at) * PER_SECOND
        return self._finished + running * by_clock / (running**2 + by_clock**2) ** 0.5
