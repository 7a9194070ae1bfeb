"""A device's instructions with their noise, multiplied into channels on one or two qubits.

Aer pays for each instruction in each shot, so a whole run of gates on a pair becomes one.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from qiskit.circuit import Instruction
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import pauli_basis

GATES = get_standard_gate_name_mapping()


class Event(NamedTuple):
    """A gate, "idle" or "flip", on some ``places`` of a block.

    ``noise`` is a gate's error, the time idle over T1 and over T2, or the chance of the flip.
    """

    name: str
    places: tuple[int, ...]
    noise: tuple[float, ...]
    num_angles: int = 0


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
    """On the Paulis of the event's places, the lowest place last."""
    if event.name == "flip":
        kept = 1 - 2 * event.noise[0]
        return np.diag([1, 1, kept, kept])
    if event.name == "idle":
        population, coherence = np.exp(np.negative(event.noise))
        matrix = np.diag([1, coherence, coherence, population])
        matrix[3, 0] = 1 - population
        return matrix
    unitary = GATES[event.name].base_class(*angles).to_matrix()
    if event.places == (1, 0):
        unitary = unitary[np.ix_([0, 2, 1, 3], [0, 2, 1, 3])]
    dimension = len(unitary)
    basis = paulis(dimension)
    matrix = (basis.conj() @ tensor(unitary, unitary.conj()) @ basis.T).real
    # Depolarizing with the calibration's average error. A dead coupler leaves nothing.
    matrix[1:] *= max(1 - event.noise[0] * dimension / (dimension - 1), 0)
    return matrix


@lru_cache(2**13)
def channel(events, angles, width):
    """Aer's instruction for the events in a row, which take their angles from one list."""
    whole = np.eye(4**width)
    waiting = [np.eye(4)] * width
    taken = 0
    for event in events:
        matrix = transfer_matrix(event, angles[taken : taken + event.num_angles])
        taken += event.num_angles
        if len(event.places) == 1:
            (place,) = event.places
            waiting[place] = matrix @ waiting[place]
        else:
            whole = matrix @ tensor(waiting[1], waiting[0]) @ whole
            waiting = [np.eye(4)] * width
    last = waiting[0] if width == 1 else tensor(waiting[1], waiting[0])
    return Instruction("kraus", width, 0, kraus_operators(last @ whole, 2**width))


def kraus_operators(transfer, dimension):
    """The likeliest comes first, since Aer tries them in order."""
    basis = paulis(dimension)
    superoperator = (basis.T @ transfer @ basis.conj()).reshape([dimension] * 4)
    choi = superoperator.transpose(0, 2, 1, 3).reshape(dimension**2, -1)
    weights, vectors = np.linalg.eigh(choi)
    kept = np.flatnonzero(weights > 1e-12)[::-1]
    operators = (vectors[:, kept] * np.sqrt(weights[kept])).T
    return list(operators.reshape(-1, dimension, dimension))
