"""Oracles for many interacting qubits, which hold at any size."""

import numpy as np
import qutip
from qiskit.quantum_info import Statevector
from scipy.integrate import solve_ivp

from qiskit_kraus_series import LindbladSystem, models

from .circuits import pauli


def sites(letter, size):
    return [pauli(letter, [q], size) for q in range(size)]


def transverse(size):
    ising = models.ising_model(size, 1.0, loss=0.25)
    return LindbladSystem(
        ising.hamiltonian + 0.9 * sum(sites("X", size)), ising.jump_operators, ising.rates
    )


def square(rows, columns):
    """The pairs of neighbors on a lattice."""
    numbers = np.arange(rows * columns).reshape(rows, columns)
    along = zip(numbers[:, :-1].flat, numbers[:, 1:].flat)
    across = zip(numbers[:-1].flat, numbers[1:].flat)
    return [(int(a), int(b)) for a, b in (*along, *across)]


def transverse_on(pairs, field=0.9, **rates):
    size = np.max(pairs) + 1
    ising = models.ising_model(size, dict.fromkeys(pairs, 1.0), **rates)
    return LindbladSystem(
        ising.hamiltonian + field * sum(sites("X", size)), ising.jump_operators, ising.rates
    )


def random_ising(size):
    """A chain, and ⟨X⟩ + i⟨Y⟩ from |+…+⟩ by Foss-Feig et al., Phys. Rev. A 87, 042101."""
    j, h, loss, g = (
        np.random.default_rng(1).uniform([-1, -1, 0.05, 0], [1, 1, 0.3, 0.05], (size, 4)).T
    )

    def coherences(t):
        def factor(sites):
            s = 2 * j[:-1] - 0.5j * loss[sites]
            return np.exp(-loss[sites] * t / 2) * (
                np.cos(s * t) + loss[sites] / 2 / s * np.sin(s * t)
            )

        own = np.exp((2j * h - loss / 2 - 2 * g) * t)
        return own * np.append(factor(slice(1, None)), 1) * np.append(1, factor(slice(-1)))

    return models.ising_model(size, j[:-1], h, loss=loss, dephasing=g), coherences


def free_fermions(label, time, gain=0.6, loss=0.4, dephasing=0.05):
    """An XX chain driven at its ends, and its ⟨Z⟩ from the fermions' correlation matrix."""
    size, one = len(label), np.eye(len(label))
    gains, losses = gain * one[0], loss * one[-1]
    h, damping = (
        2 * (np.eye(size, k=1) + np.eye(size, k=-1)),
        np.add.outer(*[gains + losses] * 2) / 2,
    )

    def slope(_, flat):
        c = flat.reshape(size, size)
        return (
            1j * (h @ c - c @ h) - damping * c + np.diag(gains) - 4 * dephasing * c * (1 - one)
        ).ravel()

    start = np.diag([complex(bit) for bit in reversed(label)]).ravel()
    end = solve_ivp(slope, (0, time), start, rtol=1e-10, atol=1e-12).y[:, -1].reshape(size, size)
    system = models.xxz_chain(size, 1, 0, loss=losses, gain=gains, dephasing=dephasing)
    return system, 1 - 2 * end.diagonal().real


def as_qobj(operator):
    return qutip.Qobj(operator.to_matrix(sparse=True))


def solved(system, state, times, observables, hamiltonian=None):
    """By QuTiP, for a system in Pauli form. Without observables, the last state."""
    c_ops = [
        np.sqrt(rate) * as_qobj(jump) for jump, rate in zip(system.jump_operators, system.rates)
    ]
    ket = qutip.Qobj(Statevector.from_label(state).data if isinstance(state, str) else state)
    options = {"atol": 1e-10, "rtol": 1e-9, "nsteps": 10**6}
    h, e_ops = hamiltonian or as_qobj(system.hamiltonian), list(map(as_qobj, observables))
    result = qutip.mesolve(h, ket, [0, *times], c_ops, e_ops=e_ops, options=options)
    return np.array(result.expect)[:, 1:] if observables else result.states[-1].full()
