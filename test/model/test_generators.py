"""Superoperators and matrices of rates, at every scale and precision, constant or not."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter
from qiskit.quantum_info import Operator, SuperOp, random_unitary
from qutip.piqs.piqs import Dicke, dicke, jspin
from scipy import sparse
from scipy.linalg import expm

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, simulate
from qiskit_kraus_series.model.generators import functions as opaque
from qiskit_kraus_series.model.rate_matrix import read_rate_matrix

from ..oracle import I2, X, Y, Z, evolve, liouvillian, lowering, number, operators_of

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
read = LindbladSystem.from_liouvillian
LOWER, N2 = lowering(2), number(2)
TIGHT = {"atol": 1e-12, "rtol": 1e-10}
TIMES = np.linspace(0, 1.5, 4)
SM, SX, SZ = qutip.destroy(2), qutip.sigmax(), qutip.sigmaz()
PSI = (qutip.basis(2, 0) + (1 + 1j) * qutip.basis(2, 1)).unit()


def sine(t):
    """QuTiP reads a coefficient's signature, which the lowest NumPy's own functions lack."""
    return np.sin(t)


def dissipator(system):
    _, jumps, rates = operators_of(system)
    return liouvillian(None, jumps, rates)


def as_qobj(matrix):
    dim = round(len(matrix) ** 0.5)
    return qutip.Qobj(matrix, dims=[[[dim], [dim]]] * 2)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, as_qobj, SuperOp])
@pytest.mark.parametrize(
    ("omega", "rate", "dtype"), [(2.5e15, 1, complex), (3e4, 0.1, "complex64")]
)
def test_a_slow_decay_beside_a_fast_frequency(form, omega, rate, dtype):
    system = read(form(liouvillian(omega * N2, [LOWER], [rate]).astype(dtype)))
    assert simulate(system, "1", 1 / rate, N2).evs == pytest.approx(np.exp(-1), abs=1e-6)


@pytest.mark.parametrize(("omega", "dtype"), [(2.5e15, complex), (3e5, "complex64")])
@pytest.mark.parametrize(
    ("h", "jumps"),
    [
        (Z, [Z]),
        (X, [LOWER]),
        (Y, [LOWER]),
        (X + 0.3 * Z, [Z]),
        (1.1 * number(7), [lowering(7), number(7) - 3 * np.eye(7)]),
        (
            np.kron(Z, I2) + 0.77 * np.kron(I2, Z),
            [np.kron(Z, I2), 0.6 * np.kron(I2, Z), np.kron(LOWER, I2)],
        ),
    ],
)
def test_no_hamiltonian_hides_a_rate(h, jumps, omega, dtype):
    system = read(liouvillian(omega * h, jumps).astype(dtype))
    assert len(system.rates) == len(jumps)
    np.testing.assert_allclose(dissipator(system), liouvillian(None, jumps), atol=1e-5)


def test_a_fast_decay_does_not_hide_slow_dephasing():
    fast, slow = np.outer([0, 1, 0], [0, 0, 1.0]), np.diag([0, 1.0, 0])
    system = read(liouvillian(None, [fast, slow], [1e17, 1]))
    assert dissipator(system)[1, 1] == pytest.approx(-0.5)


@pytest.mark.parametrize("rotation", range(6))
@pytest.mark.parametrize("dim", [2, 3])
def test_a_rate_within_the_rounding_of_a_turned_hamiltonian_is_not_lost_in_silence(dim, rotation):
    u = random_unitary(dim, seed=rotation).data
    turn = np.kron(u.conj(), u)
    matrix = turn @ liouvillian(2.5e15 * number(dim), [lowering(dim)]) @ turn.conj().T
    with pytest.raises((UserWarning, KrausSeriesError), match="rounding"):
        read(matrix)


def test_a_slow_negative_rate_counts():
    matrix = liouvillian(2.5e15 * Z, [LOWER], [-1])
    assert read(matrix, allow_negative_rates=True).rates == pytest.approx([-1])
    with pytest.raises(KrausSeriesError, match="negative rate -1"):
        read(matrix)


@seed(1)
@settings(max_examples=60, deadline=None, database=None)
@given(st.integers(0, 10**6), st.integers(2, 5), st.integers(1, 4), st.booleans(), st.booleans())
def test_any_generator_comes_back(number_, dim, count, single, turned):
    rng = np.random.default_rng(number_)
    h, *jumps = rng.normal(size=(count + 1, dim, dim, 2)) @ [1, 1j]
    jumps = [jump * (rng.random((dim, dim)) < 0.5) + np.eye(dim, k=1) for jump in jumps]
    matrix = liouvillian(h + h.conj().T, jumps)
    if turned:
        u = random_unitary(dim, seed=number_).data
        turn = np.kron(u.conj(), u)
        matrix = turn.conj().T @ (turn @ matrix @ turn.conj().T) @ turn
    system = read(matrix.astype("complex64") if single else matrix)
    assert min(system.rates) > 0
    found = liouvillian(*operators_of(system))
    np.testing.assert_allclose(found, matrix, atol=2e-4 if single else 1e-11)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array, qutip.Qobj, Operator])
@pytest.mark.parametrize("vector", [[0.3, 0.7], [0.1, 0.7j, 0.9 - 0.2j], [1e-3, 0.37, 11.3]])
def test_a_rate_matrix_of_rank_one_in_single_precision(form, vector):
    matrix = np.outer(vector, np.conj(vector))
    pairs = read_rate_matrix(form(matrix.astype("complex64")), len(vector))
    assert min(rate for rate, _ in pairs) > 0
    found = sum(rate * np.outer(v, v.conj()) for rate, v in pairs)
    np.testing.assert_allclose(found, matrix, rtol=1e-5)


def test_rates_of_very_different_scales_in_one_matrix():
    jumps = [1e-9 * LOWER, Z]
    system = LindbladSystem(None, jumps, [[1e18, 5e8], [5e8, 1]])
    expected = liouvillian(None, [LOWER + Z / 2, Z], [1, 0.75])
    np.testing.assert_allclose(dissipator(system), expected, atol=1e-12)


def test_a_rate_matrix_with_an_empty_diagonal():
    system = LindbladSystem(None, [X, Z], [[0, 1], [1, 0]], allow_negative_rates=True)
    expected = liouvillian(None, [X + Z, X - Z], [0.5, -0.5])
    np.testing.assert_allclose(dissipator(system), expected, atol=1e-12)


@pytest.mark.parametrize("spins", [2, 3])
def test_a_dicke_liouvillian(spins):
    model = Dicke(spins, jspin(spins, "x"), emission=0.1, dephasing=0.3, collective_emission=0.2)
    state, jz = dicke(spins, spins / 2, spins / 2), jspin(spins, "z")
    system = read(model.liouvillian())
    expected = qutip.mesolve(model.liouvillian(), state, TIMES, e_ops=[jz], options=TIGHT).expect
    np.testing.assert_allclose(simulate(system, state, TIMES, [jz]).evs, expected, atol=1e-5)


def test_a_dicke_liouvillian_may_be_driven_but_not_reversed():
    generator = Dicke(2, emission=0.1, collective_dephasing=0.3).liouvillian()
    listed = [generator, [qutip.liouvillian(jspin(2, "x")), sine]]
    state, jz = dicke(2, 1, 1), jspin(2, "z")
    expected = qutip.mesolve(qutip.QobjEvo(listed), state, TIMES, e_ops=[jz], options=TIGHT).expect
    np.testing.assert_allclose(simulate(read(listed), state, TIMES, [jz]).evs, expected, atol=1e-5)
    with pytest.raises(KrausSeriesError, match="allow_negative_rates"):
        read(-generator)


def turning(t):
    return np.exp(2j * t)


def turning_back(t):
    return np.exp(-2j * t)


def check_against_mesolve(system, generator):
    observables = [SX, SZ, qutip.sigmay()]
    expected = qutip.mesolve(generator, PSI, TIMES, e_ops=observables, options=TIGHT).expect
    np.testing.assert_allclose(simulate(system, PSI, TIMES, observables).evs, expected, atol=1e-7)


DRIVEN = qutip.QobjEvo([SZ, [SM, turning], [SM.dag(), turning_back]])
MIXING = qutip.QobjEvo([SM, [0.5 * SM.dag() + 0.2 * SZ, turning]])


@pytest.mark.parametrize(
    "generator",
    [
        qutip.liouvillian(DRIVEN, [0.5 * SM]),
        qutip.liouvillian(SX, [qutip.QobjEvo([SM, lambda t: np.cos(t)])]),
        qutip.liouvillian(DRIVEN, [MIXING]),
        qutip.liouvillian(qutip.QobjEvo([SZ, [SX, np.array([0, 1, 0.3, 2])]], tlist=TIMES), [SM]),
        qutip.liouvillian(SX, [qutip.QobjEvo([SM, np.array([0.0, 0, 1, 1])], tlist=TIMES)]),
    ],
)
def test_a_liouvillian_that_depends_on_time(generator):
    check_against_mesolve(read(generator), generator)


def test_a_liouvillian_that_is_a_function():
    generator = qutip.liouvillian(DRIVEN, [MIXING])
    check_against_mesolve(read(lambda t: generator(t).full()), generator)


def test_an_idle_function_is_taken_apart_once(monkeypatch):
    calls, separate = [], opaque.separate
    monkeypatch.setattr(opaque, "separate", lambda *a: calls.append(a) or separate(*a))
    generator = liouvillian(X, [lowering(2)], [0.25])
    found = simulate(LindbladSystem.from_liouvillian(lambda t: generator), "1", 2, Z).evs
    expected = evolve(X, [lowering(2)], [0.25], [0, 1], 2)
    assert found.item() == pytest.approx(np.trace(Z @ expected).real, abs=1e-7)
    assert len(calls) == 1


def test_only_the_total_rate_must_be_positive():
    constant, decay = qutip.liouvillian(SX, [SM]), qutip.lindblad_dissipator(SM)
    listed = [constant, [-decay, sine]]
    check_against_mesolve(pickle.loads(pickle.dumps(read(listed))), qutip.QobjEvo(listed))


@pytest.mark.parametrize(
    ("jumps", "whole"), [([SM], False), ([SM, SM.dag(), SX], False), ([SM, SM.dag(), SX], True)]
)
def test_a_total_that_turns_negative(jumps, whole):
    loss = -qutip.lindblad_dissipator(jumps[-1])
    generator = qutip.QobjEvo([qutip.liouvillian(SZ, jumps[:2]), [loss, lambda t: t]])
    value = (lambda t: generator(t).full()) if whole else generator
    with pytest.raises(KrausSeriesError, match="allow_negative_rates"):
        simulate(read(value), PSI, TIMES, SZ)
    if not whole:
        check_against_mesolve(read(value, allow_negative_rates=True), generator)


def test_sampled_coefficients():
    drive = [qutip.liouvillian(SX), np.array([0, 1, 0.3, 2])]
    listed = [qutip.liouvillian(SZ, [SM]), drive]
    check_against_mesolve(read(listed), qutip.QobjEvo(listed, tlist=TIMES))


def test_parameters_as_coefficients():
    rate, phase = Parameter("rate"), Parameter("phase")
    up, down = (-1j * (np.kron(I2, op) - np.kron(op.T, I2)) for op in (LOWER.T, LOWER))
    listed = [
        liouvillian(Z, [LOWER]),
        [liouvillian(None, [LOWER]), rate],
        [up, (1j * phase).exp()],
        [down, (-1j * phase).exp()],
    ]
    system = read(listed).assign_parameters({rate: -0.4, phase: 0.8})
    h = Z + np.exp(0.8j) * LOWER.T + np.exp(-0.8j) * LOWER
    found = liouvillian(*operators_of(system))
    np.testing.assert_allclose(found, liouvillian(h, [LOWER], [0.6]), atol=1e-12)


def test_parameters_beside_functions():
    rate, decay = Parameter("rate"), qutip.lindblad_dissipator(SM)
    constant = qutip.liouvillian(SX, [SM])
    system = read([constant, [decay, rate], [decay, np.sin]]).assign_parameters([0.3])
    check_against_mesolve(system, qutip.QobjEvo([constant + 0.3 * decay, [decay, sine]]))


def bath(w):
    return 0.2 * w * (w > 0)


@pytest.mark.parametrize(
    "h",
    [SZ, SZ + 0.4 * SX, qutip.num(3), qutip.qdiags([1, 2.7, 0], 0), qutip.rand_herm(3, 1, seed=1)],
)
def test_a_bloch_redfield_tensor_with_its_basis(h):
    a, state = qutip.destroy(h.shape[0]), qutip.rand_ket(h.shape[0], seed=2)
    couplings = [(a + a.dag(), bath)]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tensor's Hamiltonian is turned")
        system = read(qutip.bloch_redfield_tensor(h, couplings))
    expected = qutip.brmesolve(h, state, TIMES, couplings, e_ops=[a], options=TIGHT).expect
    np.testing.assert_allclose(simulate(system, state, TIMES, [a]).evs, expected, atol=1e-7)


def test_the_rounding_of_a_tensor_is_no_negative_rate():
    a, b = SM & qutip.qeye(2), qutip.qeye(2) & SM
    h = a.dag() * a + 1.2 * b.dag() * b + 0.3 * (a + a.dag()) * (b + b.dag())
    couplings, state = [(a + a.dag(), lambda w: 0.1 * w * (w > 0))], qutip.rand_ket([2, 2], seed=2)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tensor's Hamiltonian is turned")
        system = read(qutip.bloch_redfield_tensor(h, couplings))
    expected = qutip.brmesolve(h, state, TIMES, couplings, e_ops=[a], options=TIGHT).expect
    np.testing.assert_allclose(simulate(system, state, TIMES, [a]).evs, expected, atol=1e-7)


def test_a_tensor_whose_collapse_operators_are_in_another_basis_is_refused():
    u = random_unitary(3, seed=0).data
    h, jump = (u @ u @ op @ (u @ u).conj().T for op in (number(3) ** 2, lowering(3)))
    with pytest.raises(KrausSeriesError, match="fock_basis=True"):
        read((liouvillian(h, [jump]), u))


def test_a_tensor_in_its_eigenbasis_is_turned_back():
    u = random_unitary(3, seed=0).data
    system = read((liouvillian(number(3), [lowering(3)]), u))
    expected = liouvillian(u @ number(3) @ u.conj().T, [u @ lowering(3) @ u.conj().T])
    np.testing.assert_allclose(expm(liouvillian(*operators_of(system))), expm(expected), atol=1e-12)


DECAY = liouvillian(Z, [LOWER])


@pytest.mark.parametrize(
    ("value", "message"),
    [
        ([DECAY, [np.eye(4), np.sin]], "does not keep the trace at t"),
        ([DECAY, [np.eye(4), np.sin], [-np.eye(4), np.tan]], "does not keep the trace at t"),
        ([DECAY, [DECAY, turning]], "does not keep ρ Hermitian at t"),
        ([DECAY, [np.eye(4), Parameter("p")]], "for all values of its parameters"),
        ([DECAY, [DECAY, [1, 2]], [DECAY, [1, 2, 3]]], "differ in their samples"),
        ([DECAY, [np.zeros((9, 9)), np.sin]], "differ in their levels"),
        ([-DECAY, [liouvillian(X), np.sin]], "negative rate"),
        ([DECAY, [DECAY, "sin(t)"]], "never evaluated"),
        ([DECAY, qutip.QobjEvo(lambda t: as_qobj(DECAY))], "as a whole"),
        (lambda t: np.zeros((36, 36)), "the limit for that is 5"),
        (lambda t: {}[t], "raised KeyError"),
        (liouvillian(None, [X, Y, Z], [1, 1, -1]), "negative rate"),
        ((DECAY, 2 * I2), "not unitary"),
        ((qutip.liouvillian(DRIVEN), SX), "fock_basis=True"),
        (qutip.to_choi(qutip.spre(SX)), "stacked by columns"),
    ],
)
def test_bad_generators(value, message):
    with pytest.raises(KrausSeriesError, match=message):
        simulate(read(value), "0", 1.0, "Z")
