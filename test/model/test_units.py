"""The units of H, jumps, time and observables change nothing."""

import numpy as np
import pytest
import qutip
from hypothesis import example, given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SparseObservable, SparsePauliOp
from scipy import constants, sparse

from qiskit_kraus_series import LindbladEvolution, LindbladSystem, simulate

from ..cases import BEYOND, CLOSED_FORM, random_lindbladian
from ..circuits import DECAY, run
from ..oracle import evolve


def pauli_form(matrix, scale):
    terms = SparsePauliOp.from_operator(matrix)
    return SparsePauliOp(terms.paulis, terms.coeffs * scale)


FORMS = {
    "array": lambda matrix, scale: scale * matrix,
    "sparse": lambda matrix, scale: sparse.csr_array(scale * matrix),
    "Operator": lambda matrix, scale: Operator(scale * matrix),
    "dense Qobj": lambda matrix, scale: qutip.Qobj(scale * matrix),
    "sparse Qobj": lambda matrix, scale: qutip.Qobj(sparse.csr_matrix(scale * matrix)),
    "SparsePauliOp": pauli_form,
    "SparseObservable": lambda matrix, scale: SparseObservable(pauli_form(matrix, scale)),
}
CASES = [
    CLOSED_FORM["oscillator"],
    CLOSED_FORM["rotated oscillator"],
    BEYOND["thermal"],
    random_lindbladian(4, 3),
]
SCALES = st.integers(-40, 20).map(lambda power: 10.0**power)


@pytest.mark.parametrize("form", FORMS)
@given(st.sampled_from(CASES), SCALES, SCALES, SCALES, SCALES)
@example(CASES[3], 1e-40, 1e-40, 1e-40, 1e-40)
def test_rescaling_changes_nothing(form, case, energy, jump, second, unit):
    (hamiltonian, jumps, rates), write = case, FORMS[form]
    system = LindbladSystem(
        write(hamiltonian, energy),
        [write(op, jump) for op in jumps],
        np.array(rates) / jump**2 / second,
        hbar=energy * second,
    )
    state, observable = np.array([1, 1j, -1, 1]) / 2, CASES[3][0]
    found = simulate(system, state, 1.3 * second, write(observable, unit)).evs[0, 0] / unit
    assert found == pytest.approx(np.trace(observable @ evolve(*case, state, 1.3)), abs=1e-6)


def test_a_dense_qobj_in_joules():
    hamiltonian = qutip.Qobj(constants.hbar * 1e9 * np.array([[0, 1], [1, 0]]))
    result = simulate(LindbladSystem(hamiltonian, hbar=constants.hbar), "0", 1e-9, "Z")
    assert result.evs[0, 0] == pytest.approx(-0.416147, abs=1e-6)


@pytest.mark.parametrize("time", [lambda t: 2 * t, lambda t: t + t, lambda t: abs(-t).sin() * 2])
def test_an_expression_for_a_time_of_attoseconds(time):
    circuit = QuantumCircuit(1)
    circuit.x(0)
    system = LindbladSystem(None, DECAY.jump_operators, 1e18)
    circuit.append(LindbladEvolution(system, time(Parameter("t"))), [0])
    assert run((circuit, "1", [1e-18])).data.evs == pytest.approx(np.exp(-2))


@pytest.mark.parametrize("evolves", [False, True])
def test_a_small_term_beside_a_large_offset(evolves):
    circuit = QuantumCircuit(1)
    if evolves:
        circuit.append(LindbladEvolution(DECAY, 1.0), [0])
    evs = run((circuit, SparsePauliOp(["I", "Z"], [1, 1e-10]))).data.evs
    assert (evs - 1) * 1e10 == pytest.approx(1, abs=1e-4)
