"""Circuits on which Aer, left to itself, gives a wrong value or fails."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Gate, Parameter, Reset
from qiskit.circuit.library import efficient_su2, get_standard_gate_name_mapping
from qiskit.primitives import (
    StatevectorEstimator,
)
from qiskit.quantum_info import (
    Kraus,
    Pauli,
    SparsePauliOp,
    random_hermitian,
)
from qiskit.transpiler import (
    PassManager,
    TransformationPass,
    generate_preset_pass_manager,
)
from qiskit_aer import AerSimulator

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ... import cases
from ...cases import BEYOND
from ...circuits import DAMPED, UNIFORM, oscillator_circuit, run
from ...oracle import by_qutip, final_state

GATES = [
    gate
    for gate in get_standard_gate_name_mapping().values()
    if isinstance(gate, Gate) and 0 < gate.num_qubits <= 4
]


@given(st.integers(0, 10**6))
def test_random_circuits_of_library_gates_resets_and_evolutions(seed):
    rng, angle, circuit = np.random.default_rng(seed), Parameter("a"), QuantumCircuit(4)
    circuit.u(angle, 0.4, 0.2, range(4))
    evolution = LindbladEvolution(LindbladSystem(*BEYOND["driven qubit"]), angle)
    steps = [Reset(), Reset(), evolution]
    for gate in (GATES[index] for index in rng.integers(len(GATES), size=5)):
        steps.append(gate.base_class(*(rng.random() * angle for _ in gate.params)))
    for step in (steps[index] for index in rng.permutation(len(steps))[:6]):
        circuit.append(step, rng.permutation(4)[: step.num_qubits].tolist())
    dense = SparsePauliOp.from_operator(random_hermitian(16, seed=seed))
    observables = [dense[: rng.choice([5, 256])], SparsePauliOp("IIZI")]
    state = final_state(circuit, [1.3])
    expected = [state.expectation_value(observable).real for observable in observables]
    np.testing.assert_allclose(run((circuit, observables, [1.3])).data.evs, expected, atol=1e-6)


def test_a_reset_takes_a_fresh_qubit_instead_of_a_random_branch():
    circuit = QuantumCircuit(2)
    circuit.initialize([0.6, 0.8], [0])
    circuit.cx(0, 1)
    circuit.reset(0)
    circuit.append(LindbladEvolution(DAMPED, 1.0), [1])
    evs = run((circuit, ["ZI", "IZ"]), StatevectorEstimator()).data.evs
    np.testing.assert_allclose(evs, [1 - 1.28 * np.exp(-0.5), 1], atol=1e-10)


@pytest.mark.parametrize("manager", [None, generate_preset_pass_manager(1, AerSimulator())])
@pytest.mark.parametrize("name", ["cp", "crx", "cry", "crz"])
def test_parameters_of_controlled_gates_reach_aer(name, manager):
    circuit = QuantumCircuit(2)
    circuit.u(1, 0.4, 0, [0, 1])
    getattr(circuit, name)(Parameter("a"), 1, 0)
    for _ in range(2):
        evs = run((circuit, "IY", [0.0, 2.0]), pass_manager=manager).data.evs
        expected = [final_state(circuit, [a]).expectation_value(Pauli("IY")) for a in (0, 2)]
        np.testing.assert_allclose(evs, expected, atol=1e-10)
        circuit.append(LindbladEvolution(DAMPED, 0.1), [1])


def test_the_papers_phase_gates_reach_aer():
    case, synthesis = BEYOND["thermal Kerr"], KrausSeriesEvolution(construction="paper")
    result = simulate(LindbladSystem(*case), UNIFORM, [0, 0.1], cases.A8, synthesis=synthesis)
    np.testing.assert_allclose(
        result.evs[0], by_qutip(case, UNIFORM, [0, 0.1], cases.A8), atol=1e-6
    )


def test_the_default_stays_exact_through_noise_and_resets():
    circuit = QuantumCircuit(2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.reset(0)
    assert run((circuit, "ZI")).data.evs == pytest.approx(0, abs=1e-12)
    circuit.append(Kraus([0.6 * np.eye(2), 0.8 * Pauli("X").to_matrix()]), [0])
    circuit.append(LindbladEvolution(DAMPED, 1.0), [0])
    assert run((circuit, "IZ")).data.evs == pytest.approx(1 - 1.28 * np.exp(-0.5), abs=1e-12)
    with circuit.for_loop(range(1)):
        circuit.reset(1)
    with pytest.raises(KrausSeriesError, match="resets inside control flow"):
        run((circuit, "IZ"))


def test_observables_of_many_strings_broadcast_on_the_default():
    observables = [[SparsePauliOp.from_operator(random_hermitian(16, seed=n))] for n in (1, 2)]
    pub = efficient_su2(4, reps=0), observables, np.linspace(0, 3, 24).reshape(3, 8)
    np.testing.assert_allclose(
        run(pub).data.evs, StatevectorEstimator().run([pub]).result()[0].data.evs
    )


def test_observables_of_many_strings_beside_idle_qubits():
    circuit = efficient_su2(4, reps=0).assign_parameters(np.linspace(0.3, 2, 8))
    circuit.reset(1)
    dense = SparsePauliOp.from_operator(random_hermitian(16, seed=1))
    observables = [dense, dense[:3], SparsePauliOp("XIZI")]
    expected = [final_state(circuit).expectation_value(o).real for o in observables]
    np.testing.assert_allclose(run((circuit, observables)).data.evs, expected, atol=1e-10)


def test_a_sweep_over_no_parameters():
    circuit = QuantumCircuit(1)
    circuit.ry(1.0, 0)
    np.testing.assert_allclose(run((circuit, "Z", np.zeros((2, 0)))).data.evs, [np.cos(1)] * 2)


@pytest.mark.parametrize("evolves", [False, True])
def test_a_global_phase_whose_parameters_cancel(evolves):
    angle, circuit = Parameter("a"), QuantumCircuit(1)
    circuit.ry(angle, 0)
    if evolves:
        circuit.append(LindbladEvolution(DAMPED, 0.0), [0])

    class Shift(TransformationPass):
        def run(self, dag):
            dag.global_phase = angle - angle - 2.4
            return dag

    evs = run((circuit, "Z", [1.0]), pass_manager=PassManager([Shift()])).data.evs
    assert evs == pytest.approx(np.cos(1))


def test_an_instruction_that_no_simulator_knows():
    circuit = oscillator_circuit(1.0)
    circuit.append(Gate("mystery", 1, []), [0])
    with pytest.raises(KrausSeriesError, match="simulators cannot run"):
        run((circuit, "ZZZ"))
