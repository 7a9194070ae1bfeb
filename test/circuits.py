"""Circuits with evolutions, and their exact values."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    models,
)

from .cases import N8, OSCILLATOR, series_of
from .oracle import evolve

DECAY = LindbladSystem(None, [[0, 1], [0, 0]])
DAMPED = models.damped_oscillator(1, 1.0, 0.5)
UNIFORM = np.ones(8) / np.sqrt(8)
NUMBER = SparsePauliOp.from_operator(N8)


def run(pub, primitive=None, precision=None, **options):
    estimator = KrausSeriesEstimator(primitive, **options)
    return estimator.run([pub], precision=precision).result()[0]


def oscillator_circuit(time=None, num_qubits=3, **settings):
    circuit = QuantumCircuit(num_qubits)
    circuit.h(range(num_qubits))
    evolution = LindbladEvolution(
        models.damped_oscillator(num_qubits, 2.0, 0.4),
        Parameter("t") if time is None else time,
        synthesis=KrausSeriesEvolution(**settings),
    )
    circuit.append(evolution, range(num_qubits))
    return circuit


def oscillator_value(observable, time):
    matrix = SparsePauliOp(observable).to_matrix()
    return np.trace(matrix @ evolve(*OSCILLATOR, UNIFORM, time)).real


def equal_shots_cost():
    """Variance times shots for ⟨n⟩ at t = 1.3, with equal shots on unnormalized terms."""
    operators = series_of(OSCILLATOR, 1.3).to_channel().data
    outputs = [np.abs(op @ UNIFORM) ** 2 for op in operators]
    levels = N8.diagonal()
    return len(operators) * sum(p @ levels**2 - (p @ levels) ** 2 for p in outputs)


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    circuit.cx(range(size - 1), range(1, size))
    return circuit


def pauli(letters, qubits, size):
    return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], size)


def relaxing_chain(size, **settings):
    rng = np.random.default_rng(0)
    t1 = rng.uniform(1, 3, size)
    system = models.qubit_relaxation(t1, t1 * rng.uniform(0.5, 1.9, size))
    circuit = ghz(size)
    circuit.append(
        LindbladEvolution(system, 0.7, synthesis=KrausSeriesEvolution(**settings)), range(size)
    )
    z = 1 - 2 * np.exp(-0.7 / t1)
    return (
        circuit,
        [pauli("ZZ", [q, q + 1], size) for q in range(size - 1)],
        (1 + z[1:] * z[:-1]) / 2,
    )
