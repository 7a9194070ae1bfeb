"""Interacting sites without steps."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, random_statevector
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from scipy.stats import chisquare

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from ..circuits import ghz, pauli, run
from ..oracle import final_state
from ..spins import random_ising, solved


def from_plus(system, time):
    circuit = QuantumCircuit(system.num_qubits)
    circuit.h(circuit.qubits)
    circuit.append(LindbladEvolution(system, time), circuit.qubits)
    return circuit


def test_a_hundred_sites_match_the_closed_formula():
    system, coherences = random_ising(100)
    result = simulate(
        system,
        "+" * 100,
        [0.7, 4],
        [pauli("X", [q], 100) + 1j * pauli("Y", [q], 100) for q in range(100)],
    )
    np.testing.assert_allclose(result.evs.T, [coherences(0.7), coherences(4)], atol=1e-7)
    assert result.metadata["step_error"] == 0
    assert "Ising" in system.analyze().reason


@pytest.mark.parametrize("time", [1, 30])
def test_a_device_gets_eight_gates_a_site_and_weight_one(time):
    pub = from_plus(random_ising(100)[0], time), "X" * 100
    plan = KrausSeriesEstimator(AerSampler(), seed=1).plan([pub], precision=0.05)
    assert (plan.two_qubit_gates, plan.shots) == (794, 400)
    assert plan.num_qubits <= 156


GRAPHS = {
    "ring": [(q, (q + 1) % 6) for q in range(6)],
    "heavy-hex": [(0, 1), (1, 2), (1, 3), (3, 4), (4, 5), (4, 6)],
    "complete": [(i, j) for i in range(4) for j in range(i)],
}


def random_graph(name, seed):
    rng, size = np.random.default_rng(seed), np.max(GRAPHS[name]) + 1
    loss, gain, dephasing = rng.uniform(0, 0.6, (3, size)) * (rng.random((3, size)) < 0.7)
    couplings = {pair: rng.normal() for pair in GRAPHS[name]}
    system = models.ising_model(
        size, couplings, rng.normal(size=size), loss=loss, gain=gain, dephasing=dephasing
    )
    words = ["".join(rng.choice(list("IIXYZ"), size)) for _ in range(4)] + ["I" * (size - 1) + "X"]
    return system, random_statevector(2**size, seed=seed).data, list(map(SparsePauliOp, words))


@settings(max_examples=8)
@given(st.sampled_from(list(GRAPHS)), st.integers(0, 10**6))
def test_any_graph_with_gain_from_an_entangled_state(name, seed):
    system, state, observables = random_graph(name, seed)
    result = simulate(system, state, [0.3, 1.5], observables)
    np.testing.assert_allclose(
        result.evs, solved(system, state, [0.3, 1.5], observables), atol=1e-6
    )


@pytest.mark.parametrize("gain", [0, 0.5])
def test_drawn_histories_give_the_right_distribution(gain):
    system = models.ising_model(
        4, [0.9, -0.6, 0.7], 0.3, loss=[0.5, 0.6, 0, 0.4], gain=gain, dephasing=0.02
    )
    circuit = from_plus(system, 1.2)
    circuit.h([0, 2])
    bits = (
        KrausSeriesSampler(seed=1)
        .run([circuit.measure_all(False)], shots=3000)
        .result()[0]
        .data.meas
    )
    expected = 3000 * final_state(circuit).probabilities()
    assert chisquare(np.bincount(bits.array.ravel(), minlength=16), expected).pvalue > 1e-3


def test_the_scatter_of_drawn_histories_matches_stds():
    system, coherences = random_ising(4)
    pub = from_plus(system, 2.0), [pauli("X", [q], 4) for q in range(4)]
    results = [run(pub, AerSampler(seed=10**5 * s), 0.15, seed=s).data for s in range(30)]
    deviations = np.array([(data.evs - coherences(2.0).real) / data.stds for data in results])
    assert deviations.std() == pytest.approx(1, abs=0.2)
    assert abs(deviations.mean()) < 0.35


def test_an_exact_estimator_gets_each_sites_own_operators():
    system, coherences = random_ising(9)
    estimator = AerEstimator(options={"backend_options": {"method": "matrix_product_state"}})
    assert run((from_plus(system, 1.0), pauli("Y", [4], 9)), estimator).data.evs == pytest.approx(
        coherences(1.0)[4].imag, abs=1e-6
    )


def test_matrices_parameters_and_gates_around_the_evolution():
    fixed, j, k = random_ising(5)[0], Parameter("j"), Parameter("k")
    jumps = [
        *(op.to_matrix() for op in fixed.jump_operators),
        np.kron(np.eye(16), np.diag([1, 0.5j])),
    ]
    system = LindbladSystem([[fixed.hamiltonian.to_matrix(), j]], jumps, k)
    circuit = ghz(5)
    circuit.ry(0.7, range(5))
    circuit.append(LindbladEvolution(system, 0.8), [1, 0, 2, 4, 3])
    circuit.cx(0, 4)
    rows, observables = (
        [[0.8, 0.3], [0, 0.1], [1, 0]],
        [SparsePauliOp(p) for p in ("ZIIII", "IIIIX", "IYIZI")],
    )
    result = run((circuit, [[op] for op in observables], rows))
    states = [final_state(circuit, row) for row in rows]
    expected = [[state.expectation_value(op).real for state in states] for op in observables]
    np.testing.assert_allclose(result.data.evs, expected, atol=1e-7)
    assert "Ising" in result.metadata["route"]


@pytest.mark.parametrize("primitive", [AerSampler, AerEstimator])
@pytest.mark.parametrize(("time", "coupling", "loss"), [(0, 1, 0.3), (1, 0, 0.3), (1, 1, 0)])
def test_drawn_histories_that_coincide_each_get_their_shots(primitive, time, coupling, loss):
    """At time 0, or with no coupling or no loss, the moment of a jump changes no angle."""
    j, rate, plain = Parameter("j"), Parameter("rate"), models.ising_model(4, 1.0, loss=1.0)
    system = LindbladSystem([[plain.hamiltonian, j]], plain.jump_operators, rate)
    pub = from_plus(system, time), ["IIZI", "ZIIY"], [coupling, loss]
    exact, estimate = run(pub).data.evs, run(pub, primitive(), 0.04).data
    np.testing.assert_allclose(estimate.stds, 0.04, rtol=0.35)
    np.testing.assert_allclose(estimate.evs, exact, atol=5 * 0.04)
