"""The basis of a block's levels in which its hierarchy is cheapest to solve.

The work grows with the entries of the couplings, and with the size of the sectors that the
equation leaves apart. Both depend on the basis: Σσx is as cheap as Σσz in its own eigenbasis.
Spins that are only turned together also keep their total spin, and all multiplets of one total
spin evolve alike, so one of them is solved for all.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import polar
from scipy.sparse.csgraph import connected_components

from ...model.blocks import Matrices
from ...model.forms import Entries, as_entries
from .equation import Equation

_ROUNDING = 1e-12
"""After a change of basis, entries below this share of an operator's largest are taken for 0."""
_LONGEST = 1e5
"""In a run of more radians than this, such entries could matter, and the basis is kept."""


@dataclass(frozen=True, eq=False)
class Frame:
    """A basis, as the columns of ``vectors``, made of multiplets that no operator leaves.

    Vector k lies in multiplet ``multiplets[k]``, and is solved as level ``levels[k]``. Multiplets
    that evolve alike share their levels.
    """

    vectors: np.ndarray
    multiplets: np.ndarray
    levels: np.ndarray

    def operator(self, given: Entries) -> Entries:
        """The operator on the levels that are solved."""
        vectors = self.vectors[:, np.unique(self.levels, return_index=True)[1]]
        matrix = vectors.conj().T @ given.dense() @ vectors
        return Entries.from_dense(matrix * (np.abs(matrix) > _ROUNDING * given.size))

    def holds(self, given: Entries) -> bool:
        """Whether the operator keeps the multiplets, and acts alike on those that share levels."""
        solved = self.operator(given).dense()[np.ix_(self.levels, self.levels)] * self._together
        miss = self.vectors.conj().T @ given.dense() @ self.vectors - solved
        return bool(np.abs(miss).max() <= 2 * _ROUNDING * given.size)

    def equation(self, given: Equation) -> Equation:
        """The equation on the levels that are solved."""
        system, drive = given.system, given.system.drive
        if drive is None:
            jumps = tuple(map(self.operator, system.jumps))
            system = Matrices(self.operator(system.hamiltonian), jumps, system.rates)
        else:
            zero = Entries.of(int(self.levels.max()) + 1)
            drive = replace(drive.with_operators(self.operator), zero=zero)
            system = Matrices.of(*drive.generic(), np.ones(len(drive.jumps)), drive)
        return replace(given, system=system, couplings=tuple(map(self.operator, given.couplings)))

    def given_maps(self, solved: np.ndarray) -> np.ndarray:
        """Maps on ρ stacked by rows in the given basis, from those on the levels solved."""
        entries = np.add.outer(self.levels * (self.levels.max() + 1), self.levels).ravel()
        maps = solved[:, entries[:, None], entries] * np.kron(self._together, self._together)
        tensor = maps.reshape(len(maps), *self.vectors.shape * 2)
        for factor in (self.vectors, self.vectors.conj(), self.vectors.conj(), self.vectors):
            tensor = np.tensordot(tensor, factor, (1, 1))
        return tensor.reshape(maps.shape)

    @property
    def _together(self) -> np.ndarray:
        return self.multiplets[:, None] == self.multiplets


def cheaper_frame(equation: Equation) -> Frame | None:
    """A frame in which the couplings are diagonal if they commute; ``None`` if it gains nothing."""
    system, dim = equation.system, equation.system.dim
    if dim <= 2 or equation.speed * equation.duration > _LONGEST:
        return None
    forms = [system.hamiltonian, *system.jumps]
    if system.drive is not None:
        sums = (system.drive.hamiltonian, *system.drive.jumps)
        forms = [as_entries(form) for terms in sums for form, _ in terms]
    forms = [form for form in (*equation.couplings, *forms) if form.size]
    operators = np.array([form.dense() / form.size for form in forms])
    random = np.random.default_rng(0)
    coupling = _mixture(operators[: len(equation.couplings)], random)
    frame = _by_multiplets(operators, coupling, random)
    if not frame.multiplets.any() or not all(map(frame.holds, forms)):
        # This basis does not depend on the Hamiltonian, so a sweep can share its hierarchies.
        frame = Frame(np.linalg.eigh(coupling)[1], np.zeros(dim, dtype=int), np.arange(dim))
    return frame if frame.equation(equation).cost < equation.cost else None


def _mixture(operators: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A random Hermitian combination of the operators and their adjoints."""
    matrix = np.tensordot(random.normal(size=(len(operators), 2)) @ [1, 1j], operators, 1)
    return matrix + matrix.conj().T


def _by_multiplets(
    operators: np.ndarray, coupling: np.ndarray, random: np.random.Generator
) -> Frame:
    """The eigenvectors of the coupling within each multiplet, unless the draw is unlucky.

    A random polynomial in the operators keeps every multiplet, and repeats an eigenvalue only in
    multiplets that evolve alike. A second one tells which of its eigenvectors belong together.
    """

    def polynomial() -> np.ndarray:
        first, second, third = (_mixture(operators, random) for _ in range(3))
        matrix = first + first @ second + first @ second @ third
        matrix += matrix.conj().T
        return matrix / np.abs(matrix).max()

    values, vectors = np.linalg.eigh(polynomial())
    spaces = np.split(vectors, np.flatnonzero(np.diff(values) > _ROUNDING) + 1, axis=1)
    starts = np.cumsum([0, *(space.shape[1] for space in spaces)])
    other, copies = polynomial(), np.diff(starts)
    links = np.abs(vectors.conj().T @ other @ vectors) > np.sqrt(_ROUNDING)
    links = np.logical_or.reduceat(np.logical_or.reduceat(links, starts[:-1]), starts[:-1], axis=1)
    count, kinds = connected_components(links & (copies[:, None] == copies), directed=False)
    spans, levels, num_levels = [], [], 0
    for kind in range(count):
        own = [spaces[number] for number in np.flatnonzero(kinds == kind)]
        aligned = [space @ polar(space.conj().T @ other @ own[0])[0] for space in own[1:]]
        by_copy = np.array([own[0], *aligned]).T
        turn = np.linalg.eigh(by_copy[0].conj().T @ coupling @ by_copy[0])[1]
        spans += list(by_copy @ turn)
        levels += [num_levels + np.arange(len(own))] * len(by_copy)
        num_levels += len(own)
    multiplets = np.repeat(np.arange(len(spans)), [len(own) for own in levels])
    return Frame(np.hstack(spans), multiplets, np.concatenate(levels))
