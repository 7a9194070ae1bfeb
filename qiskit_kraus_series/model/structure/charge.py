"""Finding a conserved charge from the nonzero entries, and numbering the levels by it.

A charge, such as the number of excitations, is kept by H and shifted by a fixed amount by each jump
(a weak symmetry). The Choi matrix is then block diagonal, and each Kraus operator shifts the charge
by a fixed amount. With the charge in the high bits of a basis state, that shift is an addition, and
only the low bits need a dense unitary.
"""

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
"""With more jumps, solving for their shifts in exact fractions takes longer than it could save."""


@dataclass(frozen=True, eq=False)
class Charge:
    """An integer for each level, which H keeps and each jump shifts by a constant.

    A nonzero ``modulus`` means that this holds only for the remainder, as for a parity. A modulus
    of 1 thus stands for no conserved charge.
    """

    values: np.ndarray
    modulus: int = 0

    def reduced(self, differences: np.ndarray) -> np.ndarray:
        """Differences of charge, taken by the modulus if there is one."""
        return differences % self.modulus if self.modulus else differences

    @cached_property
    def choi_entries(self) -> int:
        """The number of entries in the Choi matrix's diagonal blocks, one for each shift."""
        shifts = self.reduced(np.subtract.outer(self.values, self.values))
        return int((np.unique(shifts, return_counts=True)[1] ** 2).sum())

    def split(self, least: int = 0) -> tuple[int, int]:
        """Choose the numbers of charge bits and index bits, ``least`` or more together.

        The charge bits hold the charge modulo a power of two, which is conserved as well. The index
        bits tell the levels with one remainder apart. The split with the least estimated gates is
        returned.
        """
        most = qubits_for(self.modulus or int(self.values.max()) + 1)
        options = []
        for bits in range(most + 1):
            index = max(qubits_for(int(np.bincount(self.values % 2**bits).max())), least - bits)
            options.append((2**bits * (4**index + 2**index), bits, index))
        return min(options)[1:]


def waiting_pattern(hamiltonian: Entries, jumps: tuple[Entries, ...]) -> sparse.csr_array:
    """Where the effective Hamiltonian H - iΣL†L/2, which acts between jumps, can be nonzero."""
    return sum((jump.T @ jump for jump in map(pattern_of, jumps)), pattern_of(hamiltonian))


def pattern_of(operator: Entries) -> sparse.csr_array:
    """A sparse matrix with a 1 wherever the operator has an entry."""
    ones = np.ones(len(operator.rows))
    return sparse.csr_array((ones, (operator.rows, operator.cols)), shape=(operator.dim,) * 2)


def find_charge(hamiltonian: Entries, jumps: tuple[Entries, ...]) -> Charge:
    """Find the conserved charge that leaves the fewest entries in the Choi matrix.

    Levels that the effective Hamiltonian joins form a group of equal charge. The jumps link the
    groups into a graph, and around each of its loops the shifts must add up to 0. A few integer
    solutions of those equations are tried, and parities where there is none.
    """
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
    # Weights far apart let one charge tell apart what several conserved ones do.
    trials.append(sum((5**k * shifts for k, shifts in enumerate(basis[:8])), 0 * trials[-1]))
    found = [Charge(np.zeros(len(group), dtype=int), 1)]
    found += [Charge(_side_by_side(paths @ shifts, island)[group]) for shifts in trials]
    # Without an integer charge, try each choice of the jumps that flip a parity.
    for shifts in product((0, 1), repeat=len(jumps)) if not basis and len(jumps) <= 10 else ():
        if not (np.array([*loops, (0,) * len(jumps)]) @ shifts % 2).any():
            found.append(Charge((paths @ shifts % 2)[group], 2))
    return min(found, key=lambda charge: (charge.choi_entries, charge.values.max()))


def _side_by_side(charges: np.ndarray, island: np.ndarray) -> np.ndarray:
    """Offset the charges of each island of connected levels, so that no two islands overlap.

    Nothing joins two islands, so any offset is allowed, and this one gives the smallest blocks.
    """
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
    """An order of a block's basis states in which the high bits hold the charge.

    Attributes:
        levels: The basis states whose evolution must be computed.
        idle: The basis states that no operator touches. If there are any, the last of ``levels``
            stands for them all.
        charge: The charge of each of ``levels``.
        charge_bits: The number of high bits, which hold the charge's remainder.
        index_bits: The number of low bits, which tell states of equal remainder apart.
        places: For each basis state, the basis state at which it is to stand.
    """

    levels: np.ndarray
    idle: np.ndarray
    charge: Charge
    charge_bits: int
    index_bits: int
    places: np.ndarray

    @property
    def is_plain(self) -> bool:
        """Whether every basis state stays where it is."""
        return bool((self.places == np.arange(len(self.places))).all())


def used_levels(operators: tuple[Entries, ...]) -> tuple[np.ndarray, np.ndarray]:
    """Return the levels that need computing, and the idle ones that no operator touches.

    The idle levels all evolve alike, so one of them is appended to the first array to stand for
    all.
    """
    touched = np.unique(np.concatenate([index for op in operators for index in (op.rows, op.cols)]))
    idle = np.setdiff1d(np.arange(operators[0].dim), touched)
    return np.append(touched, idle[:1]), idle


def place_levels(
    charge: Charge, levels: np.ndarray, charge_bits: int, index_bits: int
) -> np.ndarray:
    """Give each level a basis state, with its charge's remainder in the high bits.

    A run of the level's own bits serves as the index if that tells the levels apart, since the
    reordering then takes fewer gates. Otherwise the levels of each remainder are counted off.
    """
    residues = charge.values % 2**charge_bits
    for low in range(max(qubits_for(int(levels.max()) + 1) - index_bits, 0) + 1):
        places = residues << index_bits | (levels >> low) % 2**index_bits
        if len(np.unique(places)) == len(places):
            return places
    order = np.argsort(residues, kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order)) - np.searchsorted(residues[order], residues[order])
    return residues << index_bits | ranks
