"""Which entries of ρ a measurement reads, and the sectors of the Liouvillian that feed those.

Only these entries need to be interpolated over time, and they often oscillate far less than the
whole state does.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from ...channels.liouvillian import liouvillian, liouvillian_pattern, mirror_of, on_real_numbers
from ...model.blocks import Block
from ...model.observables import Word
from ...model.structure.charge import waiting_pattern
from ..problem import entries_read

Operator = dict[Word, complex]
"""An operator that need not be Hermitian, as the coefficient of each operator string."""

_MOST_QUBITS = 9
"""The widest block whose Liouvillian is written out. It then has 4⁹ = 262,144 rows."""
_MOST_NONZEROS = 2**22
"""The most nonzero entries of a Liouvillian that is written out, which take about 80 MB."""


@dataclass(frozen=True, eq=False)
class Readout:
    """What is measured after an evolution.

    Attributes:
        operators: The operators that are measured, or ``None`` for the whole state.
        sides: The operators l and b, if this is the evolution up to t in ⟨l(t) A(t+τ) b(t)⟩. What
            is read is then l A(τ) b, with each operator A in the Heisenberg picture at any delay τ.
    """

    operators: Sequence[Operator] | None
    sides: tuple[Operator, Operator] | None = None

    @cached_property
    def supports(self) -> set[frozenset[int]] | None:
        """The qubits of each operator string, or ``None`` if any qubits may be read together."""
        if self.operators is None or self.sides is not None:
            return None
        return {frozenset(q for q, _ in string) for terms in self.operators for string in terms}

    def groups(self, blocks: Sequence[Block]) -> list[tuple[int, ...]]:
        """Return the largest sets of blocks, by their numbers, that one operator string reads."""
        block_of = {qubit: number for number, block in enumerate(blocks) for qubit in block.qubits}
        if self.operators is None:
            return [tuple(range(len(blocks)))] if blocks else []
        sets: set[frozenset[int]] = {frozenset()}
        for factor in (self.operators, *([side] for side in self.sides or ())):
            strings = (string for terms in factor for string in terms)
            own = {frozenset(block_of[q] for q, _ in string if q in block_of) for string in strings}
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
        """Return a mask of the entries of the block's ρ that are read, with their transposes."""
        dim = 2**block.num_qubits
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
        return pattern & reachable_entries(block)


def reachable_entries(block: Block) -> np.ndarray:
    """Return a mask of the entries of the block's ρ between levels that the state can reach."""
    levels = block.scope.levels
    if levels is None:
        levels = np.ones(2**block.num_qubits, dtype=bool)
    return np.outer(levels, levels)


def _acts_as_identity(block: Block, operators: Sequence[Operator]) -> bool:
    """Return whether an operator reads the block's trace and nothing else of it, in some term.

    That is so if a string on the other qubits occurs only with the identity on the block. Where it
    also occurs with other letters, as in (I + Z)⊗B, ``entries_read`` finds what the sum reads.
    """
    qubits = set(block.qubits)
    for terms in operators:
        touches: dict[Word, bool] = defaultdict(bool)
        for string in terms:
            rest = tuple(factor for factor in string if factor[0] not in qubits)
            touches[rest] |= len(rest) < len(string)
        if not all(touches.values()):
            return True
    return False


class ReadSector(NamedTuple):
    """A set of entries of ρ that the Liouvillian couples, of which some are read.

    Attributes:
        entries: Their indices in ρ, flattened by rows.
        read: The positions among them of those that are read.
        mirror: The position of each one's transpose, or ``None`` if those form another sector.
    """

    entries: np.ndarray
    read: np.ndarray
    mirror: np.ndarray | None


def is_small(block: Block) -> bool:
    """Return whether a block's Liouvillian is small enough to be written as a sparse matrix."""
    if block.num_qubits > _MOST_QUBITS:
        return False
    matrices = block.matrices
    links = 2 * matrices.dim * waiting_pattern(matrices.hamiltonian, matrices.jumps).nnz
    return links + sum(len(jump.rows) ** 2 for jump in matrices.jumps) <= _MOST_NONZEROS


def sectors_read(block: Block, pattern: np.ndarray, mirrors: bool = False) -> list[ReadSector]:
    """Return the sectors that feed the entries of ρ in the mask ``pattern``.

    Of two sectors that are each other's transposes, only one is returned unless ``mirrors``.
    """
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


def adjoint_generators(block: Block, sectors: list[ReadSector]) -> Iterator[sparse.csr_array]:
    """Yield the transposed Liouvillian of a constant block, which evolves operators, by sector.

    On a sector that holds its own transposes, it is the real matrix that acts on Re ρ + Im ρ.
    """
    matrices = block.matrices
    adjoint = liouvillian(matrices.hamiltonian, matrices.jumps, matrices.rates).T.tocsr()
    for entries, _, mirror in sectors:
        generator = adjoint[entries][:, entries]
        yield generator if mirror is None else on_real_numbers(generator, mirror)


def _upstream(links: sparse.csr_array, pattern: np.ndarray) -> np.ndarray:
    """Return the entries of ρ that feed the pattern, given the Liouvillian's nonzero entries."""
    if not pattern.any():
        return np.zeros(0, dtype=int)
    distances = dijkstra(links, indices=np.flatnonzero(pattern), unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))
