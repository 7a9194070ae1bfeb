"""The system's side of the HEOM: its Liouvillian and couplings, and the basis in which to solve.

An operator is stacked by rows, and a Hermitian one is held as its real plus its imaginary part.
Every generator is then a real matrix, which halves the work.

The work also grows with the entries of the couplings, and with the size of the sectors that the
equation keeps apart. Both depend on the basis, so the HEOM are solved in the couplings' eigenbasis
where that is cheaper. Spins that are only rotated together also keep their total spin, and all
multiplets of one total spin evolve alike, so one of them is solved for all.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import polar
from scipy.sparse.csgraph import connected_components

from ...model.blocks import Matrices
from ...model.forms import Entries, as_entries
from ...model.numbers import SOLVER_ROUNDING
from ..driven.generator import DENSE_ENTRIES, DrivenGenerator
from ..driven.scan import Scan
from ..liouvillian import from_real_numbers, liouvillian, liouvillian_pattern, on_real_numbers


def to_real(mirror: np.ndarray) -> sparse.csr_array:
    """The unitary that makes a vector real, if its entry ``mirror[k]`` is the conjugate of k."""
    identity = sparse.eye_array(len(mirror), format="csr")
    return ((1 - 1j) * identity + (1 + 1j) * identity[mirror]) / 2


@dataclass(frozen=True, eq=False)
class BathEquation:
    """A system and its Hermitian couplings to baths, from ``start`` for ``duration``.

    If the ``system`` has a drive, that drive depends on time and has no unbound parameters.
    """

    system: Matrices
    couplings: tuple[Entries, ...]
    start: float
    duration: float

    @property
    def size(self) -> int:
        """The number of entries of ρ."""
        return self.system.dim**2

    @cached_property
    def transposed(self) -> np.ndarray:
        """For each entry of ρ, the position of its transpose."""
        return np.arange(self.size).reshape(self.system.dim, -1).T.ravel()

    @cached_property
    def basis(self) -> sparse.csr_array:
        """The unitary that takes a Hermitian ρ to Re ρ + Im ρ."""
        return to_real(self.transposed)

    @cached_property
    def strengths(self) -> list[float]:
        """For each coupling, the norm of its commutator times that of its anticommutator."""
        spectra = (np.linalg.eigvalsh(coupling.dense()) for coupling in self.couplings)
        return [float(np.ptp(values) * 2 * np.abs(values).max()) for values in spectra]

    @cached_property
    def sectors(self) -> np.ndarray:
        """For each entry of ρ, the number of its sector under the system and the couplings."""
        links = liouvillian_pattern(self.system) + abs(self.basis)
        for coupling in self.couplings:
            links += liouvillian_pattern(replace(self.system, hamiltonian=coupling, jumps=()))
        return connected_components(links > 0, directed=False)[1]

    @cached_property
    def columns(self) -> np.ndarray:
        """For each entry of ρ, the initial operator (the column) that evolves it.

        Sectors never mix, so one column holds an entry from each of them.
        """
        same = self.sectors[:, None] == self.sectors
        return np.tril(same, -1).sum(axis=1)

    @cached_property
    def cost(self) -> float:
        """About the operations that the HEOM's derivative takes for each auxiliary operator."""
        dim = self.system.dim
        # An auxiliary operator has a few neighbors, and the coupling acts on either side of each.
        baths = 10 * np.mean([len(coupling.rows) for coupling in self.couplings]) / dim
        system = 0.0
        if self.size > DENSE_ENTRIES:
            system = 2 * len(self.system.hamiltonian.rows) / dim
            system += sum((len(jump.rows) / dim) ** 2 for jump in self.system.jumps)
        return float(self.size * (self.columns.max() + 1) * (10 + baths + system))

    @cached_property
    def pieces(self) -> list[tuple[float, float]]:
        """The intervals of elapsed time on which the drive, if there is one, is smooth."""
        if self.system.drive is None:
            return [(0.0, self.duration)]
        inner = self._scan.breaks()[1:-1] - self.start
        return list(pairwise(np.unique([0.0, *inner[inner < self.duration], self.duration])))

    @cached_property
    def speed(self) -> float:
        """About the largest frequency or rate in the Liouvillian, on average over the run."""
        if self.system.drive is None:
            return self._speed_of(self._constant.toarray())
        times = self.start + self.duration * (np.arange(16) + 0.382) / 16
        generators = (self._driven.apply(time, np.eye(self.size)) for time in times.tolist())
        return float(np.mean([self._speed_of(generator) for generator in generators]))

    @cached_property
    def bandwidth(self) -> float:
        """The highest frequency at which the system probes its baths: its own plus its drive's."""
        if self.system.drive is None:
            return self.speed
        gaps, fastest = np.diff(self._scan.times), 0.0
        # Samples that all but coincide would make a jump look like any frequency.
        wide = np.maximum(gaps, self.duration / len(gaps))
        for function in self.system.drive.functions:
            values = self._scan.samples[function]
            if power := np.abs(values[1:]) ** 2 @ gaps:
                fastest = max(fastest, np.sqrt(np.abs(np.diff(values)) ** 2 @ (1 / wide) / power))
        return self.speed + fastest

    def fixed(self, instants: Sequence[complex]) -> Any:
        """The real Liouvillian of an undriven system, or else zero, plus the baths' terminators.

        ``instants`` holds, for each bath, the integral of the Markovian part of its C(t).
        """
        total = self._constant
        for coupling, instant in zip(self.couplings, instants):
            matrix = sparse.csr_array(coupling.dense())
            total = total + liouvillian(
                instant.imag * matrix @ matrix, [matrix], [2 * instant.real]
            )
        real = on_real_numbers(total, self.transposed)
        real.eliminate_zeros()
        return real.toarray() if self.size <= DENSE_ENTRIES else real

    def driven(self, time: float, state: np.ndarray) -> np.ndarray:
        """The real Liouvillian of a driven system at this time, times ``state[entry, column]``."""
        forward, back = self._bases
        if self.size <= DENSE_ENTRIES:
            return (forward @ self._driven.apply(time, back)).real.copy() @ state
        return (forward @ self._driven.apply(time, back @ state)).real

    def maps(self, images: np.ndarray) -> np.ndarray:
        """Maps by (time, entry after, entry before), from ``images[time, entry, column]``."""
        real = images[:, :, self.columns] * (self.sectors[:, None] == self.sectors)
        return from_real_numbers(real, self.transposed)

    @cached_property
    def _bases(self) -> tuple[Any, Any]:
        basis = self.basis.toarray() if self.size <= DENSE_ENTRIES else self.basis
        return basis, basis.conj().T

    @cached_property
    def _constant(self) -> sparse.csr_array:
        if self.system.drive is not None:
            return sparse.csr_array((self.size, self.size), dtype=complex)
        return liouvillian(self.system.hamiltonian, self.system.jumps, self.system.rates)

    @cached_property
    def _driven(self) -> DrivenGenerator:
        assert self.system.drive is not None
        # All entries are one sector, whose frequencies come in pairs and so share none.
        return DrivenGenerator(self.system.drive, [np.arange(self.size)])

    @cached_property
    def _scan(self) -> Scan:
        assert self.system.drive is not None
        return Scan(self.system.drive, self.start, np.array([self.start + self.duration]))

    def _speed_of(self, generator: np.ndarray) -> float:
        return float(np.linalg.norm(generator, 2 if self.size <= DENSE_ENTRIES else 1))


_LONGEST = 1e5
"""The most radians of a run whose basis is changed. The entries that are dropped then add up to
1e-7, far below any tolerance of a bath."""


@dataclass(frozen=True, eq=False)
class MultipletBasis:
    """A basis, as the columns of ``vectors``, made of multiplets that no operator leaves.

    Vector k lies in multiplet ``multiplets[k]``, and is solved as level ``levels[k]``. Multiplets
    that evolve alike share their levels.
    """

    vectors: np.ndarray
    multiplets: np.ndarray
    levels: np.ndarray

    def operator(self, given: Entries) -> Entries:
        """The given operator on the levels that are solved."""
        vectors = self.vectors[:, np.unique(self.levels, return_index=True)[1]]
        matrix = vectors.conj().T @ given.dense() @ vectors
        return Entries.from_dense(matrix * (np.abs(matrix) > SOLVER_ROUNDING * given.size))

    def holds(self, given: Entries) -> bool:
        """Whether the operator keeps the multiplets, and acts alike on those that share levels."""
        solved = self.operator(given).dense()[np.ix_(self.levels, self.levels)] * self._together
        miss = self.vectors.conj().T @ given.dense() @ self.vectors - solved
        return bool(np.abs(miss).max() <= 2 * SOLVER_ROUNDING * given.size)

    def equation(self, given: BathEquation) -> BathEquation:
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
        """Superoperators by time in the user's basis, from those on the levels that are solved."""
        entries = np.add.outer(self.levels * (self.levels.max() + 1), self.levels).ravel()
        maps = solved[:, entries[:, None], entries] * np.kron(self._together, self._together)
        tensor = maps.reshape(len(maps), *self.vectors.shape * 2)
        for factor in (self.vectors, self.vectors.conj(), self.vectors.conj(), self.vectors):
            tensor = np.tensordot(tensor, factor, (1, 1))
        return tensor.reshape(maps.shape)

    @property
    def _together(self) -> np.ndarray:
        """For each pair of basis vectors, whether they lie in one multiplet."""
        return self.multiplets[:, None] == self.multiplets


def cheaper_basis(equation: BathEquation) -> MultipletBasis | None:
    """A basis in which commuting couplings are diagonal, or ``None`` if it would save no work."""
    system, dim = equation.system, equation.system.dim
    if dim <= 2 or equation.speed * equation.duration > _LONGEST:
        return None
    forms = [system.hamiltonian, *system.jumps]
    if system.drive is not None:
        sums = (system.drive.hamiltonian, *system.drive.jumps)
        forms = [as_entries(form) for parts in sums for form, _ in parts]
    forms = [form for form in (*equation.couplings, *forms) if form.size]
    operators = np.array([form.dense() / form.size for form in forms])
    random = np.random.default_rng(0)
    coupling = _mixture(operators[: len(equation.couplings)], random)
    basis = _by_multiplets(operators, coupling, random)
    if not basis.multiplets.any() or not all(map(basis.holds, forms)):
        # This basis does not depend on the Hamiltonian, so a sweep can share its hierarchies.
        basis = MultipletBasis(
            np.linalg.eigh(coupling)[1], np.zeros(dim, dtype=int), np.arange(dim)
        )
    return basis if basis.equation(equation).cost < equation.cost else None


def _mixture(operators: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A random Hermitian combination of the operators and their adjoints."""
    matrix = np.tensordot(random.normal(size=(len(operators), 2)) @ [1, 1j], operators, 1)
    return matrix + matrix.conj().T


def _by_multiplets(
    operators: np.ndarray, coupling: np.ndarray, random: np.random.Generator
) -> MultipletBasis:
    """A basis of the coupling's eigenvectors within each multiplet of the operators.

    A random polynomial in the operators keeps every multiplet, and repeats an eigenvalue only in
    multiplets that evolve alike. A second one tells which of its eigenvectors belong together. An
    unlucky polynomial gives a wrong basis, which :meth:`MultipletBasis.holds` detects.
    """

    def polynomial() -> np.ndarray:
        first, second, third = (_mixture(operators, random) for _ in range(3))
        matrix = first + first @ second + first @ second @ third
        matrix += matrix.conj().T
        return matrix / np.abs(matrix).max()

    values, vectors = np.linalg.eigh(polynomial())
    spaces = np.split(vectors, np.flatnonzero(np.diff(values) > SOLVER_ROUNDING) + 1, axis=1)
    starts = np.cumsum([0, *(space.shape[1] for space in spaces)])
    other, copies = polynomial(), np.diff(starts)
    links = np.abs(vectors.conj().T @ other @ vectors) > np.sqrt(SOLVER_ROUNDING)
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
    return MultipletBasis(np.hstack(spans), multiplets, np.concatenate(levels))
