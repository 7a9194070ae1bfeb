"""A conserved charge, found from the nonzero entries, and a numbering of levels by it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..forms import Entries
from ..sites import qubits_for

_MOST_JUMPS = 48
"""Past this, solving for the shifts takes longer than it could save."""


@dataclass(frozen=True, eq=False)
class Charge:
    """An integer for each level, that H keeps and each jump shifts by a constant.

    With a ``modulus`` that holds only for the remainder; a modulus of 1 says nothing.
    """

    values: np.ndarray
    modulus: int = 0

    def reduced(self, differences: np.ndarray) -> np.ndarray:
        return differences % self.modulus if self.modulus else differences

    @cached_property
    def choi_entries(self) -> int:
        """Entries in the blocks of the Choi matrix, one block for each shift."""
        shifts = self.reduced(np.subtract.outer(self.values, self.values))
        return int((np.unique(shifts, return_counts=True)[1] ** 2).sum())

    def split(self, least: int = 0) -> tuple[int, int]:
        """The cheapest numbers of charge and index bits, ``least`` or more together.

        The charge bits hold the remainder, which is conserved as well.
        """
        most = qubits_for(self.modulus or int(self.values.max()) + 1)
        options = []
        for bits in range(most + 1):
            index = max(qubits_for(int(np.bincount(self.values % 2**bits).max())), least - bits)
            options.append((2**bits * (4**index + 2**index), bits, index))
        return min(options)[1:]


def waiting_pattern(hamiltonian: Entries, jumps: tuple[Entries, ...]) -> sparse.csr_array:
    """Where H - iΣL†L/2 can have entries."""
    return sum((jump.T @ jump for jump in map(pattern_of, jumps)), pattern_of(hamiltonian))


def pattern_of(operator: Entries) -> sparse.csr_array:
    ones = np.ones(len(operator.rows))
    return sparse.csr_array((ones, (operator.rows, operator.cols)), shape=(operator.dim,) * 2)


def find_charge(hamiltonian: Entries, jumps: tuple[Entries, ...]) -> Charge:
    """The charge that splits the Choi matrix best."""
    count, group = connected_components(waiting_pattern(hamiltonian, jumps), directed=False)
    links: list[set[tuple[int, int, int]]] = [set() for _ in range(count)]
    for number, jump in enumerate(jumps):
        for source, target in zip(group[jump.cols].tolist(), group[jump.rows].tolist()):
            links[source].add((target, number, -1))
            links[target].add((source, number, 1))
    # Each group's charge as a combination of the jumps' shifts; loops constrain those.
    unit, paths = np.eye(len(jumps), dtype=int), np.zeros((count, len(jumps)), dtype=int)
    island, loops = np.full(count, -1), set()
    for root in range(count):
        queue = [root] if island[root] < 0 else []
        island[queue] = root
        for here in queue:
            for there, number, sign in sorted(links[here]):
                path = paths[here] + sign * unit[number]
                if island[there] < 0:
                    island[there], paths[there] = root, path
                    queue.append(there)
                loops.add(tuple((path - paths[there]).tolist()))
    basis = _null_space(sorted(loops), len(jumps)) if len(jumps) <= _MOST_JUMPS else []
    trials = [*basis, sum(basis, np.zeros(len(jumps), dtype=int))]
    trials.append(sum((5**k * shifts for k, shifts in enumerate(basis[:8])), 0 * trials[-1]))
    found = [Charge(np.zeros(len(group), dtype=int), 1)]
    found += [Charge(_side_by_side(paths @ shifts, island)[group]) for shifts in trials]
    for shifts in product((0, 1), repeat=len(jumps)) if not basis and len(jumps) <= 10 else ():
        if not (np.array([*loops, (0,) * len(jumps)]) @ shifts % 2).any():
            found.append(Charge((paths @ shifts % 2)[group], 2))
    return min(found, key=lambda charge: (charge.choi_entries, charge.values.max()))


def _side_by_side(charges: np.ndarray, island: np.ndarray) -> np.ndarray:
    """Levels that nothing joins may be offset freely; apart, they make the smallest blocks."""
    charges, top = charges // (np.gcd.reduce(charges) or 1), 0
    for members in (island == root for root in np.unique(island)):
        charges[members] += top - charges[members].min()
        top = charges[members].max() + 1
    return charges


def _null_space(rows: list[tuple[int, ...]], width: int) -> list[np.ndarray]:
    """Integer vectors that span the solutions of rows·x = 0."""
    pivots: dict[int, list[Fraction]] = {}
    for given in rows:
        row = list(map(Fraction, given))
        for column, pivot in pivots.items():
            row = [a - row[column] * b for a, b in zip(row, pivot)]
        if any(row):
            column = next(k for k, value in enumerate(row) if value)
            row = [value / row[column] for value in row]
            pivots = {k: [a - p[column] * b for a, b in zip(p, row)] for k, p in pivots.items()}
            pivots[column] = row
    basis = []
    for free in sorted(set(range(width)) - set(pivots)):
        vector = [-pivots[k][free] if k in pivots else Fraction(k == free) for k in range(width)]
        scale = math.lcm(*(value.denominator for value in vector))
        basis.append(np.array([int(value * scale) for value in vector]))
    return basis


@dataclass(frozen=True, eq=False)
class Numbering:
    """Basis state n is to stand at ``places[n]``, whose high bits are its charge's remainder.

    ``charge`` is given for the ``levels``. The basis states ``idle`` are touched by no operator,
    and the last of the levels stands for them all.
    """

    levels: np.ndarray
    idle: np.ndarray
    charge: Charge
    charge_bits: int
    index_bits: int
    places: np.ndarray

    @property
    def is_plain(self) -> bool:
        return bool((self.places == np.arange(len(self.places))).all())


def used_levels(operators: tuple[Entries, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The levels that need computing, and the idle ones, for which the last of those stands."""
    touched = np.unique(np.concatenate([index for op in operators for index in (op.rows, op.cols)]))
    idle = np.setdiff1d(np.arange(operators[0].dim), touched)
    return np.append(touched, idle[:1]), idle


def place_levels(
    charge: Charge, levels: np.ndarray, charge_bits: int, index_bits: int
) -> np.ndarray:
    """A place for each level. Bits of its own number serve as the index if any can."""
    residues = charge.values % 2**charge_bits
    for low in range(max(qubits_for(int(levels.max()) + 1) - index_bits, 0) + 1):
        places = residues << index_bits | (levels >> low) % 2**index_bits
        if len(np.unique(places)) == len(places):
            return places
    order = np.argsort(residues, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(residues[order], residues[order])
    return residues << index_bits | ranks
