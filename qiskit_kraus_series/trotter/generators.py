"""The Liouvillian and the channels of one part of a Trotter step, as Pauli transfer matrices."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from .. import limits
from ..channels.driven.pulse_search import PulseSearch
from ..channels.driven.sampling import values_of
from ..channels.driven.scan import Scan
from ..channels.liouvillian import driven_terms
from ..channels.propagation import integrate
from ..model.blocks import Block
from ..model.forms import PauliSum
from ..model.varying.coefficients import ONE, Coefficient
from ..model.varying.drive import Drive
from ..model.varying.expressions import evaluate
from ..model.varying.points import Points
from ..pauli.transfer import from_superoperator


class Envelope(NamedTuple):
    """The function of time ``rate * left * conj(right)``. ``None`` stands for 1."""

    rate: Coefficient | None = None
    left: Coefficient | None = None
    right: Coefficient | None = None

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the complex values at these times."""
        rate, left, right = (1.0 if f is None else values_of(f, times) for f in self)
        return rate * left * np.conj(right) * np.ones(len(times))


class Generator:
    """A part's Liouvillian, the real part of Σ envelope(t)·matrix, at each of some points.

    A point is a time with parameter values. Entry (i, j) of a matrix is the coefficient of the
    Pauli string i in the image of the string j.
    """

    widest = limits.STEP_QUBITS
    """The most qubits of a part whose matrices are built. A wider one has :meth:`stand_ins`."""

    def __init__(self, part: Block, points: Points) -> None:
        self.part, self.points = part, points
        self.dim = 4**part.num_qubits
        parameters = part.drive.parameters if part.drive else ()
        columns = dict(zip(parameters, points.values.T))
        # For each envelope, its matrices with their factors by point.
        self._terms: dict[Envelope, list[tuple[np.ndarray, np.ndarray]]] = defaultdict(list)
        for coefficients, matrix in _terms(part):
            rate, left, right = (
                np.ones(len(points)) if f.is_function else evaluate(f.value, columns, len(points))
                for f in coefficients
            )
            envelope = Envelope(*(f if f.is_function else None for f in coefficients))
            self._terms[envelope].append((matrix, rate * left * np.conj(right)))

    @classmethod
    def stand_ins(cls, part: Block, positions: Sequence[int]) -> list[Block]:
        """Return parts on these few of a wide part's own qubits, which err as it does there.

        Each is tried in a patch, and the worst counts. By default, other strings are dropped.
        """
        place = {position: k for k, position in enumerate(positions)}
        outside = ~sum(1 << position for position in positions)

        def cut(form: PauliSum) -> PauliSum:
            kept = {(x, z): value for (x, z), value in form.terms.items() if not (x | z) & outside}
            return PauliSum(form.num_qubits, kept).on(place)

        return [part.mapped(tuple(part.qubits[k] for k in positions), cut, sites=())]

    @property
    def least_steps(self) -> np.ndarray:
        """About the number of steps that the part needs even if it is alone, by point."""
        return np.ones(len(self.points))

    @property
    def is_driven(self) -> bool:
        """Whether the Liouvillian depends on time."""
        return any(envelope != Envelope() for envelope in self._terms)

    def matrices(self, rows: np.ndarray) -> dict[Envelope, np.ndarray]:
        """Return each envelope's matrices at the points numbered ``rows``, by (point, i, j)."""
        return {
            envelope: np.sum([factors[rows, None, None] * matrix for matrix, factors in terms], 0)
            for envelope, terms in self._terms.items()
        }

    @cached_property
    def _scans(self) -> list[Scan]:
        """The drive's features, scanned once for each distinct starting time."""
        drive, points, scans = self.part.drive, self.points, []
        if drive is None or not self.is_driven:
            return []
        pulse_search = PulseSearch()
        for start in np.unique(points.starts):
            (rows,) = np.nonzero(points.starts == start)
            bound = drive.at_values(points.values[rows[0]])
            scans.append(Scan(bound, start, start + points.times[rows], points.span, pulse_search))
        return scans

    @cached_property
    def breaks(self) -> np.ndarray:
        """The times between which an integrator cannot miss any feature of the drive."""
        found = [scan.breaks() for scan in self._scans]
        return np.unique(np.concatenate([np.zeros(0), *found]))

    @cached_property
    def strength(self) -> np.ndarray:
        """A bound on half the fastest frequency, by point. It is 1 if H is one Pauli string."""
        # Between two breaks, the middle shows a pulse that an even grid may miss.
        times = np.concatenate([self.breaks[1:] - np.diff(self.breaks) * x for x in (0.5, 0.3)])
        if len(self._scans) == 1:
            times = np.concatenate([times, self._scans[0].times[::16]])
        total = np.zeros(len(self.points))
        for envelope, terms in self._terms.items():
            peak = np.abs(envelope.at(times)).max(initial=float(envelope == Envelope()))
            for matrix, factors in terms:
                total += peak * np.abs(factors) * np.linalg.norm(matrix, 2) / 2
        return total

    def channels(
        self, rows: np.ndarray, spans: np.ndarray, scale: float, tolerance: float
    ) -> np.ndarray:
        """Return the channels of ``scale`` times the Liouvillian, by (point, span, i, j).

        ``rows`` numbers the points. ``spans[span]`` holds the fractions of the evolution's time at
        which a span begins and ends.
        """
        matrices, times = self.matrices(rows), self.points.times[rows]
        if not self.is_driven:
            shares, numbers = np.unique(np.round(np.diff(spans)[:, 0], 14), return_inverse=True)
            lengths = scale * np.outer(times, shares)
            return expm(lengths[..., None, None] * matrices[Envelope()].real[:, None])[:, numbers]
        edges = self.points.starts[rows, None, None] + times[:, None, None] * spans
        begins, ends = edges.reshape(-1, 2).T
        first = np.searchsorted(self.breaks, begins, "right")
        counts = np.maximum(np.searchsorted(self.breaks, ends) - first, 0) + 1
        # Each span is cut at the breaks inside it, and all the pieces are integrated together.
        owners = np.repeat(np.arange(len(begins)), counts)
        ranks = np.arange(len(owners)) - np.repeat(counts.cumsum() - counts, counts)
        bounds = np.concatenate([[-np.inf], self.breaks, [np.inf]])
        lows = np.maximum(bounds[first[owners] + ranks], begins[owners])
        highs = np.minimum(bounds[first[owners] + ranks + 1], ends[owners])
        scaled = {
            envelope: matrix[owners // len(spans)] * (scale * (highs - lows))[:, None, None]
            for envelope, matrix in matrices.items()
        }

        def slope(share: float, state: np.ndarray) -> np.ndarray:
            now = lows + inside(share) * (highs - lows)
            total = sum(envelope.at(now)[:, None, None] * m for envelope, m in scaled.items())
            return np.real(total) @ state

        pieces = integrate(slope, np.tile(np.eye(self.dim), (len(owners), 1, 1)), tolerance)
        channels = pieces[ranks == 0]
        for rank in range(1, counts.max()):
            channels[counts > rank] = pieces[ranks == rank] @ channels[counts > rank]
        return channels.reshape(len(rows), len(spans), self.dim, self.dim)


def inside(share: float) -> float:
    """Keep a fraction of an interval off the ends, where a drive may jump."""
    return min(max(share, 1e-12), 1 - 1e-12)


def _terms(part: Block) -> Iterator[tuple[tuple[Coefficient, ...], np.ndarray]]:
    """Yield the Liouvillian's terms, each with the three coefficients of its :class:`Envelope`."""
    drive = part.drive
    if drive is None:
        jumps = tuple(((jump, ONE),) for jump in part.jumps)
        rates = tuple(Coefficient(float(rate)) for rate in part.rates)
        drive = Drive(((part.hamiltonian, ONE),), jumps, rates, part.hamiltonian.scaled(0), True)
    for coefficients, matrix in driven_terms(drive, dense=True):
        yield coefficients, from_superoperator(matrix)
