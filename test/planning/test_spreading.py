"""Error estimates where what follows an evolution makes a short observable long."""

import re
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp, Statevector, random_clifford

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    models,
)

from ..circuits import pauli
from ..spins import sites, solved
from ..trotter.test_sampled_jumps import on_a_line

CNOT = LindbladSystem(SparsePauliOp(["II", "IZ", "XI", "XZ"], np.pi / 4 * np.array([1, -1, -1, 1])))
ONE_STEP = KrausSeriesEvolution(method="steps", steps=1)


def ghz(size):
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(size - 1):
        circuit.cx(qubit, qubit + 1)
    return circuit


def decoded_ghz(size):
    """Its X on qubit 0 is the X on every qubit after the lossy evolution."""
    circuit = ghz(size)
    circuit.append(LindbladEvolution(models.xxz_chain(size, 0.05, 0, loss=0.2), 1), range(size))
    for qubit in reversed(range(size - 1)):
        circuit.append(LindbladEvolution(CNOT, 1), [qubit, qubit + 1])
    return circuit


def test_a_ghz_state_that_evolutions_decode_is_right_within_its_errors():
    system = models.xxz_chain(6, 0.05, 0, loss=0.2)
    expected = solved(system, Statevector(ghz(6)).data, [1], [SparsePauliOp("X" * 6)]).item()
    (result,) = on_a_line().run([(decoded_ghz(6), pauli("X", [0], 6))], precision=0.02).result()
    assert expected == pytest.approx(0.549, abs=1e-3)
    assert abs(result.data.evs - expected) < 3 * result.data.stds + result.metadata["step_error"]
    assert result.metadata["step_error"] < 0.01


def test_a_long_string_on_a_full_device_still_gets_drawn_resets():
    with pytest.warns(UserWarning, match="Steps leave an error"):
        plan = on_a_line().plan([(decoded_ghz(9), pauli("X", [0], 9))], precision=0.03)
    assert "drawn resets" in str(plan)


def by_gates(circuit):
    for qubit in reversed(range(circuit.num_qubits - 1)):
        circuit.cx(qubit, qubit + 1)


def by_evolutions(circuit):
    for qubit in reversed(range(circuit.num_qubits - 1)):
        circuit.append(LindbladEvolution(CNOT, 1), [qubit, qubit + 1])


def by_many_brief_evolutions(circuit):
    for qubit in reversed(range(circuit.num_qubits - 1)):
        for _ in range(4):
            circuit.append(LindbladEvolution(CNOT, 0.25), [qubit, qubit + 1])


def by_feed_forward(circuit):
    for qubit in range(1, circuit.num_qubits):
        circuit.h(qubit)
        circuit.measure(qubit, qubit)
        with circuit.if_test((circuit.clbits[qubit], 1)):
            circuit.z(0)


def by_rotations_of_any_angle(circuit):
    for qubit in reversed(range(circuit.num_qubits - 1)):
        circuit.rzx(Parameter("angle") if qubit == 10 else np.pi / 2, qubit, qubit + 1)


def by_swaps(circuit):
    for qubit in reversed(range(circuit.num_qubits - 1)):
        circuit.swap(qubit, qubit + 1)


def by_weak_couplings(circuit):
    weak = models.ising_model(circuit.num_qubits, 0.01)
    circuit.append(LindbladEvolution(weak, 1), circuit.qubits)
    circuit.rzz(0.01, 0, 1)


@cache
def claimed(observable, then=None):
    """The Trotter error that is planned for one step on twelve sites."""
    hamiltonian = models.ising_model(12, 1.0).hamiltonian + sum(sites("X", 12))
    circuit = QuantumCircuit(12, 12)
    evolution = LindbladEvolution(LindbladSystem(hamiltonian), 0.03, synthesis=ONE_STEP)
    circuit.append(evolution, circuit.qubits)
    if then:
        then(circuit)
    pub = circuit, observable.rjust(12, "I"), [1.0] * circuit.num_parameters
    plan = KrausSeriesEstimator().plan([pub], precision=0.1)
    return float(re.search(r"step error +about (\S+)", str(plan)).group(1))


@pytest.mark.parametrize(
    "then",
    [by_gates, by_evolutions, by_many_brief_evolutions, by_feed_forward, by_rotations_of_any_angle],
)
def test_a_spread_observable_claims_the_error_of_the_long_string(then):
    long, short = claimed("X" * 12), claimed("X")
    assert claimed("X", then) == pytest.approx(long)
    assert long > 2 * short


@pytest.mark.parametrize("then", [by_swaps, by_weak_couplings])
def test_an_observable_that_stays_short_claims_no_more(then):
    assert claimed("X", then) == pytest.approx(claimed("X"))


@pytest.mark.filterwarnings("ignore:Steps leave an error")
@settings(max_examples=5)
@given(st.integers(0, 2**16))
def test_the_trotter_error_of_an_encoded_qubit_is_within_the_claim(seed):
    size, rng = 7, np.random.default_rng(seed)
    letters = ["".join(rng.choice(list("XYZ"), 2)) for _ in range(size - 1)]
    bonds = sum(rng.normal() * pauli(own, [q, q + 1], size) for q, own in enumerate(letters))
    hamiltonian = bonds + sum(sites("X", size)) + 0.7 * sum(sites("Z", size))
    encoding = random_clifford(size, seed).to_circuit()
    circuit = encoding.copy()
    evolution = LindbladEvolution(LindbladSystem(hamiltonian), 0.04, synthesis=ONE_STEP)
    circuit.append(evolution, circuit.qubits)
    circuit.compose(encoding.inverse(), inplace=True)
    observables = [pauli(letter, [0], size) for letter in "XYZ"]
    (result,) = KrausSeriesEstimator().run([(circuit, observables)]).result()
    energies, vectors = np.linalg.eigh(hamiltonian.to_matrix())
    ket = vectors @ (np.exp(-0.04j * energies) * (vectors.conj().T @ Statevector(encoding).data))
    state = Statevector(ket).evolve(encoding.inverse())
    expected = [state.expectation_value(observable).real for observable in observables]
    assert np.abs(result.data.evs - expected).max() <= 3 * result.metadata["step_error"] + 1e-9
