"""Gradients by finite differences of the dense oracle, and those of the Estimator."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, SparsePauliOp, SuperOp
from scipy.integrate import solve_ivp

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, LindbladSystem
from qiskit_kraus_series.device.target.default import DEFAULT_ESTIMATOR
from qiskit_kraus_series.gradients.pubs import gradient_input
from qiskit_kraus_series.planning.pubs.expectations import EstimatorInput

from ..oracle import channel, dense, liouvillian, operators_of

a, b, c, g, t = map(Parameter, "abcgt")


def evolving(system, time=t, **options):
    """A generic state, and then the evolution."""
    circuit = QuantumCircuit(system.num_qubits)
    for qubit in range(system.num_qubits):
        circuit.u(1.1 + 0.4 * qubit, 0.7, 0, qubit)
    circuit.append(LindbladEvolution(system, time, **options), circuit.qubits)
    return circuit


def each(letters, sites):
    """The sum of a Pauli string over a chain."""
    size = len(letters)
    terms = [(letters, range(q, q + size), 1) for q in range(sites - size + 1)]
    return SparsePauliOp.from_sparse_list(terms, sites)


def chain(sites):
    """A transverse-field Ising chain with the coupling a and the loss g."""
    lower = [[("X", [q], 0.5), ("Y", [q], 0.5j)] for q in range(sites)]
    jumps = [SparsePauliOp.from_sparse_list(terms, sites) for terms in lower]
    return LindbladSystem([[each("ZZ", sites), a], each("X", sites)], jumps, g)


def _driven(system, start, time):
    def at(value, now):
        return value(now) if callable(value) else value

    def total(terms, now):
        return sum(dense(op) * at(f, now) for op, f in terms) + np.zeros((size, size))

    def slope(now, flat):
        jumps = [total(terms, now) for terms in system.jump_operators]
        rates = [at(rate, now) for rate in system.rates]
        generator = liouvillian(total(system.hamiltonian, now), jumps, rates)
        return (generator @ flat.reshape(size**2, -1)).ravel()

    size = 2**system.num_qubits
    identity = np.eye(size**2, dtype=complex).ravel()
    solved = solve_ivp(slope, (start, start + time), identity, "DOP853", rtol=1e-12, atol=1e-13)
    return solved.y[:, -1].reshape(size**2, -1)


def value_of(circuit, observable, values):
    bound = circuit.assign_parameters(values)
    state = DensityMatrix.from_int(0, 2**circuit.num_qubits)
    for item in bound.data:
        op = item.operation
        if op.name == "lindblad_evolution" and isinstance(op.system.hamiltonian, list):
            op = SuperOp(_driven(op.system, op.start, op.time))
        elif op.name == "lindblad_evolution":
            hamiltonian, jumps, rates = operators_of(op.system)
            op = SuperOp(channel(hamiltonian / op.system.hbar, jumps, rates, op.time))
        state = state.evolve(op, [bound.find_bit(q).index for q in item.qubits])
    return state.expectation_value(SparsePauliOp(observable)).real


def slopes_of(function, values, step=1e-3):
    """From above, so that no rate or time turns negative."""
    weights = np.array([-25 / 12, 4, -3, 4 / 3, -1 / 4]) / step
    moves = step * np.arange(5)[:, None, None] * np.eye(len(values))
    return weights @ [[function(values + move) for move in row] for row in moves]


def truth(circuit, observable, values):
    """An infinite time is taken as a long one."""
    return slopes_of(lambda moved: value_of(circuit, observable, moved), np.minimum(values, 300.0))


def gradient_of(pub, primitive=None, precision=None, **options):
    estimator = KrausSeriesEstimator(primitive, **options)
    return estimator.gradient([pub], precision=precision).result()[0]


def rule_of(pub, precision):
    """Without running: the nodes, the weights by (parameter, node), and the bound on the bias."""
    found = gradient_input(
        EstimatorInput.read(pub, precision, DEFAULT_ESTIMATOR), DEFAULT_ESTIMATOR
    )
    weights, metadata = found.weighing.weights, found.weighing.metadata
    return found.pub.parameter_values.as_array(), weights.toarray(), metadata["truncation_error"]


def assert_exact(circuit, observable, values):
    found, expected = gradient_of((circuit, observable, values)), truth(circuit, observable, values)
    assert np.abs(expected).max() > 1e-3
    np.testing.assert_allclose(found.data.evs, expected, rtol=0, atol=2e-6)
    assert not found.data.stds.any()
    assert found.metadata["truncation_error"] < 1e-5
    return found
