"""The exact route by one Clifford frame."""

from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp, SuperOp, random_clifford
from qiskit.transpiler import CouplingMap, generate_preset_pass_manager
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..circuits import pauli, run
from ..device.transpiler.devices import fake, has_swaps
from ..oracle import channel, circuit_channel, final_state, operators_of
from ..pumps import by_qutip, cluster, graph_state, pump, toric_code


def takes_frame(system):
    return "Clifford frame" in system.analyze(time=1.0).reason


def on_line(primitive):
    """An Estimator that runs the gates of a line of qubits, without noise."""
    manager = generate_preset_pass_manager(
        1, coupling_map=CouplingMap.from_line(12), basis_gates=["cz", "rz", "sx", "x", "reset"]
    )
    return KrausSeriesEstimator(primitive, pass_manager=manager, seed=1)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(["auto", "sz-nagy", "stinespring"]))
def test_any_clifford_frame_around_any_local_noise(seed, dilation):
    rng, clifford = np.random.default_rng(seed), random_clifford(3, seed=seed)

    def local(qubit, coefficients):
        own = SparsePauliOp.from_sparse_list(zip("XYZ", [[qubit]] * 3, coefficients), 3).simplify()
        return SparsePauliOp(own.paulis.evolve(clifford), own.coeffs)

    kinds = [[1, 1j, 0], [1, -1j, 0], [0, 0, 1], [1, 0, 0], [0, 1, 1j], [0.3, 1, 0.5j]]
    jumps = [np.exp(1j * rng.normal()) * local(qubit, kinds[qubit]) for qubit in (0, 1)]
    jumps.append(local(0, kinds[rng.integers(len(kinds))]))
    fields = local(1, [0, 0, 0.7]) + local(0, rng.normal(size=3) * rng.integers(2))
    system = LindbladSystem(fields, jumps, rng.uniform(0.1, 0.5, 3))
    synthesis = KrausSeriesEvolution(dilation=dilation)
    series = synthesis.synthesize(LindbladEvolution(system, 0.8))
    truth = channel(*operators_of(system), 0.8)
    np.testing.assert_allclose(circuit_channel(series, 3), truth, atol=1e-6)
    np.testing.assert_allclose(SuperOp(series.to_channel()).data, truth, atol=1e-6)


def test_fifty_sites_relax_on_the_default_estimator():
    rates, times = np.linspace(0.5, 1.5, 50), [0.3, 2.0]
    system, stabilizers = cluster(50, rates=rates)
    result = simulate(system, "0" * 50, times, stabilizers)
    np.testing.assert_allclose(result.evs, 1 - np.exp(-np.outer(rates, times)), atol=1e-8)
    assert result.metadata["step_error"] == 0


def test_the_steady_state_is_the_graph_state():
    system, stabilizers = cluster(12, [(q, (q + k) % 12) for q in range(12) for k in (1, 3)])
    np.testing.assert_allclose(simulate(system, "1" * 12, np.inf, stabilizers[:2]).evs, 1)


def test_matrices_are_recognized_too():
    system, _ = cluster(6, letters="YZ")
    assert takes_frame(LindbladSystem(None, [Operator(jump) for jump in system.jump_operators]))


def test_pumps_that_disturb_each_other_have_no_common_frame():
    flips, stabilizers = graph_state(4)
    in_a_field = LindbladSystem(pauli("X", [1], 4), list(map(pump, flips, stabilizers)))
    chained = LindbladSystem(
        in_a_field.hamiltonian + pauli("XX", [2, 3], 4), in_a_field.jump_operators
    )
    assert not takes_frame(toric_code(2)[0])
    assert not takes_frame(chained)


def test_an_ising_model_in_the_frame():
    flips, stabilizers = graph_state(5)
    couplings = SparsePauliOp.sum([a.dot(b) for a, b in pairwise(stabilizers)])
    system = LindbladSystem(couplings, list(map(pump, flips, stabilizers)))
    assert takes_frame(system)
    observables = [*flips, pauli("XY", [1, 2], 5)]
    result = simulate(system, "0+r01", [0.6], observables)
    np.testing.assert_allclose(result.evs, by_qutip(system, "0+r01", [0.6], observables), atol=1e-6)


@pytest.mark.parametrize(("letters", "field"), [("ZX", 0), ("XY", 0.7), ("YZ", 0), ("ZY", -1.3)])
@pytest.mark.parametrize("label", ["0110", "r+l0"])
def test_the_gates_on_a_line(letters, field, label):
    flips, stabilizers = graph_state(4, letters=letters)
    jumps = [1j**k * pump(f, s) for k, (f, s) in enumerate(zip(flips, stabilizers))]
    jumps[1] = jumps[1].adjoint()
    hamiltonian = SparsePauliOp.sum([field * (k + 1) * s for k, s in enumerate(stabilizers)])
    system = LindbladSystem(hamiltonian, jumps, [0.4, 1, 0.6, 0.8])
    # These are measured out of the frame, in it, and in Z alone.
    in_frame = [*stabilizers, *flips, 1j * flips[1].dot(stabilizers[1])]
    for observables in ([*in_frame, pauli(letters[1], [1], 4)], in_frame, [pauli("Z", [1], 4)]):
        result = simulate(system, label, [0.3, 1.1], observables, estimator=on_line(AerEstimator()))
        truth = by_qutip(system, label, [0.3, 1.1], observables)
        np.testing.assert_allclose(result.evs, truth, atol=1e-6)


@pytest.mark.parametrize("precision", [0, 0.01])
@pytest.mark.parametrize("in_frame", [False, True])
def test_gain_and_pauli_errors(precision, in_frame):
    flips, stabilizers = graph_state(4)
    pumps = list(map(pump, flips, stabilizers))
    jumps = [*pumps, pumps[0].adjoint(), pumps[1].adjoint(), flips[2], stabilizers[3]]
    system = LindbladSystem(0.5 * stabilizers[1], jumps, [1, 0.3, 1, 1, 0.4, 1.2, 0.3, 0.3])
    estimator = on_line(AerSampler(seed=1)) if precision else None
    observables = [*stabilizers, *flips] + [pauli("X", [1], 4)] * (not in_frame)
    result = simulate(system, "0+0+", [0.9], observables, estimator=estimator, precision=precision)
    truth = by_qutip(system, "0+0+", [0.9], observables)
    assert (np.abs(result.evs - truth) <= 4 * result.stds + 1e-6).all()


def test_a_rate_that_depends_on_time():
    flips, stabilizers = graph_state(8)
    system = LindbladSystem(None, list(map(pump, flips, stabilizers)), [lambda t: 2 * t] * 8)
    result = simulate(system, "0" * 8, [0.5, 1], stabilizers[3])
    np.testing.assert_allclose(result.evs[0], 1 - np.exp(-np.array([0.25, 1])), atol=1e-6)


def test_the_gradient_by_a_rate():
    rate = Parameter("rate")
    system, stabilizers = cluster(10, rates=[rate] * 10)
    circuit = QuantumCircuit(10)
    circuit.append(LindbladEvolution(system, 1.5), range(10))
    result = KrausSeriesEstimator().gradient([(circuit, stabilizers[4], [0.6])]).result()[0]
    np.testing.assert_allclose(result.data.evs, 1.5 * np.exp(-0.9), atol=1e-4)


def test_too_few_ancillas_leave_the_block_to_another_route():
    synthesis = KrausSeriesEvolution(max_ancillas=1)
    series = synthesis.synthesize(LindbladEvolution(cluster(2)[0], 1.0))
    assert series[0].circuit.num_qubits == 3


@pytest.mark.parametrize(
    ("size", "letters", "gates"), [(6, "ZX", 12), (6, "XZ", 25), (7, "YX", 32), (24, "XY", 115)]
)
def test_a_chain_needs_no_routing_on_heavy_hex(size, letters, gates):
    order = np.random.default_rng(size).permutation(size).tolist()
    system, stabilizers = cluster(size, list(pairwise(order)), letters)
    estimator = RuntimeSampler(fake("Boston"))
    plan = simulate(system, "0" * size, 2, stabilizers, estimator=estimator, dry_run=True)
    assert plan.two_qubit_gates <= gates
    assert not any(has_swaps(pub.circuit) for job in plan.jobs for pub in job)


def test_only_the_last_evolution_is_measured_in_its_frame_and_never_a_projector():
    system, stabilizers = cluster(4)
    circuit = QuantumCircuit(5)
    circuit.h(4)
    circuit.cx(4, 0)
    circuit.append(LindbladEvolution(system, 0.3), [2, 0, 3, 1])
    circuit.append(LindbladEvolution(system, 0.4), [3, 1, 4, 0])
    strings = [s.apply_layout([3, 1, 4, 0], 5).dot(pauli("X", [2], 5)) for s in stabilizers]
    state, projector = final_state(circuit), SparseObservable.from_label("0II+I")
    np.testing.assert_allclose(
        run((circuit, strings)).data.evs, [state.expectation_value(s) for s in strings], atol=1e-9
    )
    truth = state.expectation_value(SparsePauliOp.from_sparse_observable(projector))
    np.testing.assert_allclose(run((circuit, projector)).data.evs, truth, atol=1e-9)
