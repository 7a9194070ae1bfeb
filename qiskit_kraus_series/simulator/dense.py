"""Dense factors, written out in the instructions that Aer takes."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from qiskit.circuit import Instruction, Operation
from qiskit.circuit.library import CPhaseGate, HGate, UnitaryGate

from ..circuit.decompositions.adders import fourier
from ..systems.padding import qubits_for


def superop(kraus: np.ndarray) -> Instruction:
    count, dim, _ = kraus.shape
    vectors = kraus.reshape(count, -1)
    matrix = (vectors.conj().T @ vectors).reshape((dim,) * 4).swapaxes(1, 2).reshape(dim**2, -1)
    return Instruction("superop", qubits_for(dim), 0, [matrix])


def purified(kraus: np.ndarray) -> UnitaryGate:
    """A unitary whose last qubits, from 0, record the operator."""
    count, dim, _ = kraus.shape
    isometry = np.pad(
        np.concatenate(kraus), ((0, (dim << qubits_for(count)) - count * dim), (0, 0))
    )
    unitary = np.linalg.qr(isometry, mode="complete")[0].astype(complex)
    unitary[:, :dim] = isometry
    return UnitaryGate(unitary, check_input=False)


def dilations(instruction: Instruction) -> Iterator[tuple[Operation, list[int]]]:
    """The operations of a ``dilations`` instruction, each with its qubits."""
    (index, width, scale), places, *tables = instruction.params
    index, width = int(index), int(width)
    charges, selecting = list(range(index, width)), list(range(width + 1, instruction.num_qubits))
    side, count = 1 << index, 1 << len(selecting)
    # By (term, charge, index after, index before).
    blocks, shifts, start = (
        np.zeros((count, 1 << len(charges), side, side), complex),
        np.zeros(count, int),
        0,
    )
    for (rows, cols), values in zip(tables[::2], tables[1::2]):
        own = slice(start, start := start + len(values))
        blocks[own, cols >> index, rows % side, cols % side] = values / np.sqrt(scale)
        shifts[own] = (cols[0] >> index) - (rows[0] >> index)
    renumbering = (
        None if (places == np.arange(len(places))).all() else np.eye(len(places))[:, places]
    )
    if renumbering is not None:
        yield UnitaryGate(renumbering, check_input=False), list(range(width))
    yield _multiplexer(
        _dilate(blocks.reshape(-1, side, side)), [*range(index), width], charges + selecting
    )
    if (shifts % (1 << len(charges))).any():
        forward, backward = (
            [(HGate() if op.angle is None else CPhaseGate(op.angle), list(op.qubits)) for op in ops]
            for ops in fourier(charges)
        )
        yield from forward
        for k, qubit in enumerate(charges):
            distinct, inverse = np.unique(shifts % (2 << k), return_inverse=True)
            turns = [np.diag([1, np.exp(-1j * np.pi * shift / 2**k)]).T for shift in distinct]
            yield _multiplexer([turns[n] for n in inverse.tolist()], [qubit], selecting)
        yield from backward
    if renumbering is not None:
        yield UnitaryGate(renumbering.T, check_input=False), list(range(width))


def _multiplexer(
    matrices: list[np.ndarray], targets: list[int], controls: list[int]
) -> tuple[Instruction, list[int]]:
    name = "multiplexer" if controls else "unitary"
    return Instruction(name, len(targets + controls), 0, matrices), targets + controls


def _dilate(blocks: np.ndarray) -> list[np.ndarray]:
    """Unitaries whose corners are the blocks, which have norms well below 1."""
    side, used = blocks.shape[-1], np.asarray(blocks.any(axis=(1, 2)))
    blocks = blocks[used]
    adjoints, identity = blocks.conj().swapaxes(1, 2), np.eye(side)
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
        unitaries[:, :side, side:] = beside = np.linalg.cholesky(identity - blocks @ adjoints)
        unitaries[:, side:, :side] = below.conj().swapaxes(1, 2)
        unitaries[:, side:, side:] = -np.linalg.solve(below, adjoints @ beside)
    found, flip = iter(unitaries), np.roll(np.eye(2 * side, dtype=complex), side, axis=0).T
    return [next(found) if present else flip for present in used.tolist()]


def _small_root(matrices: np.ndarray) -> np.ndarray:
    """Square roots of positive matrices of size 1 or 2, for which LAPACK is all overhead."""
    if matrices.shape[-1] == 1:
        return np.sqrt(matrices)
    first, second = matrices[:, 0, 0].real, matrices[:, 1, 1].real
    root = np.sqrt(first * second - np.abs(matrices[:, 0, 1]) ** 2)
    return (matrices + root[:, None, None] * np.eye(2)) / np.sqrt(first + second + 2 * root)[
        :, None, None
    ]
