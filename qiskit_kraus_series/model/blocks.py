"""Blocks: the independent parts of a system, each a Lindblad equation on its own qubits.

The channel of a system is the tensor product of those of its blocks, so a route is chosen and a
circuit is built for each block alone. ``Matrices`` and ``Paulis`` are views of a block for the
routes that need it in one form.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .. import limits
from .forms import Entries, Form, PauliString, PauliSum, as_entries, bits_of, parity_signs
from .memory.baths import Memory
from .numbers import EPS
from .sites import Site, finest_factors, sites_of, sites_on
from .structure.charge import Charge, Numbering, find_charge, place_levels, used_levels
from .terms import LocalTerm, local_terms, pauli_form
from .varying.drive import Drive
from .varying.sampled_jumps import without_dips


@dataclass(frozen=True, eq=False)
class Scope:
    """Which entries of a block's ρ matter in a run. A field that is ``None`` rules nothing out.

    This decides whether there is a limit at t = ∞: an undamped oscillation does no harm if the
    initial state does not excite it, or if no observable reads it.

    Attributes:
        levels: For each basis state, whether it is a level of the system and not padding.
        occupied: For each entry of ρ, whether it may be nonzero at the start.
        read: For each entry of ρ, whether it is read at the end.
        why_not_steps: If unreachable levels were dropped, why Trotter steps did not fit before.
    """

    levels: np.ndarray | None = None
    occupied: np.ndarray | None = None
    read: np.ndarray | None = None
    why_not_steps: str = ""

    @classmethod
    def of_levels(cls, levels: np.ndarray, dim: int) -> Scope:
        """The scope in which, of ``dim`` basis states, only ``levels`` are no padding."""
        return cls(np.isin(np.arange(dim), levels))

    def at(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each of the entries ρ[rows, cols] is occupied, and whether it is read."""
        real = np.ones(len(rows), dtype=bool)
        if self.levels is not None:
            real = self.levels[rows] & self.levels[cols]
        occupied = real if self.occupied is None else real & self.occupied[rows, cols]
        read = real if self.read is None else real & self.read[rows, cols]
        return occupied, read

    def on(self, levels: np.ndarray, dim: int) -> Scope:
        """The scope on some of ``dim`` basis states, the last of which stands for all the rest."""
        place = np.full(dim, len(levels) - 1)
        place[levels] = np.arange(len(levels))

        def merged(mask: np.ndarray | None) -> np.ndarray | None:
            if mask is None:
                return None
            found = np.zeros((len(levels),) * mask.ndim, dtype=bool)
            found[tuple(place[index] for index in np.nonzero(mask))] = True
            return found

        return Scope(merged(self.levels), merged(self.occupied), merged(self.read))


UNKNOWN = Scope()


@dataclass(frozen=True, eq=False)
class Matrices:
    """A block's Lindblad equation as sparse matrices.

    Attributes:
        hamiltonian: H/ħ.
        jumps: The jump operators, each scaled so that its largest entry has the size 1.
        rates: The rate of each jump, which takes up that scale.
        drive: The block's drive, with its operators as matrices that are not scaled.
        eps: The relative rounding error of the input.
        scope: Which entries of ρ matter.
    """

    hamiltonian: Entries
    jumps: tuple[Entries, ...]
    rates: np.ndarray
    drive: Drive | None = None
    eps: float = EPS
    scope: Scope = UNKNOWN

    @classmethod
    def of(
        cls, hamiltonian: Form, jumps: Sequence[Form], rates: np.ndarray, drive: Drive | None = None
    ) -> Matrices:
        """Convert and scale the operators, and leave out the jumps that are zero."""
        entries = [(as_entries(jump), rate) for jump, rate in zip(jumps, rates) if jump.size]
        scaled = tuple(jump.scaled(1 / jump.size) for jump, _ in entries)
        rates = np.array([rate * jump.size**2 for jump, rate in entries])
        return cls(
            as_entries(hamiltonian), scaled, rates, drive and drive.with_operators(as_entries)
        )

    @property
    def is_signed(self) -> bool:
        """Whether a rate may be negative."""
        return self.drive.signed if self.drive else bool((self.rates < 0).any())

    @property
    def dim(self) -> int:
        return self.hamiltonian.dim

    def on(self, levels: np.ndarray) -> Matrices:
        """Restrict the equation to some levels, which it must keep among themselves."""
        jumps = tuple(jump.renumbered(levels) for jump in self.jumps)
        drive = self.drive and self.drive.with_operators(lambda op: op.renumbered(levels))
        scope = self.scope.on(levels, self.dim)
        return Matrices(
            self.hamiltonian.renumbered(levels), jumps, self.rates, drive, self.eps, scope
        )

    @cached_property
    def is_ladder(self) -> bool:
        """Whether H is diagonal and each jump takes basis states to distinct basis states."""
        return self.hamiltonian.is_diagonal and all(jump.is_ladder for jump in self.jumps)

    @cached_property
    def is_shift(self) -> bool:
        """Whether H is diagonal and each jump has a single nonzero diagonal."""
        return self.hamiltonian.is_diagonal and all(jump.is_shift for jump in self.jumps)

    @cached_property
    def is_diagonal(self) -> bool:
        return self.hamiltonian.is_diagonal and all(jump.is_diagonal for jump in self.jumps)

    @cached_property
    def energies(self) -> np.ndarray:
        """The diagonal of H/ħ."""
        return self.hamiltonian.diagonal().real

    @cached_property
    def losses(self) -> np.ndarray:
        """The diagonal of Σ γ L†L: the rate at which each basis state jumps."""
        losses = np.zeros(self.dim)
        for jump, rate in zip(self.jumps, self.rates):
            np.add.at(losses, jump.cols, rate * np.abs(jump.values) ** 2)
        return losses

    @cached_property
    def loss_matrix(self) -> np.ndarray:
        """Σ γ L†L, dense."""
        total = np.zeros((self.dim, self.dim), dtype=complex)
        for jump, rate in zip(self.jumps, self.rates):
            matrix = jump.dense()
            total += rate * matrix.conj().T @ matrix
        return total

    @cached_property
    def loss_range(self) -> tuple[float, float]:
        """The smallest and largest eigenvalue of Σ γ L†L."""
        values = self.losses if self.is_ladder else np.linalg.eigvalsh(self.loss_matrix)
        return max(float(values.min()), 0.0), float(values.max())


@dataclass(frozen=True, eq=False)
class Paulis:
    """A block that is a Pauli channel after rotations.

    Each jump is one Pauli string, and each string of H commutes with all the others and with the
    jumps. ``hamiltonian`` holds the coefficients of H/ħ, without the identity.
    """

    hamiltonian: dict[PauliString, float]
    jumps: tuple[PauliString, ...]
    rates: np.ndarray


@dataclass(frozen=True, eq=False)
class Block:
    """A part of a system that shares no qubit with the rest.

    Its operators act on a register of its own, whose qubit k is ``qubits[k]`` of the system.

    Attributes:
        qubits: The qubits of the system that the block acts on.
        hamiltonian: H/ħ.
        jumps: The jump operators.
        rates: The rate of each jump.
        eps: The relative rounding error of the input, which is larger for single precision.
        drive: The equation with its coefficients, if any depends on time or on a parameter. The
            three fields above are then placeholders that only show which entries can be nonzero.
        charges: Given if the basis states are already numbered by a conserved charge. It holds the
            charge of each basis state, the charge's modulus, and the number of low bits that tell
            states of equal charge apart.
        band: If given, nothing that is measured later joins two charges that differ by more, so the
            coherences between those need not be right.
        measured: If given, a mask of the only entries of ρ that are measured later.
        scope: Which entries of ρ matter, for the limit at t = ∞.
        memory: The block's baths or given maps. With these the operators alone do not describe the
            evolution, and only a route that knows of non-Markovian memory may be taken.
        sites: The subsystems, on the block's own register. By default each qubit is one.
    """

    qubits: tuple[int, ...]
    hamiltonian: Form
    jumps: tuple[Form, ...]
    rates: np.ndarray
    eps: float
    drive: Drive | None = None
    charges: tuple[np.ndarray, int, int] | None = None
    band: int | None = None
    measured: np.ndarray | None = None
    scope: Scope = UNKNOWN
    memory: Memory | None = None
    sites: tuple[Site, ...] = ()

    def __post_init__(self) -> None:
        if not self.sites:
            object.__setattr__(self, "sites", sites_of((2,) * self.num_qubits))

    @property
    def num_qubits(self) -> int:
        return len(self.qubits)

    @property
    def acts(self) -> bool:
        """Whether the block has any operator, bath or map that could change a state."""
        return bool(self.jumps or self.hamiltonian.size or self.memory)

    @property
    def is_plain(self) -> bool:
        """Whether it is a constant Lindblad equation, with no bath and no negative rate."""
        return self.drive is None and self.memory is None and not (self.rates < 0).any()

    @property
    def real_levels(self) -> np.ndarray:
        """The basis states that are no padding."""
        if self.scope.levels is None:
            return np.arange(2**self.num_qubits)
        return np.flatnonzero(self.scope.levels)

    @property
    def may_dip(self) -> bool:
        """Whether a rate turns negative, but only where a spline dips between its samples."""
        return self.drive is not None and self.drive.only_dips

    @cached_property
    def without_dips(self) -> Block:
        """The block with the rates that dip between their samples cut off at 0."""
        assert self.drive is not None
        drive, kept = without_dips(self.drive)
        jumps = tuple(self.jumps[number] for number in kept)
        return replace(self, jumps=jumps, rates=self.rates[kept], drive=drive)

    def mapped(
        self,
        qubits: tuple[int, ...],
        change: Callable[[Any], Form],
        numbers: Sequence[int] | None = None,
        sites: tuple[Site, ...] | None = None,
    ) -> Block:
        """Build a block on ``qubits`` by applying ``change`` to every operator of this one.

        Only the jumps with these ``numbers`` are kept, by default all. ``sites`` are those of the
        new block, if they differ. What is known of charges, measurements and scope is not carried
        over.
        """
        sites = self.sites if sites is None else sites
        numbers = list(range(len(self.jumps)) if numbers is None else numbers)
        drive = self.drive and self.drive.with_jumps(numbers).with_operators(change)
        jumps = tuple(change(self.jumps[number]) for number in numbers)
        memory = self.memory and self.memory.mapped(change)
        hamiltonian, rates = change(self.hamiltonian), self.rates[numbers]
        block = Block(qubits, hamiltonian, jumps, rates, self.eps, memory=memory, sites=sites)
        return block if drive is None else block.with_drive(drive)

    def with_drive(self, drive: Drive) -> Block:
        """The block under this drive, or a constant block if all its coefficients are numbers."""
        if not drive.is_constant:
            return replace(self, drive=drive)
        constant = constant_block(self.qubits, drive, self.eps)
        return replace(constant, memory=self.memory, sites=self.sites)

    def terms_of(self, operator: Form) -> Iterator[LocalTerm]:
        """The local terms of an operator on the block's qubits."""
        return local_terms(operator, self._factor_at)

    def support(self, operator: Form) -> tuple[int, ...]:
        """The qubits that an operator acts on. A padded site counts with all of its own."""
        return tuple(sorted({qubit for term in self.terms_of(operator) for qubit in term.qubits}))

    def sites_on(self, qubits: Sequence[int]) -> tuple[Site, ...]:
        """The sites of a smaller block that is made of these qubits of this one."""
        return sites_on({self._site_at[qubit] for qubit in qubits}, qubits)

    @cached_property
    def _site_at(self) -> dict[int, Site]:
        return {qubit: site for site in self.sites for qubit in site.qubits}

    @cached_property
    def _factor_at(self) -> dict[int, Site]:
        return {qubit: factor for factor in finest_factors(self.sites) for qubit in factor.qubits}

    @property
    def operators(self) -> list[Form]:
        """Every operator that the block holds, with those of its drive and its baths."""
        found = [self.hamiltonian, *self.jumps, *(self.memory.couplings if self.memory else ())]
        if self.drive is not None:
            sums = (self.drive.hamiltonian, *self.drive.jumps)
            found += [self.drive.zero, *(form for terms in sums for form, _ in terms)]
        return found

    @cached_property
    def in_pauli_form(self) -> Any:
        """The block with its local terms in Pauli strings, or ``None`` if it is far from local."""
        forms: dict[Form, Form] = {}
        for operator in self.operators:
            if (form := pauli_form(operator, self._factor_at)) is None:
                return None
            forms[operator] = form
        return self.mapped(self.qubits, forms.__getitem__)

    @cached_property
    def matrices(self) -> Matrices:
        """The block as sparse matrices. Callers check its size first."""
        matrices = Matrices.of(self.hamiltonian, self.jumps, self.rates, self.drive)
        return replace(matrices, eps=self.eps, scope=self.scope)

    @cached_property
    def num_levels(self) -> float:
        """The number of levels that a numeric route computes, or ∞ for a block far too large."""
        if self.num_qubits > limits.CHARGE_QUBITS:
            return np.inf
        return len(used_levels((self.matrices.hamiltonian, *self.matrices.jumps))[0])

    @cached_property
    def numbering(self) -> Numbering:
        """An order of the basis states by conserved charge. Callers check ``num_levels`` first."""
        levels, idle = used_levels((self.matrices.hamiltonian, *self.matrices.jumps))
        if self.charges is not None:
            values, modulus, index_bits = self.charges
            charge, plain = Charge(values[levels], modulus), np.arange(len(values))
            return Numbering(levels, idle, charge, self.num_qubits - index_bits, index_bits, plain)
        count = len(levels) - bool(len(idle))
        active = self.matrices.on(levels[:count])
        charge = find_charge(active.hamiltonian, active.jumps)
        bits = charge.split(self.num_qubits)
        places = np.full(2 ** sum(bits), -1)
        places[levels[:count]] = place_levels(charge, levels[:count], *bits)
        places[places < 0] = np.setdiff1d(np.arange(len(places)), places)
        charge = Charge(np.pad(charge.values, (0, len(levels) - count)), charge.modulus)
        return Numbering(levels, idle, charge, *bits, places)

    @property
    def is_pauli_channel(self) -> bool:
        """Whether every jump is a Pauli string and there is no Hamiltonian."""
        return self.paulis is not None and not self.paulis.hamiltonian

    @cached_property
    def paulis(self) -> Paulis | None:
        """The block as a Pauli channel after rotations, or ``None`` if it is not one."""
        if self.memory is not None:
            return None
        jumps = [string for jump in self.jumps if (string := _single_string(jump)) is not None]
        if len(jumps) < len(self.jumps) or (terms := pauli_terms(self.hamiltonian)) is None:
            return None
        hamiltonian = {string: value.real for string, value in terms.items() if any(string)}
        if not commute(list(hamiltonian), [*hamiltonian, *jumps]):
            return None
        sizes = np.array([jump.size for jump in self.jumps])
        return Paulis(hamiltonian, tuple(jumps), self.rates * sizes**2)


def constant_block(qubits: tuple[int, ...], drive: Drive, eps: float) -> Block:
    """Build the block of a drive whose coefficients are all numbers."""
    drive.check_hermitian(np.array([[f.value for _, f in drive.hamiltonian]], dtype=complex), None)
    hamiltonian, jumps, rates = drive.constant()
    acting = [n for n, jump in enumerate(jumps) if rates[n] * jump.size**2]
    return Block(qubits, hamiltonian, tuple(jumps[n] for n in acting), rates[acting], eps)


def _single_string(jump: Form) -> PauliString | None:
    """The Pauli string that the operator is a multiple of, if any."""
    if isinstance(jump, PauliSum):
        return next(iter(jump.terms)) if len(jump.terms) == 1 else None
    flips = jump.rows ^ jump.cols
    if len(flips) != jump.dim or (flips != flips[0]).any():
        return None
    ratios = jump.values / jump.values[0]
    z = sum(1 << q for q in range(jump.dim.bit_length() - 1) if ratios[1 << q].real < 0)
    matches = np.abs(ratios - parity_signs(jump.rows & z)).max() <= 8 * EPS
    return (int(flips[0]), z) if matches else None


def pauli_terms(hamiltonian: Form) -> dict[PauliString, complex] | None:
    """The coefficient of each Pauli string in H, or ``None`` for a matrix too large to expand."""
    if isinstance(hamiltonian, PauliSum):
        return hamiltonian.terms
    if not hamiltonian.size:
        return {}
    return dict(hamiltonian.pauli_strings()) if hamiltonian.dim <= 2**limits.DENSE_QUBITS else None


def commute(strings: list[PauliString], others: list[PauliString]) -> bool:
    """Whether each of the strings commutes with each of the others."""
    by_qubit = defaultdict(list)
    for x, z in others:
        for qubit in bits_of(x | z):
            by_qubit[qubit].append((x, z))
    return not any(
        ((x & other_z) ^ (z & other_x)).bit_count() % 2
        for x, z in strings
        for qubit in bits_of(x | z)
        for other_x, other_z in by_qubit[qubit]
    )
