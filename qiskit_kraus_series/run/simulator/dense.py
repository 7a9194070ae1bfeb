"""Dense factors, written out in the instructions that Aer takes."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import CPhaseGate, HGate, UnitaryGate

from ...circuit.decompositions.adders import fourier
from ...circuit.sketch import Op
from ...model.sites import qubits_for


def superop(kraus: np.ndarray) -> Instruction:
    """The channel as a matrix on ρ stacked by columns."""
    count, dim, _ = kraus.shape
    vectors = kraus.reshape(count, -1)
    # By (column after, column before, row after, row before).
    tensor = (vectors.conj().T @ vectors).reshape((dim,) * 4)
    # Aer stores columns, and copies them fastest when they come that way.
    matrix = tensor.transpose(1, 3, 0, 2).reshape(dim**2, -1).T
    return Instruction("superop", qubits_for(dim), 0, [matrix])


def purified(kraus: np.ndarray) -> UnitaryGate:
    """A unitary whose last qubits, from 0, record the operator."""
    count, dim, _ = kraus.shape
    missing_rows = (dim << qubits_for(count)) - count * dim
    if count == 1:
        return UnitaryGate(kraus[0], check_input=False)
    isometry = np.pad(np.concatenate(kraus), ((0, missing_rows), (0, 0)))
    unitary = np.linalg.qr(isometry, mode="complete").Q.astype(complex)
    unitary[:, :dim] = isometry
    return UnitaryGate(unitary, check_input=False)


class PostselectedDilations(NamedTuple):
    """What a ``dilations`` instruction does to its system qubits where its filter qubit reads 0.

    With the selecting qubits in equal superposition and then discarded, that is a sum over Kraus
    operators. Level n of the system has the place ``places[n]`` in the order by (charge, index).
    Each of the ``families`` is (rows, columns, values by (term, entry)) in that order, and shifts
    the charge by a fixed amount. Every operator is multiplied by ``amplitude``.
    """

    num_indices: int
    places: np.ndarray
    families: list[tuple[np.ndarray, np.ndarray, np.ndarray]]
    amplitude: float

    @classmethod
    def read(cls, instruction: Instruction) -> PostselectedDilations:
        (index_bits, width, scale), places, *tables = instruction.params
        families = [(rows, cols, values) for (rows, cols), values in zip(tables[::2], tables[1::2])]
        num_selecting = instruction.num_qubits - int(width) - 1
        return cls(1 << int(index_bits), places, families, (scale * 2**num_selecting) ** -0.5)

    @property
    def num_terms(self) -> int:
        return sum(len(values) for _, _, values in self.families)

    def apply(self, vectors: np.ndarray) -> np.ndarray:
        """Return Kψ by (operator K, level, vector ψ), given ``vectors[level, vector]``."""
        side, num_charges = self.num_indices, len(vectors) // self.num_indices
        before = np.empty_like(vectors)
        before[self.places] = self.amplitude * vectors
        before = before.reshape(num_charges, side, -1)
        levels = np.argsort(self.places)
        # The levels come first in RAM, where the mixture wants them.
        after = np.empty((len(vectors), self.num_terms, vectors.shape[1]), dtype=complex)
        start = 0
        for rows, cols, values in self.families:
            blocks = np.zeros((num_charges, side, len(values), side), dtype=complex)
            blocks[rows // side, rows % side, :, cols % side] = values.T
            shifted = np.roll(before, rows[0] // side - cols[0] // side, axis=0)
            product = blocks.reshape(num_charges, -1, side) @ shifted
            after[levels, start : start + len(values)] = product.reshape(
                len(vectors), len(values), -1
            )
            start += len(values)
        return after.swapaxes(0, 1)


def dilations(instruction: Instruction) -> Iterator[tuple[Operation, list[int]]]:
    """The operations of a ``dilations`` instruction, each with its qubits."""
    sizes, places, *tables = instruction.params
    num_index_qubits, num_system_qubits, scale = int(sizes[0]), int(sizes[1]), sizes[2]
    system = list(range(num_system_qubits))
    index_qubits = system[:num_index_qubits]
    charge_qubits = system[num_index_qubits:]
    filter_qubit = num_system_qubits
    selecting = list(range(filter_qubit + 1, instruction.num_qubits))

    side = 1 << num_index_qubits
    num_charges = 1 << len(charge_qubits)
    num_terms = 1 << len(selecting)
    # By (term, charge, index after, index before).
    blocks = np.zeros((num_terms, num_charges, side, side), complex)
    shifts = np.zeros(num_terms, int)
    start = 0
    for (rows, cols), values in zip(tables[::2], tables[1::2]):
        terms = slice(start, start + len(values))
        blocks[terms, cols // side, rows % side, cols % side] = values / np.sqrt(scale)
        shifts[terms] = cols[0] // side - rows[0] // side
        start = terms.stop

    renumbering = None
    if (places != np.arange(len(places))).any():
        renumbering = np.eye(len(places))[:, places]
        yield UnitaryGate(renumbering, check_input=False), system
    unitaries = _dilate(blocks.reshape(-1, side, side))
    yield _multiplexer(unitaries, [*index_qubits, filter_qubit], charge_qubits + selecting)
    if (shifts % num_charges).any():
        yield from _subtract(shifts, charge_qubits, selecting)
    if renumbering is not None:
        yield UnitaryGate(renumbering.T, check_input=False), system


def _subtract(
    shifts: np.ndarray, charge_qubits: list[int], selecting: list[int]
) -> Iterator[tuple[Operation, list[int]]]:
    """Draper's adder, which lowers the charge by the shift of the selected term."""
    forward, backward = fourier(charge_qubits)
    yield from map(_fourier_gate, forward)
    for bit, qubit in enumerate(charge_qubits):
        distinct, position_by_term = np.unique(shifts % (2 << bit), return_inverse=True)
        turns = [np.diag([1, np.exp(-1j * np.pi * shift / 2**bit)]).T for shift in distinct]
        yield _multiplexer([turns[n] for n in position_by_term.tolist()], [qubit], selecting)
    yield from map(_fourier_gate, backward)


def _fourier_gate(op: Op) -> tuple[Operation, list[int]]:
    gate = HGate() if op.angle is None else CPhaseGate(op.angle)
    return gate, list(op.qubits)


def _multiplexer(
    matrices: list[np.ndarray], targets: list[int], controls: list[int]
) -> tuple[Instruction, list[int]]:
    name = "multiplexer" if controls else "unitary"
    return Instruction(name, len(targets + controls), 0, matrices), targets + controls


def _dilate(blocks: np.ndarray) -> list[np.ndarray]:
    """Unitaries whose corners are the blocks, which have norms well below 1."""
    side = blocks.shape[-1]
    is_nonzero = np.asarray(blocks.any(axis=(1, 2)))
    blocks = blocks[is_nonzero]
    adjoints = blocks.conj().swapaxes(1, 2)
    identity = np.eye(side)
    # Aer stores columns, and copies them fastest when they come that way.
    unitaries = np.empty((len(blocks), 2 * side, 2 * side), dtype=complex).swapaxes(1, 2)
    unitaries[:, :side, :side] = blocks
    if side <= 2:
        unitaries[:, side:, :side] = _small_root(
            identity - np.einsum("nab,nbc->nac", adjoints, blocks)
        )
        unitaries[:, :side, side:] = _small_root(
            identity - np.einsum("nab,nbc->nac", blocks, adjoints)
        )
        unitaries[:, side:, side:] = -adjoints
    else:
        below = np.linalg.cholesky(identity - adjoints @ blocks)
        beside = np.linalg.cholesky(identity - blocks @ adjoints)
        unitaries[:, :side, side:] = beside
        unitaries[:, side:, :side] = below.conj().swapaxes(1, 2)
        unitaries[:, side:, side:] = -np.linalg.solve(below, adjoints @ beside)
    # A block of zeros lets nothing through, so its unitary only flips the filter.
    flip = np.roll(np.eye(2 * side, dtype=complex), side, axis=0).T
    dilated = iter(unitaries)
    return [next(dilated) if nonzero else flip for nonzero in is_nonzero.tolist()]


def _small_root(matrices: np.ndarray) -> np.ndarray:
    """Square roots of positive matrices of size 1 or 2, for which LAPACK is all overhead."""
    if matrices.shape[-1] == 1:
        return np.sqrt(matrices)
    first = matrices[:, 0, 0].real
    second = matrices[:, 1, 1].real
    root_of_determinant = np.sqrt(first * second - np.abs(matrices[:, 0, 1]) ** 2)
    trace_of_root = np.sqrt(first + second + 2 * root_of_determinant)
    shifted = matrices + root_of_determinant[:, None, None] * np.eye(2)
    return shifted / trace_of_root[:, None, None]
