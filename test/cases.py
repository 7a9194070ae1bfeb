"""Systems as (H, jumps, rates), by the physics they stand for."""

import numpy as np
from qiskit.quantum_info import random_unitary

from qiskit_kraus_series import KrausSeriesEvolution, LindbladEvolution, LindbladSystem

from .oracle import I2, X, Y, Z, lowering, number

A2, A3, A4, A8 = map(lowering, (2, 3, 4, 8))
N4, N8 = number(4), number(8)
I4 = np.eye(4)
CYCLE = np.roll(I4, 1, axis=0)


def oscillator(size):
    return 2 * number(2**size), [lowering(2**size)], [0.4]


def rotated(case, seed=5):
    hamiltonian, jumps, rates = case
    u = random_unitary(len(hamiltonian), seed=seed).data
    return u @ hamiltonian @ u.conj().T, [u @ jump @ u.conj().T for jump in jumps], rates


def random_lindbladian(dim, seed, num_jumps=2):
    rng = np.random.default_rng(seed)
    h, *jumps = rng.normal(size=(num_jumps + 1, dim, dim, 2)) @ [1, 1j] / np.sqrt(dim)
    return h + h.conj().T, jumps, rng.uniform(0.1, 1, num_jumps)


def random_shift(dim, seed):
    rng = np.random.default_rng(seed)
    offsets = rng.integers(1 - dim, dim, 3)
    jumps = [np.diag(rng.normal(size=(dim - abs(k), 2)) @ [1, 1j], k) for k in offsets]
    return np.diag(rng.normal(size=dim)), jumps, rng.uniform(0.1, 0.6, 3)


def random_closed_form(dim, seed):
    """Ladders whose jump rate grows linearly, with random phases, in a random basis."""
    rng = np.random.default_rng(seed)
    jump = lowering(dim) * np.exp(2j * np.pi * rng.random(dim))
    return rotated((rng.normal() * number(dim), [jump], [rng.uniform(0.1, 1)]), seed)


OSCILLATOR = oscillator(3)
CLOSED_FORM = {
    "oscillator": (2 * N4, [A4], [0.4]),
    "rotated oscillator": rotated((2 * N4, [A4], [0.4])),
    "three levels": (1.1 * number(3), [A3], [0.7]),
    "pumped qubit": (0.8 * Z, [A2.T], [0.5]),
    "T1 and T2": (0.8 * Z, [A2, Z], [0.5, 0.2]),
    "dephasing": (N4 @ N4, [N4], [0.02]),
    "rotated dephasing": rotated((N4 @ N4, [N4], [0.02])),
    "projector dephasing": (Z, [np.diag([0.0, 1])], [0.6]),
    "two commuting jumps": (N4, [np.diag([1, 0.5j, 0, -1]), np.diag([0, 1.0, 1, 0])], [0.05, 0.04]),
    "cycle with L^4 = 16": (0 * I4, [2 * CYCLE], [0.1]),
    "clock and cycle": (0 * I4, [CYCLE, np.diag(1j ** np.arange(4))], [0.3, 0.2]),
    "dihedral group": (0 * I2, [X, (X + Z) / np.sqrt(2)], [0.3, 0.2]),
    "driven and depolarized": (0.7 * X + 0.2 * Z, [X, Y, Z], [0.1] * 3),
    "infinite temperature": (Z, [A2, A2.T], [0.1, 0.1]),
    "two decay channels": (
        number(3),
        [np.outer([1, 0, 0], [0, 0, 1]), np.outer([0, 1, 0], [0, 0, 1])],
        [0.3, 0.5],
    ),
    "shuffled ladder": (np.diag([0.0, 2, 3, 1]), [A4[np.ix_([0, 2, 3, 1], [0, 2, 3, 1])]], [0.4]),
    "no jumps": (random_lindbladian(4, 1)[0], [], []),
}
BEYOND = {
    "thermal": (2 * N4, [A4, A4.T], [0.5, 0.2]),
    "thermal Kerr": (2 * N8 + 0.3 * N8 @ N8, [A8, A8.T], [0.5, 0.1]),
    "two-photon loss and dephasing": (N8, [A8 @ A8, N8], [0.1, 0.05]),
    "driven qubit": (0.9 * X, [A2], [0.4]),
    "exceptional point": (X / 8, [A2], [1.0]),
    "Jaynes-Cummings": (
        np.kron(A4.T, A2) + np.kron(A4, A2.T) + np.kron(N4, I2),
        [np.kron(A4, I2), np.kron(I4, A2)],
        [0.3, 0.1],
    ),
    "exciton transport": (
        np.diag([0.0, 1, 0.5, 0.2, 0])
        + np.diag([0, 0.4, 0.3, 0], 1)
        + np.diag([0, 0.4, 0.3, 0], -1),
        [np.diag(np.eye(5)[2]), np.outer(np.eye(5)[4], np.eye(5)[3])],
        [0.3, 0.6],
    ),
}


def series_of(case, time, **settings):
    system = case if isinstance(case, LindbladSystem) else LindbladSystem(*case)
    return KrausSeriesEvolution(**settings).synthesize(LindbladEvolution(system, time))


def jaynes_cummings(levels, occupation=0.0):
    a, sm = np.kron(lowering(levels), I2), np.kron(np.eye(levels), A2)
    hamiltonian = 2 * np.pi * (a.T @ a + sm.T @ sm + 0.05 * (a.T @ sm + sm.T @ a))
    return hamiltonian, [a, sm, a.T], [0.005 * (1 + occupation), 0.05, 0.005 * occupation]
