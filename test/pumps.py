"""Systems of stabilizer pumps, and their solution by QuTiP."""

import numpy as np
import qutip
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy import sparse

from qiskit_kraus_series import LindbladSystem

from .circuits import pauli


def pump(flip, stabilizer):
    """The jump that flips the stabilizer from -1 to +1."""
    one = SparsePauliOp("I" * flip.num_qubits)
    return (flip.dot(one - stabilizer) / 2).simplify()


def graph_state(size, bonds=None, letters="ZX"):
    """The flips and the stabilizers of a graph state, by default of a chain."""
    bonds = [(q, q + 1) for q in range(size - 1)] if bonds is None else bonds
    flips, stabilizers = [], []
    for site in range(size):
        others = [sum(bond) - site for bond in bonds if site in bond]
        flips.append(pauli(letters[0], [site], size))
        stabilizers.append(pauli(letters[1] + letters[0] * len(others), [site, *others], size))
    return flips, stabilizers


def cluster(size, bonds=None, letters="ZX", rates=None):
    """The pumps of a graph state, and its stabilizers."""
    flips, stabilizers = graph_state(size, bonds, letters)
    return LindbladSystem(None, list(map(pump, flips, stabilizers)), rates), stabilizers


def toric_code(side, hamiltonian=None):
    """The pumps of a toric code on 2·side² qubits, and its stabilizers."""
    size, jumps, stabilizers = 2 * side**2, [], []

    def edge(x, y, direction):
        return 2 * (x % side + side * (y % side)) + direction

    for x, y in np.ndindex(side, side):
        star = [edge(x, y, 0), edge(x, y, 1), edge(x - 1, y, 0), edge(x, y - 1, 1)]
        face = [edge(x, y, 0), edge(x, y, 1), edge(x, y + 1, 0), edge(x + 1, y, 1)]
        for letter, flip, qubits in (("X", "Z", star), ("Z", "X", face)):
            stabilizers.append(pauli(4 * letter, qubits, size))
            jumps.append(pump(pauli(flip, qubits[:1], size), stabilizers[-1]))
    return LindbladSystem(hamiltonian, jumps), stabilizers


def field(letter, strength, size):
    return SparsePauliOp.sum([strength * pauli(letter, [q], size) for q in range(size)])


def lossy_fermions(size, sites):
    """A chain of hopping fermions, with loss at these sites behind its Jordan-Wigner string."""
    hops = [
        0.5 * pauli(letters, [q, q + 1], size) for q in range(size - 1) for letters in ("XX", "YY")
    ]
    jumps = [
        (pauli("Z" * q + "X", range(q + 1), size) + 1j * pauli("Z" * q + "Y", range(q + 1), size))
        / 2
        for q in sites
    ]
    return LindbladSystem(SparsePauliOp.sum(hops), jumps, np.linspace(0.3, 0.9, len(jumps)))


def by_qutip(system, label, times, observables):
    """The values by (observable, time), for a constant system in Pauli form."""

    def matrix(operator):
        return qutip.Qobj(sparse.csr_matrix(operator.to_matrix(sparse=True)))

    jumps = [np.sqrt(rate) * matrix(j) for j, rate in zip(system.jump_operators, system.rates)]
    state = qutip.Qobj(Statevector.from_label(label).data)
    result = qutip.mesolve(
        matrix(system.hamiltonian),
        state,
        [0, *times],
        jumps,
        e_ops=list(map(matrix, observables)),
        options={"atol": 1e-11, "rtol": 1e-9},
    )
    return np.real(result.expect)[:, 1:]
