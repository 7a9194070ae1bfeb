"""Interpolation through Chebyshev points, for systems too large for snapshots of the channel.

Evolution into complex time can enlarge an observable only through the terms of the generator that
it has spread to. That bounds its value on a Bernstein ellipse around a *panel*, an interval of
time, and so the error of a polynomial there (Trefethen, Approximation Theory and Approximation
Practice, theorem 8.2).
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

_TAYLOR_TERMS = 160
"""The terms of the Taylor series that bounds an observable's growth.

Where they do not converge the bound is infinite, so fewer terms cost nodes and not accuracy.
"""
_RATIOS = 1 + np.geomspace(0.05, 200, 40)
"""The sizes ρ of the Bernstein ellipses that are tried. Each gives a valid bound."""
_DRIVE_DEGREE = 24
"""The degree of the polynomial fitted to a drive on a panel. A poor fit splits the panel."""
_SAMPLED = (chebyshev.chebpts1(_DRIVE_DEGREE + 1) + 1) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _SAMPLED - 1, _DRIVE_DEGREE))
"""The matrix from a drive's values, at the fractions ``_SAMPLED`` of a panel, to its series."""
_MOST_NODES = 64
"""The most nodes of one panel, which bounds the nonzero weights of each time."""
_EXACT_QUBITS = 4
"""The widest block whose norm is taken as a whole, which is tighter than a sum over its terms."""
_MOST_PAIRS = 2**19
"""The most pairs of an operator string and a term for which the spreading is followed.

Past that, every term counts for every string, which is quicker and gives a looser bound.
"""


class Panel(NamedTuple):
    """One polynomial: the times at which to run, the weights by (time, node), and their error."""

    nodes: np.ndarray
    weights: sparse.csr_array
    error: float


class ChebyshevBound:
    """A bound on how fast observables change, and the Chebyshev nodes that follow from it.

    Args:
        blocks: The independent blocks of the system.
        supports: The qubits of each operator string that is read, or ``None`` for any operator.
        start: When the evolution starts.
        times: Its durations, in rising order.

    Attributes:
        speed: A bound on the norm of the whole generator.
        breaks: By block, the times that separate the smooth pieces of its drive.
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
                # A dissipator is cubic in its coefficients: a rate, and a jump operator twice.
                if any(f.is_function for terms in block.drive.jumps for _, f in terms):
                    self._power = 3
        parts = [part for block in blocks for part in _local_terms(block, supports is not None)]
        norms = np.array([self._generator_norm(part) for _, part in parts])
        self.speed = float(norms.sum())
        inside, crossing = _shells([qubits for qubits, _ in parts], norms, supports)
        self._distances, self._growths = _growth(inside, crossing)

    def panels(self, tolerance: float) -> Iterator[Panel]:
        """Yield panels that cover the times in order. None spans a break in a drive."""
        breaks = np.unique(np.concatenate([[], *self.breaks.values()])) - self._start
        bounds = np.unique([0, *np.searchsorted(self._times, breaks), len(self._times)])
        for first, last in pairwise(bounds):
            for times, count, error in self._split_into_panels(self._times[first:last], tolerance):
                if count == len(times):
                    yield Panel(times, sparse.eye_array(count, format="csr"), 0.0)
                    continue
                points = chebyshev.chebpts2(count)
                places = 2 * (times - times[0]) / np.ptp(times) - 1
                fit = np.linalg.inv(chebyshev.chebvander(points, count - 1))
                weights = chebyshev.chebvander(places, count - 1) @ fit
                nodes = np.minimum(times[0] + np.ptp(times) * (points + 1) / 2, times[-1])
                yield Panel(nodes, sparse.csr_array(weights), error)

    def _split_into_panels(
        self, times: np.ndarray, tolerance: float
    ) -> list[tuple[np.ndarray, int, float]]:
        """Halve the times while that saves nodes. Return each part, its nodes and its error."""
        if len(times) < 5:
            return [(times, len(times), 0.0)]
        count, error = self._nodes_needed(times[0], times[-1], tolerance)
        whole = [(times, count, error)]
        if count >= len(times) or count > _MOST_NODES:
            whole = [(times, len(times), 0.0)]
        if count <= 16 or count > 16 * len(times) ** 2:
            return whole
        middle = np.searchsorted(times, (times[0] + times[-1]) / 2)
        halves = np.split(times, [np.clip(middle, 1, len(times) - 1)])
        parts = [part for half in halves for part in self._split_into_panels(half, tolerance)]
        return parts if sum(count for _, count, _ in parts) < whole[0][1] else whole

    def _nodes_needed(self, low: float, high: float, tolerance: float) -> tuple[int, float]:
        """Return the number of nodes that the panel from low to high needs, and their error."""
        gains, miss = np.ones(len(_RATIOS)), 0.0
        for function, peak in self._peaks.items():
            if not peak:
                continue
            series = _TO_SERIES @ values_of(function, self._start + low + (high - low) * _SAMPLED)
            sizes = np.abs(series) / peak
            # The drive is a polynomial, up to a remainder that acts for the panel's length only.
            kept = (sizes > 1e-13) & (np.arange(len(sizes)) < _DRIVE_DEGREE - 2)
            miss = max(miss, 2 * sizes[~kept].sum())
            gains = np.maximum(gains, _RATIOS[:, None] ** np.flatnonzero(kept) @ sizes[kept])
        error = 5 * self._power * miss * self.speed * (high - low)
        distances = (high - low) / 4 * (_RATIOS - 1 / _RATIOS) * gains**self._power
        growths = self._growths[np.searchsorted(self._distances, distances)]
        sizes = growths + np.log(4 / (_RATIOS - 1))
        degrees = np.maximum(np.ceil((sizes - np.log(tolerance / 2)) / np.log(_RATIOS)), 1)
        best = degrees.argmin()
        if error > tolerance / 2 or np.isinf(degrees[best]):
            return 4 * _MOST_NODES, np.inf
        error += np.exp(sizes[best] - degrees[best] * np.log(_RATIOS[best]))
        return int(degrees[best]) + 1, float(error)

    def _generator_norm(self, part: Block) -> float:
        """Return a bound on the norm of a term's generator applied to an observable of norm 1."""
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


def _local_terms(block: Block, may_cut: bool) -> Iterator[tuple[tuple[int, ...], Block]]:
    """Yield the block's local terms, or else the whole block, each with its system qubits."""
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
    """Return the total norm of the terms inside an operator's support, and across its edge.

    Both are by *shell*, the number of times that the support has grown by the terms that touch it,
    and are the largest over the operator strings.
    """
    if not supports or not terms or len(supports) * len(terms) > _MOST_PAIRS:
        return np.array([norms.sum()]), np.zeros(1)
    width = 1 + max(qubit for own in (*terms, *supports) for qubit in own)

    def incidence(sets: Sequence[Sequence[int] | frozenset[int]]) -> sparse.csr_array:
        rows = np.repeat(np.arange(len(sets)), [len(own) for own in sets])
        qubits = np.array([qubit for own in sets for qubit in own], dtype=int)
        return sparse.csr_array((np.ones(len(rows)), (rows, qubits)), (len(sets), width))

    acts, sizes = incidence(terms), np.array([len(own) for own in terms])[:, None]
    # By (qubit, operator string).
    reached = incidence(list(supports)).toarray().T > 0
    inside: list[float] = []
    crossing = [1.0]
    while crossing[-1] and len(inside) < _TAYLOR_TERMS:
        overlaps = acts @ reached
        inside.append((norms @ (overlaps == sizes)).max())
        crossing.append((norms @ ((overlaps > 0) & (overlaps < sizes))).max())
        reached |= acts.T @ (overlaps > 0) > 0
    return np.array(inside), np.array(crossing[1:])


def _growth(inside: np.ndarray, crossing: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return rising distances in complex time, and the log of an observable's growth over each.

    The second array has one more item, which is infinite and stands for all longer distances.
    """
    scale = max(inside[0] + crossing[0], 1e-100)
    distances = np.geomspace(0.02, 50, 200) / scale
    # By (distance, shell).
    term = np.zeros((len(distances), len(inside)))
    term[:, 0] = 1
    total = np.ones(len(distances))
    with np.errstate(over="ignore", invalid="ignore"):
        for order in range(1, _TAYLOR_TERMS):
            spread = np.pad((term * crossing)[:, :-1], ((0, 0), (1, 0)))
            term = (term * inside + spread) * (distances / order)[:, None]
            total += term.sum(axis=1)
        has_converged = term.sum(axis=1) < 1e-6 * total
    growths = np.where(has_converged, np.log(np.where(has_converged, total, 1)), np.inf)
    return distances, np.append(growths, np.inf)
