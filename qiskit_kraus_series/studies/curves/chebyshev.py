"""Polynomials through Chebyshev points, for systems that are too large to sketch.

A step z into complex time can enlarge an observable only through the terms that it has reached.
That bounds its value on an ellipse around a panel of time, and so the error of a polynomial there
(Trefethen, Approximation Theory and Approximation Practice, theorem 8.2).
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from ...channels.driven.sampling import values_of
from ...channels.driven.scan import Scan
from ...model.blocks import Block
from ...model.forms import PauliSum
from ...model.norms import energy_range, operator_norm
from ...model.varying.coefficients import Coefficient
from ...trotter.layers import layers_of, why_not_local

_TERMS = 160
"""Of the series that bounds an observable's growth."""
_RATIOS = 1 + np.geomspace(0.05, 200, 40)
"""The sizes ρ of the ellipses that are tried."""
_FIT = 24
_SAMPLED = (chebyshev.chebpts1(_FIT + 1) + 1) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _SAMPLED - 1, _FIT))
"""From a drive's values at those shares of a panel to its Chebyshev coefficients."""
_MOST_NODES = 64
_EXACT_QUBITS = 4
_MOST_PAIRS = 2**19
"""Words times terms, past which all terms count for every word."""


class Panel(NamedTuple):
    """The ``nodes`` to run for some times, with weights by (time, node), and the error."""

    nodes: np.ndarray
    weights: sparse.csr_array
    error: float


class ChebyshevBound:
    """For words on these ``supports``, or on any qubits, at rising durations from ``start``.

    ``speed`` bounds the norm of the whole generator.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        supports: set[frozenset[int]] | None,
        start: float,
        times: np.ndarray,
    ) -> None:
        self._start, self._times = start, times
        self._peaks: dict[Coefficient, float] = {}
        self._power = 1
        self.breaks: dict[Block, np.ndarray] = {}
        for block in blocks:
            if block.drive is not None:
                scan = Scan(block.drive, start, start + times)
                self.breaks[block] = scan.breaks(accuracy=1e-10)[1:-1]
                self._peaks |= {f: np.abs(scan.samples[f]).max() for f in block.drive.functions}
                if any(f.is_function for terms in block.drive.jumps for _, f in terms):
                    self._power = 3
        parts = [part for block in blocks for part in _parts(block, supports is not None)]
        norms = np.array([self._norm(part) for _, part in parts])
        self.speed = float(norms.sum())
        inside, crossing = _shells([qubits for qubits, _ in parts], norms, supports)
        self._reaches, self._growths = _growth(inside, crossing)

    def panels(self, tolerance: float) -> Iterator[Panel]:
        """They cover the times in order."""
        breaks = np.unique(np.concatenate([[], *self.breaks.values()])) - self._start
        bounds = np.unique([0, *np.searchsorted(self._times, breaks), len(self._times)])
        for first, last in pairwise(bounds):
            for times, count, error in self._divided(self._times[first:last], tolerance):
                if count == len(times):
                    yield Panel(times, sparse.eye_array(count, format="csr"), 0.0)
                    continue
                points = chebyshev.chebpts2(count)
                places = 2 * (times - times[0]) / np.ptp(times) - 1
                fit = np.linalg.inv(chebyshev.chebvander(points, count - 1))
                weights = chebyshev.chebvander(places, count - 1) @ fit
                nodes = np.minimum(times[0] + np.ptp(times) * (points + 1) / 2, times[-1])
                yield Panel(nodes, sparse.csr_array(weights), error)

    def _divided(self, times: np.ndarray, tolerance: float) -> list[tuple[np.ndarray, int, float]]:
        """Runs of the times, each with its number of nodes and its error."""
        if len(times) < 5:
            return [(times, len(times), 0.0)]
        count, error = self._count(times[0], times[-1], tolerance)
        whole = [(times, count, error)]
        if count >= len(times) or count > _MOST_NODES:
            whole = [(times, len(times), 0.0)]
        if count <= 16 or count > 16 * len(times) ** 2:
            return whole
        middle = np.searchsorted(times, (times[0] + times[-1]) / 2)
        halves = np.split(times, [np.clip(middle, 1, len(times) - 1)])
        parts = [part for half in halves for part in self._divided(half, tolerance)]
        return parts if sum(count for _, count, _ in parts) < whole[0][1] else whole

    def _count(self, low: float, high: float, tolerance: float) -> tuple[int, float]:
        """The nodes that a panel takes, and their error."""
        gains, miss = np.ones(len(_RATIOS)), 0.0
        for function, peak in self._peaks.items():
            if not peak:
                continue
            series = _TO_SERIES @ values_of(function, self._start + low + (high - low) * _SAMPLED)
            sizes = np.abs(series) / peak
            # The drive is a polynomial, up to a rest that acts for the panel's length only.
            kept = (sizes > 1e-13) & (np.arange(len(sizes)) < _FIT - 2)
            miss = max(miss, 2 * sizes[~kept].sum())
            gains = np.maximum(gains, _RATIOS[:, None] ** np.flatnonzero(kept) @ sizes[kept])
        error = 5 * self._power * miss * self.speed * (high - low)
        reaches = (high - low) / 4 * (_RATIOS - 1 / _RATIOS) * gains**self._power
        growths = self._growths[np.searchsorted(self._reaches, reaches)]
        sizes = growths + np.log(4 / (_RATIOS - 1))
        degrees = np.maximum(np.ceil((sizes - np.log(tolerance / 2)) / np.log(_RATIOS)), 1)
        best = degrees.argmin()
        if error > tolerance / 2 or np.isinf(degrees[best]):
            return 4 * _MOST_NODES, np.inf
        error += np.exp(sizes[best] - degrees[best] * np.log(_RATIOS[best]))
        return int(degrees[best]) + 1, float(error)

    def _norm(self, part: Block) -> float:
        """A bound on what its generator makes of an observable of norm 1."""
        if part.drive is None:
            losses = (
                abs(rate) * operator_norm(op) ** 2 for op, rate in zip(part.jumps, part.rates)
            )
            return energy_range(part.hamiltonian) + 2 * sum(losses)

        def peak(f: Coefficient) -> float:
            return self._peaks[f] if f.is_function else abs(f.value)  # type: ignore[arg-type]

        norm = sum(2 * operator_norm(form) * peak(f) for form, f in part.drive.hamiltonian)
        for terms, rate in zip(part.drive.jumps, part.drive.rates):
            norm += 2 * peak(rate) * sum(operator_norm(form) * peak(f) for form, f in terms) ** 2
        return norm


def _parts(block: Block, may_cut: bool) -> Iterator[tuple[tuple[int, ...], Block]]:
    """The block's local terms if it has such, each with its qubits in the system."""
    if (
        block.num_qubits <= _EXACT_QUBITS
        or not (may_cut or isinstance(block.hamiltonian, PauliSum))
        or why_not_local(block)
    ):
        yield block.qubits, block
    else:
        for layer in layers_of(block):
            for part in layer:
                yield tuple(block.qubits[q] for q in part.qubits), part


def _shells(
    terms: list[tuple[int, ...]], norms: np.ndarray, supports: set[frozenset[int]] | None
) -> tuple[np.ndarray, np.ndarray]:
    """By how often a word has spread: the norms of the terms inside it, and across its edge."""
    if not supports or not terms or len(supports) * len(terms) > _MOST_PAIRS:
        return np.array([norms.sum()]), np.zeros(1)
    width = 1 + max(qubit for own in (*terms, *supports) for qubit in own)

    def incidence(sets: Sequence[Sequence[int] | frozenset[int]]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(sets)), [len(own) for own in sets])
        qubits = np.array([qubit for own in sets for qubit in own], dtype=int)
        return sparse.csr_array((np.ones(len(rows)), (rows, qubits)), (len(sets), width))

    acts, sizes = incidence(terms), np.array([len(own) for own in terms])[:, None]
    # By (qubit, word).
    reached = incidence(list(supports)).toarray().T > 0
    inside: list[float] = []
    crossing = [1.0]
    while crossing[-1] and len(inside) < _TERMS:
        overlaps = acts @ reached
        inside.append((norms @ (overlaps == sizes)).max())
        crossing.append((norms @ ((overlaps > 0) & (overlaps < sizes))).max())
        reached |= acts.T @ (overlaps > 0) > 0
    return np.array(inside), np.array(crossing[1:])


def _growth(inside: np.ndarray, crossing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rising steps into complex time, and the logarithm of what each can multiply a norm by.

    The second has a last, infinite item for longer steps.
    """
    scale = max(inside[0] + crossing[0], 1e-100)
    reaches = np.geomspace(0.02, 50, 200) / scale
    # By (step, shell).
    term = np.zeros((len(reaches), len(inside)))
    term[:, 0] = 1
    total = np.ones(len(reaches))
    with np.errstate(over="ignore", invalid="ignore"):
        for order in range(1, _TERMS):
            spread = np.pad((term * crossing)[:, :-1], ((0, 0), (1, 0)))
            term = (term * inside + spread) * (reaches / order)[:, None]
            total += term.sum(axis=1)
        has_converged = term.sum(axis=1) < 1e-6 * total
    growths = np.where(has_converged, np.log(np.where(has_converged, total, 1)), np.inf)
    return reaches, np.append(growths, np.inf)
