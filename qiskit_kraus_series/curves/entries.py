"""The entries of ρ that are read, and a block's generator on those that they depend on."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ..problem import entries_read
from ..series.steady.equation import mirror_of
from ..systems.blocks import Block, Matrices
from ..systems.observables import Word
from ..systems.structure.charge import pattern_of, waiting_pattern

Operator = dict[Word, complex]

_MOST_QUBITS = 9
_MOST_LINKS = 2**22
"""Entries of a block's sparse Liouvillian."""


@dataclass(frozen=True, eq=False)
class Readout:
    """What is measured after an evolution: these ``operators``, or all of the state.

    In a correlation, ``sides`` stand to the left and right of the evolved operator in between.
    """

    operators: Sequence[Operator] | None
    sides: tuple[Operator, Operator] | None = None

    @cached_property
    def supports(self) -> set[frozenset[int]] | None:
        """The qubits of each word; ``None`` if any may be read together."""
        if self.operators is None or self.sides is not None:
            return None
        return {frozenset(q for q, _ in word) for terms in self.operators for word in terms}

    def groups(self, blocks: Sequence[Block]) -> list[tuple[int, ...]]:
        """The largest sets of blocks that one word reads."""
        home = {qubit: number for number, block in enumerate(blocks) for qubit in block.qubits}
        if self.operators is None:
            return [tuple(range(len(blocks)))] if blocks else []
        sets: set[frozenset[int]] = {frozenset()}
        for factor in (self.operators, *([side] for side in self.sides or ())):
            words = (word for terms in factor for word in terms)
            own = {frozenset(home[q] for q, _ in word if q in home) for word in words}
            sets = {first | second for first in sets for second in own}
        largest: dict[int, list[frozenset[int]]] = defaultdict(list)
        found = []
        for members in sorted(sets - {frozenset()}, key=lambda own: (-len(own), sorted(own))):
            if not any(members < other for other in largest[min(members)]):
                found.append(tuple(sorted(members)))
                for number in members:
                    largest[number].append(members)
        return found

    def pattern(self, block: Block) -> np.ndarray:
        """The entries of the block's ρ that are read, with their transposes."""
        dim, levels = 2**block.num_qubits, block.scope.levels
        pattern = np.ones((dim, dim), dtype=bool)
        if self.operators is not None:
            pattern = entries_read(block, self.operators)
        if self.sides is not None:
            assert self.operators is not None
            pattern = pattern | _acts_as_identity(block, self.operators) * np.eye(dim, dtype=bool)
            evolved = np.zeros(dim**2)
            evolved[_upstream(_links(block.matrices), pattern)] = 1
            left, right = (
                entries_read(block, [side], mirrored=False)
                | _acts_as_identity(block, [side]) * np.eye(dim, dtype=bool)
                for side in self.sides
            )
            pattern = left @ evolved.reshape(dim, dim) @ right > 0
            pattern |= pattern.T
        return pattern if levels is None else pattern & np.outer(levels, levels)


def _acts_as_identity(block: Block, operators: Sequence[Operator]) -> bool:
    """Whether some part of an operator leaves the block alone."""
    qubits = set(block.qubits)
    for terms in operators:
        touches: dict[Word, bool] = defaultdict(bool)
        for word in terms:
            rest = tuple(factor for factor in word if factor[0] not in qubits)
            touches[rest] |= len(rest) < len(word)
        if not all(touches.values()):
            return True
    return False


class ReadSector(NamedTuple):
    """Entries of ρ, stacked by rows, and the positions among them that are read.

    ``swap`` is the position of each one's transpose, or ``None`` if those are a sector apart.
    """

    entries: np.ndarray
    read: np.ndarray
    swap: np.ndarray | None


def is_small(block: Block) -> bool:
    """Whether its Liouvillian may be written out."""
    if block.num_qubits > _MOST_QUBITS:
        return False
    matrices = block.matrices
    links = 2 * matrices.dim * waiting_pattern(matrices.hamiltonian, matrices.jumps).nnz
    return links + sum(len(jump.rows) ** 2 for jump in matrices.jumps) <= _MOST_LINKS


def sectors_read(block: Block, pattern: np.ndarray, mirrors: bool = False) -> list[ReadSector]:
    """Those that hold the pattern. Unless ``mirrors``, one of each pair of transposes."""
    links, dim = _links(block.matrices), block.matrices.dim
    entries = _upstream(links, pattern)
    if not len(entries):
        return []
    labels = connected_components(links[entries][:, entries], directed=False)[1]
    order = np.argsort(labels, kind="stable")
    sectors = []
    for own in np.split(entries[order], np.flatnonzero(np.diff(labels[order])) + 1):
        if mirrors or own[0] <= (own % dim * dim + own // dim).min():
            read = np.flatnonzero(pattern.ravel()[own])
            sectors.append(ReadSector(own, read, mirror_of(own, dim)))
    return sectors


def liouvillian_of(matrices: Matrices) -> sparse.csr_array:
    """Of a constant block, on ρ stacked by rows."""
    hamiltonian, *jumps = (
        sparse.csr_array((op.values, (op.rows, op.cols)), (matrices.dim,) * 2)
        for op in (matrices.hamiltonian, *matrices.jumps)
    )
    effective = -1j * hamiltonian
    for jump, rate in zip(jumps, matrices.rates):
        effective = effective - rate / 2 * (jump.conj().T @ jump)
    return _superoperator(effective, jumps, matrices.rates)


def _links(matrices: Matrices) -> sparse.csr_array:
    """Where the Liouvillian can have entries, at any time."""
    waiting = waiting_pattern(matrices.hamiltonian, matrices.jumps)
    moves = [*map(pattern_of, matrices.jumps)]
    return _superoperator(waiting, moves, np.ones(len(moves)))


def _superoperator(
    effective: sparse.csr_array, jumps: list[sparse.csr_array], rates: np.ndarray
) -> sparse.csr_array:
    """ρ → Aρ + ρA† + Σ γ LρL†, which is several times faster than by SciPy's ``kron``."""
    dim = effective.shape[0]
    identity, own = sparse.eye_array(dim, format="coo"), effective.tocoo()
    products = [(1.0, own, identity), (1.0, identity, own)]
    products += [(rate, *[jump.tocoo()] * 2) for jump, rate in zip(jumps, rates)]
    rows, cols, values = [], [], []
    for rate, left, right in products:
        rows.append(np.add.outer(left.row * dim, right.row).ravel())
        cols.append(np.add.outer(left.col * dim, right.col).ravel())
        values.append(np.outer(rate * left.data, right.data.conj()).ravel())
    # SciPy 1.14 finds no paths in a sparse array with 64-bit indices.
    places = np.concatenate(rows).astype(np.int32), np.concatenate(cols).astype(np.int32)
    return sparse.csr_array((np.concatenate(values), places), (dim**2, dim**2))


def _upstream(links: sparse.csr_array, pattern: np.ndarray) -> np.ndarray:
    """The entries from which the evolution can fill the pattern."""
    if not pattern.any():
        return np.zeros(0, dtype=int)
    distances = dijkstra(links, indices=np.flatnonzero(pattern), unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))
