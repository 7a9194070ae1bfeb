"""Kraus operators of any block, from a Choi matrix that a conserved charge cuts into blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components, shortest_path

from .. import limits
from ..model.blocks import Block, Matrices
from ..model.structure.charge import pattern_of, waiting_pattern
from ..model.varying.points import Points
from .kraus import factor_choi, pivoted_choi_factor
from .liouvillian import liouvillian_pattern
from .sectors import Sectors
from .truncation import NEGLIGIBLE

_TINY_BLOCK = 16
"""Up to this many rows, one ``eigh`` for all points is quicker than a Cholesky factor for each."""


@dataclass(frozen=True, eq=False)
class Scattered:
    """Sparse operators with the entries ``values[..., k]`` at (``rows[k]``, ``cols[k]``).

    ``sign`` is the sign of their weights.
    """

    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    sign: int = 1

    def dense(self, dim: int) -> np.ndarray:
        """The operators as matrices on ``dim`` basis states, by (..., row, column)."""
        matrices = np.zeros((*self.values.shape[:-1], dim, dim), dtype=complex)
        matrices[..., self.rows, self.cols] = self.values
        return matrices


class _ChoiBlock(NamedTuple):
    """The block of the Choi matrix whose Kraus operators change the charge by one amount.

    Its index k stands for the entry (``rows[k]``, ``cols[k]``) of such an operator. Each of the
    overlapping ``windows`` is a range of k, with a square table of where that part of the block
    stands among the propagators' entries.
    """

    rows: np.ndarray
    cols: np.ndarray
    windows: list[tuple[slice, np.ndarray]]


class Choi:
    """Finds a block's Kraus operators at any points, from its propagators.

    With the levels in order of charge, what is measured often lies in a band of ρ. Only that band
    of the Choi matrix is then computed, and it is completed to a channel of far lower rank.

    Args:
        whole: The block.
        order: The most jumps that are counted, or ``None`` for all.
        narrow: Whether the band may be thinner than one charge, which saves terms but adds weight.

    Attributes:
        signs: The signs that the terms' weights can have.
        propagators: The propagators of the sectors that are needed.
    """

    def __init__(self, whole: Block, order: int | None, narrow: bool) -> None:
        self.numbering = whole.numbering
        block, charge = whole.matrices.on(self.numbering.levels), self.numbering.charge
        dim, self.signs = block.dim, (1, -1)[: 1 + block.is_signed]
        sector_of = connected_components(liouvillian_pattern(block), directed=False)[1]
        gaps = charge.reduced(np.subtract.outer(charge.values, charge.values))
        place, spans = _spans(whole, narrow)
        ordered = np.sort(charge.values)
        band = gaps.max() if charge.modulus else max(ordered[b - 1] - ordered[a] for a, b in spans)
        is_read = np.zeros((dim, dim), dtype=bool)
        for low, high in spans:
            inside = (low <= place) & (place < high)
            is_read |= np.outer(inside, inside)

        # The propagators' entries are laid out in one row, after a zero. The one that takes entry
        # j of ρ to entry i stands at starts[i] + positions[j].
        starts, positions, self.size = np.zeros(dim**2, int), np.zeros(dim**2, int), 1
        sectors, wanted = [], list[np.ndarray | None]()
        # The sectors with a negative gap in charge are the adjoints of the others.
        for label in np.unique(sector_of[((gaps >= 0) & (gaps <= band)).ravel()]):
            entries = np.flatnonzero(sector_of == label)
            sectors.append(entries)
            positions[entries] = np.arange(len(entries))
            (read,) = np.nonzero(is_read.ravel()[entries])
            if order is not None or not len(read):
                read = np.arange(len(entries))
            wanted.append(read if len(read) < len(entries) else None)
            starts[entries[read]] = self.size + len(entries) * np.arange(len(read))
            self.size += len(entries) * len(read)
        self.propagators = Sectors(block, sectors, order, wanted)

        reaches, self._blocks = _reaches(block), list[_ChoiBlock]()
        for shift in np.unique(gaps.T[reaches]):
            rows, cols = np.nonzero(reaches & (shift == gaps.T))
            by_place, windows = np.argsort(place[rows], kind="stable"), []
            rows, cols = rows[by_place], cols[by_place]
            for own in _largest(np.searchsorted(place[rows], spans)):
                after, before = (side[own, None] * dim + side[own] for side in (rows, cols))
                # Only the lower triangle is right, and only that is read.
                known = (sector_of[after] == sector_of[before]) & (starts[after] > 0)
                table = (starts[after] + positions[before]) * known
                windows.append((own, table.astype(np.int32)))
            self._blocks.append(_ChoiBlock(rows, cols, windows))

    def _entries(self, points: Points) -> np.ndarray:
        """A zero and then all the propagators' entries, by (point, entry)."""
        count = len(points)
        limits.check_table(6.0 * self.size * count, "The Choi matrix", times=count)
        parts = [part.reshape(count, -1) for part in self.propagators(points)]
        return np.concatenate([np.zeros((count, 1)), *parts], axis=1)

    def orthogonal(self, points: Points) -> list[Scattered]:
        """The fewest Kraus operators, with values by (term, point, entry)."""
        entries = self._entries(points)
        return [
            replace(self._on_qubits(rows, cols, _factor(sign * entries, windows)), sign=sign)
            for sign in self.signs
            for rows, cols, windows in self._blocks
        ]

    def quick(self, points: Points, budget: float) -> Iterator[tuple[list[Scattered], float]]:
        """For each point, operators by (term, entry), and the probability that they leave out.

        That probability is about the ``budget`` at most. A pivoted Cholesky factor has a few more
        terms than the eigenvectors, at a tenth of the cost. What it leaves is positive, so its
        trace bounds it.
        """
        entries, dim = self._entries(points), len(self.numbering.levels)
        # A band is completed, and a tiny block is factored, for all points in one call.
        is_batched = [
            len(windows) > 1 or len(rows) <= _TINY_BLOCK for rows, _, windows in self._blocks
        ]
        ready = {
            n: _factor(entries, block.windows, _pivoted_factors)
            for n, block in enumerate(self._blocks)
            if is_batched[n]
        }
        for point, own in enumerate(entries):
            factors = [
                ready[n][:, point]
                if is_batched[n]
                else pivoted_choi_factor(own[windows[0][1]], budget / dim**2 / 2)
                for n, (_, _, windows) in enumerate(self._blocks)
            ]
            weights = [np.linalg.norm(factor, axis=1) ** 2 for factor in factors]
            lightest = np.sort(np.concatenate(weights))
            lost = abs(dim - lightest.sum()) + np.append(0, lightest.cumsum())
            count = min(max(int(np.searchsorted(lost, budget)) - 1, 0), len(lightest) - 1)
            kept = [(weight >= lightest[count]) & (weight > 0) for weight in weights]
            families = [
                self._on_qubits(rows, cols, factor[keep])
                for (rows, cols, _), factor, keep in zip(self._blocks, factors, kept)
                if keep.any()
            ]
            yield families, lost[count]

    def _on_qubits(self, rows: np.ndarray, cols: np.ndarray, values: np.ndarray) -> Scattered:
        """Operators on the block's levels as operators on its qubits' basis states.

        One level stands for all the idle basis states, and its entry is repeated for each.
        """
        levels, idle = self.numbering.levels, self.numbering.idle[1:]
        (stand_in,) = np.nonzero(cols == len(levels) - 1)
        if len(idle) and len(stand_in):
            values = np.concatenate([values, values[..., stand_in.repeat(len(idle))]], axis=-1)
            return Scattered(np.append(levels[rows], idle), np.append(levels[cols], idle), values)
        return Scattered(levels[rows], levels[cols], values)


def _reaches(block: Matrices) -> np.ndarray:
    """By (level after, level before), whether the Hamiltonian and the jumps lead there."""
    links = sum(map(pattern_of, block.jumps), waiting_pattern(block.hamiltonian, block.jumps))
    # Dense, since SciPy 1.14 finds no paths in a sparse array with 64-bit indices.
    return np.isfinite(shortest_path(links.toarray().T > 0, "D", unweighted=True)).T


def _spans(block: Block, narrow: bool) -> tuple[np.ndarray, list[tuple[int, int]]]:
    """Each level's place in the order of charge, and ranges of places that cover what is read."""
    levels, charge = block.numbering.levels, block.numbering.charge
    order = np.argsort(charge.values, kind="stable")
    ordered, dim, place = charge.values[order], len(order), np.argsort(order)
    ends = np.full(dim, dim)
    if narrow and block.measured is not None:
        # Idle basis states share the place of the last level.
        places, ends = np.full(len(block.measured), place[-1]), np.arange(1, dim + 1)
        places[levels] = place
        rows, cols = np.nonzero(block.measured)
        np.maximum.at(ends, places[rows], places[cols] + 1)
        ends = np.maximum.accumulate(ends)
    elif block.band is not None:
        ends = np.searchsorted(ordered, ordered + block.band, "right")
    # Only a positive matrix can be completed, and a band over half as wide as ρ saves nothing.
    if block.matrices.is_signed or 2 * (ends - np.arange(dim)).max() > dim + 1:
        ends[:] = dim
    return place, [
        (run.start, run.stop) for run in _largest(np.column_stack([np.arange(dim), ends]))
    ]


def _largest(runs: np.ndarray) -> list[slice]:
    """Return the runs that no other contains, from (start, stop) pairs in rising order."""
    first = {stop: start for start, stop in runs[::-1].tolist() if stop > start}
    last = {start: stop for stop, start in sorted(first.items())}
    return [slice(*pair) for pair in sorted(last.items())]


def _pivoted_factors(choi: np.ndarray) -> np.ndarray:
    """Factor positive matrices by (point, row, column) into vectors by (term, point, row).

    This is quicker than ``factor_choi``, but may take a few more terms.
    """
    if choi.shape[-1] <= _TINY_BLOCK:
        return factor_choi(choi)
    factors = [pivoted_choi_factor(own, NEGLIGIBLE * own.diagonal().real.max()) for own in choi]
    vectors = np.zeros((max(1, *map(len, factors)), *choi.shape[:2]), dtype=complex)
    for point, factor in enumerate(factors):
        vectors[: len(factor), point] = factor
    return vectors


def _factor(
    entries: np.ndarray,
    windows: list[tuple[slice, np.ndarray]],
    factor_window: Callable[[np.ndarray], np.ndarray] = factor_choi,
) -> np.ndarray:
    """Vectors v[term, point, entry] whose Σ v v† matches the Choi matrix on each of the windows."""
    parts = [
        factor_window(np.take(entries, places, axis=1)).swapaxes(0, 1) for _, places in windows
    ]
    if len(parts) == 1:
        return parts[0].swapaxes(0, 1)
    rank, done = max(part.shape[1] for part in parts), 0
    vectors = np.zeros((len(entries), rank, windows[-1][0].stop), dtype=complex)
    for (own, _), part in zip(windows, parts):
        shared = max(done - own.start, 0)
        new = part[..., shared:]
        if shared:
            # Two factors of the overlap differ by an isometry on the terms.
            overlap = vectors[..., own.start : done] @ part[..., :shared].conj().swapaxes(1, 2)
            left, _, right = np.linalg.svd(overlap, full_matrices=False)
            new = left @ (right @ new)
        vectors[:, : new.shape[1], own.start + shared : own.stop], done = new, own.stop
    # The terms are made orthogonal, with the heaviest first.
    mixing = np.linalg.eigh(vectors @ vectors.conj().swapaxes(1, 2)).eigenvectors[..., ::-1]
    return (mixing.conj().swapaxes(1, 2) @ vectors).swapaxes(0, 1)
