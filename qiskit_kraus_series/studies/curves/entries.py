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

from ...channels.liouvillian import liouvillian_pattern, mirror_of
from ...model.blocks import Block
from ...model.observables import Word
from ...model.structure.charge import waiting_pattern
from ..problem import entries_read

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
            evolved[_upstream(liouvillian_pattern(block.matrices), pattern)] = 1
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
    links, dim = liouvillian_pattern(block.matrices), block.matrices.dim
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


def _upstream(links: sparse.csr_array, pattern: np.ndarray) -> np.ndarray:
    """The entries from which the evolution can fill the pattern."""
    if not pattern.any():
        return np.zeros(0, dtype=int)
    distances = dijkstra(links, indices=np.flatnonzero(pattern), unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))
