"""A device's instructions with their noise, multiplied into channels on one or two qubits.

Aer pays for each instruction in each shot, so a whole run of gates on a pair becomes one.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import pauli_basis

GATES = get_standard_gate_name_mapping()


class Event(NamedTuple):
    """A gate, "idle" or "flip".

    ``noise`` is a gate's error, the time idle over T1 and over T2, or the chance of the flip.
    """

    name: str
    noise: tuple[float, ...]
    num_angles: int = 0


class Run(NamedTuple):
    """Events in a row on the same ``places`` of a block."""

    places: tuple[int, ...]
    events: tuple[Event, ...]


@cache
def paulis(dimension):
    """Orthonormal, and each flattened into a row."""
    basis = pauli_basis(dimension.bit_length() - 1).to_matrix(array=True)
    return basis.reshape(dimension**2, -1) / np.sqrt(dimension)


def tensor(high, low):
    """Several times as fast as ``np.kron`` on matrices this small."""
    product = high[:, None, :, None] * low[None, :, None, :]
    return product.reshape(len(high) * len(low), -1)


@lru_cache(2**14)
def transfer_matrix(event, angles):
    """On the Paulis of the event's qubits, in Qiskit's order."""
    if event.name == "flip":
        kept = 1 - 2 * event.noise[0]
        return np.diag([1, 1, kept, kept])
    if event.name == "idle":
        population, coherence = np.exp(np.negative(event.noise))
        matrix = np.diag([1, coherence, coherence, population])
        matrix[3, 0] = 1 - population
        return matrix
    unitary = GATES[event.name].base_class(*angles).to_matrix()
    dimension = len(unitary)
    basis = paulis(dimension)
    matrix = (basis.conj() @ tensor(unitary, unitary.conj()) @ basis.T).real
    # Depolarizing with the calibration's average error. A dead coupler leaves nothing.
    matrix[1:] *= max(1 - event.noise[0] * dimension / (dimension - 1), 0)
    return matrix


@lru_cache(2**13)
def channel(runs, angles, width):
    """Aer's instruction for the runs, whose events take their angles from one list."""
    whole, taken = np.eye(4**width), 0
    for run in runs:
        count = sum(event.num_angles for event in run.events)
        whole = run_matrix(run, angles[taken : taken + count], width) @ whole
        taken += count
    return CircuitInstruction(Instruction("kraus", width, 0, kraus_operators(whole, 2**width)))


@lru_cache(2**14)
def run_matrix(run, angles, width):
    matrix, taken = np.eye(4 ** len(run.places)), 0
    for event in run.events:
        matrix = transfer_matrix(event, angles[taken : taken + event.num_angles]) @ matrix
        taken += event.num_angles
    if run.places == (1, 0):
        return matrix.reshape(4, 4, 4, 4).transpose(1, 0, 3, 2).reshape(16, 16)
    if len(run.places) == width:
        return matrix
    return tensor(np.eye(4), matrix) if run.places == (0,) else tensor(matrix, np.eye(4))


def kraus_operators(transfer, dimension):
    """The likeliest comes first, since Aer tries them in order."""
    basis = paulis(dimension)
    superoperator = (basis.T @ transfer @ basis.conj()).reshape([dimension] * 4)
    choi = superoperator.transpose(0, 2, 1, 3).reshape(dimension**2, -1)
    weights, vectors = np.linalg.eigh(choi)
    kept = np.flatnonzero(weights > 1e-12)[::-1]
    operators = (vectors[:, kept] * np.sqrt(weights[kept])).T
    return list(operators.reshape(-1, dimension, dimension))
