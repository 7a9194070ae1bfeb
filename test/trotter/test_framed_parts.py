"""Jumps of any weight within Trotter steps, each in a Clifford frame of its own."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, random_clifford
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from scipy.linalg import expm

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..circuits import pauli
from ..device.transpiler.devices import fake
from ..pumps import by_qutip, field, graph_state, lossy_fermions, pump, toric_code

pytestmark = pytest.mark.filterwarnings("ignore:Steps leave an error")


def in_steps(steps=None):
    return KrausSeriesEvolution(method="steps", steps=steps)


def test_a_pumped_toric_code_in_a_field():
    system, stabilizers = toric_code(2, field("Z", 0.4, 8) + field("X", 0.3, 8))
    observables = [*stabilizers[:2], pauli("Z", [0], 8)]
    result = simulate(system, "0" * 8, [0.5], observables)
    error = np.abs(result.evs - by_qutip(system, "0" * 8, [0.5], observables)).max()
    assert error < min(1e-4, 3 * result.metadata["step_error"])


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_the_reported_error_covers_wide_jumps_in_random_frames(seed):
    size, rng = 6, np.random.default_rng(seed)
    shapes = [
        {"IIIIIX": 0.5, "IIIIIY": 0.5j},
        {"IIIIIX": 0.6},
        {"IIIIXX": 0.3, "IIIIYY": -0.3, "IIIIXY": 0.3j, "IIIIYX": 0.3j},
    ]
    jumps = []
    for shape in (shapes[0], shapes[rng.integers(3)]):
        own = SparsePauliOp.from_list(shape.items())
        jumps.append(SparsePauliOp(own.paulis.evolve(random_clifford(size, rng)), own.coeffs))
    system = LindbladSystem(field("X", 0.4, size) + pauli("ZZ", [2, 3], size), jumps)
    observables = [pauli(letter, [q], size) for q in range(size) for letter in "YZ"]
    result = simulate(system, "0r10+0", [0.7], observables, synthesis=in_steps(3))
    error = np.abs(result.evs - by_qutip(system, "0r10+0", [0.7], observables)).max()
    assert error < result.metadata["step_error"] < 0.1


def test_fermions_are_lost_behind_long_strings():
    size, sites = 24, [11, 22]
    system, filled = lossy_fermions(size, sites), np.arange(size) % 2
    # Free fermions: one particle's amplitudes decay under a Hamiltonian that is not Hermitian.
    hopping = (np.eye(size, k=1) + np.eye(size, k=-1)).astype(complex)
    hopping[sites, sites] = -0.5j * np.array(system.rates)
    numbers = np.abs(expm(-0.6j * hopping)) ** 2 @ filled
    observables = [pauli("Z", [q], size) for q in sites]
    result = simulate(system, "10" * 12, [0.6], observables)
    np.testing.assert_allclose(result.evs[:, 0], 1 - 2 * numbers[sites], atol=2e-3)


@pytest.mark.parametrize("letters", ["ZXXXX", "XYZYZ"])
def test_the_gates_do_what_the_matrices_do(letters):
    flip, stabilizer = pauli(letters[0], [1], 5), -pauli(letters[1:], [1, 0, 3, 4], 5)
    other = pump(pauli("XZ", [2, 3], 5), pauli("ZZZZ", [0, 1, 2, 3], 5))
    jumps = [pump(flip, stabilizer), other, other.adjoint(), pauli("XYZX", [0, 1, 2, 4], 5)]
    jumps.append(pump(pauli("Y", [2], 5), pauli("ZXZ", [1, 2, 3], 5)))
    system = LindbladSystem(field("Y", 0.4, 5), jumps, [1, 0.7, 0.2, 0.1, 0.5])
    observables = [stabilizer, pauli("Z", [1], 5), pauli("XZ", [2, 3], 5)]
    arguments = system, "0+1r0", [0.8], observables
    matrices = simulate(*arguments, synthesis=in_steps(2))
    gates = simulate(*arguments, synthesis=in_steps(2), estimator=AerEstimator())
    np.testing.assert_allclose(gates.evs, matrices.evs, atol=1e-7)
    assert np.abs(gates.evs - by_qutip(*arguments)).max() < gates.metadata["step_error"]


def test_the_gradient_by_a_field_and_a_rate():
    strength, rate = Parameter("a"), Parameter("b")
    stabilizer = pauli("XXXXX", range(5), 5)
    jumps = [pump(pauli("Z", [2], 5), stabilizer)]
    circuit = QuantumCircuit(5)
    system = LindbladSystem([[field("Z", 1, 5), strength]], jumps, [rate])
    circuit.append(LindbladEvolution(system, 0.8, synthesis=in_steps()), range(5))
    found = KrausSeriesEstimator().gradient([(circuit, stabilizer, [0.3, 0.9])]).result()[0]

    def value(a, b):
        return by_qutip(LindbladSystem(field("Z", a, 5), jumps, [b]), "0" * 5, [0.8], [stabilizer])

    slopes = [value(0.301, 0.9) - value(0.299, 0.9), value(0.3, 0.901) - value(0.3, 0.899)]
    np.testing.assert_allclose(found.data.evs.ravel(), np.ravel(slopes) / 0.002, atol=2e-3)


def test_the_gates_of_a_toric_code_are_linear_in_its_qubits():
    for side in (3, 4):
        system, stabilizers = toric_code(side)
        arguments = system, "0" * system.num_qubits, 1.0, stabilizers[:2]
        plan = simulate(*arguments, synthesis=in_steps(2), estimator=AerSampler(), dry_run=True)
        # A pump takes five gates, and stands at most twice in a step.
        assert plan.two_qubit_gates <= 2 * 2 * 5 * len(stabilizers)


def test_a_wide_jump_without_a_frame_is_refused():
    terms = [("XXXXX", range(q, q + 5), 1) for q in range(8)]
    system = LindbladSystem(field("Z", 1, 12), [SparsePauliOp.from_sparse_list(terms, 12)])
    with pytest.raises(KrausSeriesError, match="Clifford frame"):
        simulate(system, "+" * 12, 1.0, pauli("Z", [0], 12))


def test_pumps_are_sampled_without_ancillas():
    flips, stabilizers = graph_state(4, letters="XY")
    pumps = list(map(pump, flips, stabilizers))
    rates = [0.5] * 4 + [0.3] * 4
    system = LindbladSystem(field("Y", 0.5, 4), [*pumps, *stabilizers], rates)
    synthesis = KrausSeriesEvolution(method="steps", steps=3, max_ancillas=0)
    arguments = system, "0+r1", [0.8], [*stabilizers, *flips]
    estimator = KrausSeriesEstimator(AerSampler(seed=1), seed=1)
    result = simulate(*arguments, synthesis=synthesis, estimator=estimator, precision=0.04)
    errors = np.abs(result.evs - by_qutip(*arguments))
    assert (errors < 3.5 * result.stds + result.metadata["step_error"]).all()


def test_a_cluster_chain_in_a_field_needs_no_routing():
    flips, stabilizers = graph_state(14)
    system = LindbladSystem(field("X", 0.3, 14), list(map(pump, flips, stabilizers)))
    options = {"synthesis": in_steps(4), "estimator": RuntimeSampler(fake("Boston"))}
    plan = simulate(system, "0" * 14, 1.0, stabilizers, **options, precision=0.1, dry_run=True)
    assert plan.two_qubit_gates <= 16 * 14
