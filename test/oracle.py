"""The truth that everything is tested against. It shares no code with the package."""

import numpy as np
import qutip
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import DensityMatrix, Statevector, SuperOp
from scipy.linalg import expm

I2 = np.eye(2)
X = np.array([[0.0, 1], [1, 0]])
Y = np.array([[0, -1j], [1j, 0]])
Z = np.diag([1.0, -1])


def lowering(dim):
    return np.diag(np.sqrt(np.arange(1, dim)), 1)


def number(dim):
    return np.diag(np.arange(float(dim)))


def liouvillian(hamiltonian, jumps=(), rates=None):
    """On ρ stacked by columns, as Qiskit's SuperOp has it."""
    one = np.eye(len(jumps[0] if hamiltonian is None else hamiltonian))
    h = 0 * one if hamiltonian is None else np.asarray(hamiltonian)
    total = -1j * (np.kron(one, h) - np.kron(h.T, one))
    for jump, rate in zip(jumps, [1] * len(jumps) if rates is None else rates):
        loss = jump.conj().T @ jump
        total += rate * (
            np.kron(jump.conj(), jump) - (np.kron(one, loss) + np.kron(loss.T, one)) / 2
        )
    return total


def channel(hamiltonian, jumps, rates, time):
    return expm(time * liouvillian(hamiltonian, jumps, rates))


def evolve(hamiltonian, jumps, rates, state, time):
    return DensityMatrix(state).evolve(SuperOp(channel(hamiltonian, jumps, rates, time))).data


def padded(matrix):
    return np.pad(matrix, (0, (1 << (len(matrix) - 1).bit_length()) - len(matrix)))


def dense(operator):
    return operator.to_matrix() if hasattr(operator, "to_matrix") else operator


def operators_of(system):
    """(H, jumps, rates) of a system on a power-of-two dimension."""
    return dense(system.hamiltonian), [dense(j) for j in system.jump_operators], system.rates


def term_operators(term, num_qubits):
    """The Kraus operators of a term's circuit, by simulating it on half of an entangled pair."""
    dim, width = 2**num_qubits, term.circuit.num_qubits
    start = np.zeros((dim, 2**width))
    start[:, :dim] = np.eye(dim)
    out = Statevector(start.ravel()).evolve(term.circuit, range(width)).data
    blocks = out.reshape(dim, -1, dim).transpose(1, 2, 0)
    mask = sum(1 << (q - num_qubits) for q in term.filter_qubits)
    return blocks[np.arange(len(blocks)) & mask == 0]


def circuit_channel(series, num_qubits):
    """The weighted sum of the filtered term circuits."""
    total = 0
    for term in series:
        ops = term_operators(term, num_qubits)
        total = total + term.weight * np.einsum("kab,kcd->acbd", ops.conj(), ops)
    return total.reshape(4**num_qubits, -1)


def by_qutip(case, state, times, observable):
    hamiltonian, jumps, rates = case
    c_ops = [qutip.Qobj(np.sqrt(rate) * jump) for jump, rate in zip(jumps, rates)]
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**5}
    arguments = qutip.Qobj(hamiltonian), qutip.Qobj(state), times, c_ops
    return qutip.mesolve(*arguments, e_ops=[qutip.Qobj(observable)], options=options).expect[0]


def final_state(circuit: QuantumCircuit, values=None):
    """The density matrix after a flat circuit that may hold evolutions."""
    circuit = circuit if values is None else circuit.assign_parameters(values)
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for item in circuit.data:
        op = item.operation
        if op.name == "lindblad_evolution":
            op = SuperOp(channel(*operators_of(op.system), float(op.time)))
        state = state.evolve(op, [circuit.find_bit(q).index for q in item.qubits])
    return state


def two_qubit_gates(circuit, **options):
    options = options or {"basis_gates": ["cz", "rz", "sx", "x"]}
    lowered = transpile(circuit, optimization_level=2, seed_transpiler=1, **options)
    return lowered.num_nonlocal_gates()
