"""Input as people write it, bad input, and the analysis of structure."""

import copy
import pickle

import numpy as np
import pytest
import qutip
from qiskit.quantum_info import (
    Kraus,
    Operator,
    Pauli,
    PauliList,
    SparseObservable,
    SparsePauliOp,
    SuperOp,
    random_unitary,
)
from scipy import constants, sparse

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, models

from ..cases import A2, A3, A4, A8, BEYOND, CLOSED_FORM, I4, N4, N8, OSCILLATOR, rotated, series_of
from ..oracle import I2, X, Y, Z, channel, circuit_channel, liouvillian, number

H4 = 2 * N4
FORMS = {
    "nested lists": lambda: LindbladSystem(H4.tolist(), [A4.tolist()], [0.4]),
    "one nested list": lambda: LindbladSystem(H4, A4.tolist(), 0.4),
    "rows as arrays": lambda: LindbladSystem(list(H4), list(A4), 0.4),
    "one array": lambda: LindbladSystem(H4, A4, 0.4),
    "stacked array": lambda: LindbladSystem(H4, np.array([A4, A4]), 0.2),
    "object array": lambda: LindbladSystem(H4.astype(object), [A4], 0.4),
    "generator": lambda: LindbladSystem(H4, (a for a in [A4]), 0.4),
    "sparse": lambda: LindbladSystem(sparse.dia_matrix(H4), sparse.csc_array(A4), [0.4]),
    "single precision": lambda: LindbladSystem(np.float32(H4), np.complex64(A4), np.float32(0.4)),
    "Operator": lambda: LindbladSystem(Operator(H4), Operator(A4), 0.4),
    "Pauli sums": lambda: LindbladSystem(*map(SparsePauliOp.from_operator, (H4, A4)), 0.4),
    "projectors": lambda: LindbladSystem(
        SparseObservable.from_list([("I1", 2), ("1I", 4)]), A4, 0.4
    ),
    "Qobj": lambda: LindbladSystem(2 * qutip.num(4), [0.4**0.5 * qutip.destroy(4)]),
    "rescaled": lambda: LindbladSystem(H4, 1e-9j * A4, 0.4e18),
    "zero and repeated": lambda: LindbladSystem(
        H4, [A4, 0 * A4, -A4, A4.T, I4], [0.1, 1, 0.3, 0, 2]
    ),
    "joules": lambda: LindbladSystem(constants.hbar * H4, A4, 0.4, hbar=constants.hbar),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_an_oscillator_gives_the_same_circuits(form):
    series = series_of(FORMS[form](), 1.3)
    assert (series.method, len(series)) == ("fused", 4)
    assert max(term.circuit.num_nonlocal_gates() for term in series) == 4
    np.testing.assert_allclose(circuit_channel(series, 2), channel(H4, [A4], [0.4], 1.3), atol=1e-6)


@pytest.mark.parametrize(
    "jumps",
    [["XY", "IZ"], ["-XY", "iIZ"], PauliList(["XY", "IZ"]), [np.kron(X, Y), Pauli("IZ")]],
)
def test_every_form_of_a_pauli_channel_needs_no_ancilla(jumps):
    series = series_of(LindbladSystem(None, jumps, [0.1, 0.3]), 1.0)
    expected = channel(None, [np.kron(X, Y), np.kron(I2, Z)], [0.1, 0.3], 1.0)
    assert series.method == "pauli"
    np.testing.assert_allclose(circuit_channel(series, 2), expected, atol=1e-12)


def test_a_change_of_basis_in_single_precision_is_still_hermitian():
    u = np.complex64(random_unitary(8, seed=1).data)
    hamiltonian = u @ np.complex64(N8) @ u.conj().T
    np.testing.assert_allclose(LindbladSystem(hamiltonian).hamiltonian, hamiltonian, atol=1e-5)


def test_a_duck_typed_qobj_needs_no_qutip():
    class Duck:
        dims = ([2, 2], [2, 2])

        def full(self):
            return np.kron(A2, I2)

    assert LindbladSystem(None, Duck()).analyze().blocks == ((1,),)


def test_each_subsystem_is_padded_to_its_own_qubits():
    system = LindbladSystem(qutip.tensor(qutip.sigmaz(), qutip.num(3)))
    assert (system.dims, system.num_qubits) == ((2, 3), 3)
    observable = system.observable(np.diag([1.0, 2, 3, 4, 5, 6])).to_matrix()
    np.testing.assert_allclose(observable, np.diag([1, 2, 3, 0, 4, 5, 6, 0]), atol=1e-14)


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1, 1e12, 0])
def test_observable_keeps_small_entries_at_any_scale(scale):
    matrix = scale * (N4 + 1e-9 * A4)
    found = LindbladSystem(H4).observable(matrix).to_matrix()
    np.testing.assert_allclose(found, matrix, rtol=0, atol=1e-15 * scale)


def test_a_system_is_an_immutable_value():
    hamiltonian = H4.copy()
    system = LindbladSystem(hamiltonian, A4, 0.4)
    hamiltonian[0, 0] = system.hamiltonian[1, 1] = 7
    assert np.array_equal(system.hamiltonian, H4)
    assert (system.hbar, system.rates) == (1, (0.4,))
    assert system == pickle.loads(pickle.dumps(system)) == copy.deepcopy(system)
    assert len({system, LindbladSystem(H4, A4, 0.4), LindbladSystem(H4, A4, 0.5)}) == 2
    assert "2 qubit(s), 1 jump" in repr(system)
    with pytest.raises(AttributeError, match="immutable"):
        system.dims = (2, 2)


QZ, QM = qutip.sigmaz(), qutip.sigmam()
BAD = [
    (lambda: LindbladSystem(A2), "hamiltonian is not Hermitian"),
    (lambda: LindbladSystem(1e-30 * A2), "hamiltonian is not Hermitian"),
    (lambda: LindbladSystem(np.diag([0, 3e10 - 5j])), "hamiltonian is not Hermitian"),
    (lambda: LindbladSystem(SparsePauliOp("X", 1e-20j)), "hamiltonian is not Hermitian"),
    (lambda: LindbladSystem(np.complex64(np.diag([0, 3e10 - 1e3j]))), "is not Hermitian"),
    (lambda: LindbladSystem(np.float32([[0, 1e4], [0, 3e10]])), "is not Hermitian"),
    (lambda: LindbladSystem(Z * np.nan), "hamiltonian holds NaN"),
    (lambda: LindbladSystem(Z, [X, np.diag([np.inf, 0])]), r"jump_operators\[1\] holds NaN"),
    (lambda: LindbladSystem(SparseObservable("X") * np.inf), "hamiltonian holds NaN"),
    (lambda: LindbladSystem(N8, [A8, A4]), r"jump_operators\[1\] is 4x4, but hamiltonian is 8x8"),
    (lambda: LindbladSystem("ZZ", "XXX"), r"on 3 qubit\(s\), but hamiltonian is on 2"),
    (lambda: LindbladSystem(np.ones((2, 3))), "hamiltonian must be a square matrix"),
    (lambda: LindbladSystem([[1, 0], [0]]), "hamiltonian is not a rectangular array"),
    (lambda: LindbladSystem(np.array([["a", "b"]] * 2)), "not a rectangular array"),
    (lambda: LindbladSystem("XQ"), "hamiltonian is not a Pauli operator"),
    (lambda: LindbladSystem(Z, X, -0.1), "rates must not be negative"),
    (lambda: LindbladSystem(Z, X, np.nan), "rates holds NaN"),
    (lambda: LindbladSystem(Z, X, 1j), "rates must be real"),
    (lambda: LindbladSystem(Z, X, "fast"), "rates must be real numbers"),
    (lambda: LindbladSystem(Z, X, [1, 2]), "there are 1 jump_operators"),
    (lambda: LindbladSystem(Z, 1e200 * X), "other units"),
    (lambda: LindbladSystem(Z, hbar=0), "hbar must be positive"),
    (lambda: LindbladSystem(Z, hbar=[1, 1]), "hbar must be one number"),
    (lambda: LindbladSystem(None), "size is unknown"),
    (lambda: LindbladSystem(None, dims=[1]), "at least two levels"),
    (lambda: LindbladSystem(N4, dims=(2, 3)), r"dims is \(2, 3\), but hamiltonian is 4x4"),
    (lambda: LindbladSystem(N4, dims=(2.0, 2)), "dims must be an integer"),
    (lambda: LindbladSystem(qutip.qeye([2, 3]), qutip.qeye([3, 2])), "disagree on their tensor"),
    (lambda: LindbladSystem(QZ, [qutip.lindblad_dissipator(QM)]), "is a superoperator"),
    (lambda: LindbladSystem(Z, Kraus([X])), "is a superoperator"),
    (lambda: LindbladSystem(Z, [SuperOp(np.eye(4)).data]), "superoperator cannot be a jump"),
    (
        lambda: LindbladSystem([QZ, [QM + QM.dag(), "cos(t)"]]),
        r"hamiltonian\[1\] is the text.*QobjEvo",
    ),
    (lambda: LindbladSystem([Z, [X, lambda t, w: w]]), r"hamiltonian\[1\] has the signature"),
    (lambda: LindbladSystem(Z, [X, Y], [[1, 1j], [1j, 1]]), r"not Hermitian: rates\[0\]\[1\]"),
    (lambda: LindbladSystem(Z, [X, Y], np.eye(3)), "there are 2 jump_operators"),
    (lambda: LindbladSystem(Z, [X, Y], [[1, 2], [2, 1]]), "eigenvalue.*allow_negative_rates"),
    (lambda: LindbladSystem.from_liouvillian(np.eye(4)), "does not keep the trace"),
    (lambda: LindbladSystem.from_liouvillian(np.eye(3)), "must be d² by d²"),
    (lambda: LindbladSystem.from_liouvillian(-liouvillian(Z, [X])), "allow_negative_rates"),
    (lambda: LindbladSystem(Z).observable(N4), "op is 4x4, but the system has"),
    (lambda: LindbladSystem(qutip.qeye([2, 3])).observable(qutip.qeye([3, 2])), "tensor dims"),
    (lambda: LindbladSystem.from_pauli_lindblad_map({"X": 1}), "m must be a PauliLindbladMap"),
]


@pytest.mark.parametrize(("call", "message"), BAD, ids=[message for _, message in BAD])
def test_bad_input_names_the_argument_and_the_cause(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()


@pytest.mark.parametrize("case", [OSCILLATOR, rotated(OSCILLATOR)])
def test_the_oscillator_has_the_papers_relations_in_any_basis(case):
    analysis = LindbladSystem(*case).analyze()
    found = {name: relation.constant for name, relation in analysis.relations.items()}
    assert all(relation.holds for relation in analysis.relations.values())
    assert found == pytest.approx(
        {"i": None, "ii": None, "iii": -2, "iv": -0.4, "condition 3": 0.4}
    )
    assert analysis.method == "fused"


def test_condition_3_can_hold_where_the_relations_fail():
    relations = LindbladSystem(*CLOSED_FORM["driven and depolarized"]).analyze().relations
    assert relations["condition 3"].holds
    assert not relations["iii"].holds


def test_a_cavity_in_si_units_is_recognized():
    omega = 2 * np.pi * 5e9
    system = LindbladSystem(
        constants.hbar * omega * (N8 + np.eye(8) / 2), A8, 1e4, hbar=constants.hbar
    )
    analysis = system.analyze(1e-3)
    assert analysis.method == "fused"
    assert analysis.relations["iii"].constant / constants.hbar == pytest.approx(-omega)


@pytest.mark.parametrize("basis", [lambda case: case, rotated])
def test_a_tiny_kerr_term_counts_at_long_times(basis):
    case = basis((N4 + 1e-7 * N4 @ N4, [A4], [1e-6]))
    assert LindbladSystem(*case).analyze(1e-3).method == "fused"
    assert LindbladSystem(*case).analyze(1e6).method == "numeric"
    np.testing.assert_allclose(
        circuit_channel(series_of(case, 1e6), 2), channel(*case, 1e6), atol=1e-7
    )
    with pytest.raises(KrausSeriesError, match="misses by"):
        series_of(case, 1e6, method="fused")


@pytest.mark.parametrize("method", ["series", "fused"])
def test_a_closed_form_method_says_which_relation_fails_and_by_how_much(method):
    with pytest.raises(KrausSeriesError, match=r'\(iii\).*misses by \d+%.*method="auto"'):
        series_of(BEYOND["thermal"], 1.0, method=method)


def test_blocks_are_found_in_tensor_products_and_couplings_join_them():
    a, b = np.kron(A3, I4), np.kron(np.eye(3), A4)
    free = 1.1 * a.T @ a + 2.3 * b.T @ b
    assert LindbladSystem(free, [a, b], dims=(3, 4)).analyze().blocks == ((0, 1), (2, 3))
    for coupling in (1e-9 * np.kron(number(3), N4), 1e-20 * (a.T @ b + b.T @ a)):
        coupled = LindbladSystem(free + coupling, [a, b], dims=(3, 4))
        assert coupled.analyze().blocks == ((0, 1, 2, 3),)


def test_a_coupling_far_below_the_energies_is_not_lost_to_the_pauli_route():
    assert LindbladSystem(1e7 * Z + 1e-10 * X, Z).analyze(1e10).method == "numeric"


def test_an_analysis_prints_as_a_summary():
    text = str(models.thermal_oscillator(2, 1.0, 0.4, 0.2).analyze())
    assert "numeric: shift structure" in text
    assert "[H, L†L] = 0 holds" in text
    assert "holds with -2" in str(LindbladSystem(*OSCILLATOR).analyze())
    mixed = LindbladSystem(None, [np.kron(A2, I2), np.kron(I2, X)]).analyze()
    assert mixed.method == "fused+pauli"


def test_an_analysis_past_the_limits_says_so_instead_of_failing():
    # Two long strings that anticommute form a term that Trotter steps cannot take either.
    analysis = LindbladSystem(SparsePauliOp(["X" * 40, "Y" + "X" * 39]), "Z" * 40).analyze()
    assert analysis.method is None
    assert "40 qubits are coupled" in analysis.reason
    assert "not checked" in str(analysis)
