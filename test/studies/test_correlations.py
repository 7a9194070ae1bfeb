"""Correlations of two and three operators, over delays and waits."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import Pauli, random_density_matrix

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, correlation, models

from .. import textbook
from ..cases import A2, random_lindbladian
from ..oracle import X, Z, channel, evolve

DELAYS = np.linspace(0, 4, 30)
TIGHT = {"atol": 1e-12, "rtol": 1e-10}


def regression(case, state, operators, waits, delays=DELAYS):
    left, a, b = operators
    kicked = [(b @ evolve(*case, state, wait) @ left).ravel("F") for wait in waits]
    return np.array([[a.ravel() @ channel(*case, t) @ own for t in delays] for own in kicked])


@settings(max_examples=8)
@given(
    st.integers(2, 3),
    st.integers(0, 10**6),
    st.sampled_from(["none", "adjoint", "other"]),
    st.sampled_from([[0.0], [0.7], [2.0, 0.0, np.inf], list(np.linspace(0, 2, 14))]),
)
def test_any_operators_after_any_waits(dim, seed, kind, waits):
    case, state = random_lindbladian(dim, seed), random_density_matrix(dim, seed=seed).data
    a, b, other = np.random.default_rng(seed).normal(size=(3, dim, dim, 2)) @ [1, 1j] / dim
    left = {"none": None, "adjoint": b.conj().T, "other": other}[kind]
    result = correlation(LindbladSystem(*case), state, DELAYS, a, b, left=left, wait=waits)
    operators = np.eye(dim) if left is None else left, a, b
    assert result.metadata["times_run"] <= dim**4
    assert np.allclose(
        result.evs, regression(case, state, operators, np.minimum(waits, 1e3)), atol=1e-7
    )


def test_g2_of_a_weakly_driven_cavity_and_atom_keeps_its_digits():
    a, sm = textbook.modes(3, 2)
    h, c_ops = a.dag() * sm + a * sm.dag() + 0.02 * (a + a.dag()), [a, 2 * sm]
    number, delays = a.dag() * a, np.linspace(0, 6, 100)
    result = correlation(LindbladSystem(h, c_ops), None, delays, number, a, left=a.dag())
    steady = qutip.steadystate(h, c_ops)
    case = h.full(), [op.full() for op in c_ops], [1, 1]
    operators = [op.full() for op in (a.dag(), number, a)]
    truth = regression(case, steady.full(), operators, [0], delays)
    assert np.abs(result.evs - truth).max() < 1e-4 * qutip.expect(number, steady) ** 2


def test_thermal_light_is_bunched():
    a, state = qutip.destroy(8), qutip.thermal_dm(8, 0.1)
    system = LindbladSystem(a.dag() * a, [1.1**0.5 * a, 0.1**0.5 * a.dag()])
    result = correlation(system, state, DELAYS, a.dag() * a, a, left=a.dag())
    assert np.allclose(result.evs[0] / 0.1**2, 1 + np.exp(-DELAYS), atol=1e-3)


def test_the_coherence_of_a_thermal_cavity_on_five_qubits():
    a = qutip.destroy(17)
    system = LindbladSystem(3 * a.dag() * a, [1.3**0.5 * a, 0.3**0.5 * a.dag()])
    result = correlation(system, None, 0.7, a.dag(), a)
    assert np.allclose(result.evs, 0.3 * np.exp((3j - 0.5) * 0.7), atol=1e-7)


def test_a_driven_system_from_a_later_start():
    sm, state, waits = qutip.destroy(2), qutip.basis(2, 0), [1.0, 1.8]
    h = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.cos(2 * t)]]
    system = LindbladSystem(h, [0.5 * sm])
    result = correlation(system, state, DELAYS, sm.dag(), sm, wait=waits, start=1.0)
    states = qutip.mesolve(h, state, waits, [0.5 * sm], options=TIGHT).states
    assert result.labels == ("wait 1", "wait 1.8")
    assert result.metadata["times_run"] <= 18
    for row, wait, own in zip(result.evs, waits, states):
        truth = qutip.mesolve(h, sm * own, wait + DELAYS, [0.5 * sm], e_ops=sm.dag(), options=TIGHT)
        assert np.allclose(row, truth.expect[0], atol=1e-6)


def test_paulis_on_separate_blocks_and_an_endless_delay():
    system, delays = models.qubit_relaxation([1.0, 2.0]), np.append(DELAYS, np.inf)
    case = None, [np.kron(np.eye(2), A2), np.kron(A2, np.eye(2))], [1.0, 0.5]
    waits, operators = np.linspace(0, 1, 12), [Pauli(p).to_matrix() for p in ("XI", "ZZ", "XI")]
    result = correlation(system, "++", delays, "ZZ", "XI", left="XI", wait=waits)
    truth = regression(case, np.full(4, 0.5), operators, waits, np.minimum(delays, 100))
    assert np.allclose(result.evs, truth, atol=1e-7)


def test_without_a_state_every_wait_gives_the_steady_one():
    case = X, [A2], [1.0]
    result = correlation(LindbladSystem(*case), None, DELAYS, A2.T, A2, wait=[0, 3])
    assert np.allclose(result.evs, regression(case, [1, 0], (np.eye(2), A2.T, A2), [99, 99]))


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (LindbladSystem(Z), "there is no loss"),
        (LindbladSystem(None, [Z]), "there are 2 independent ones"),
        (LindbladSystem(None, [np.kron(np.eye(2), A2)]), "nothing acts on qubit 1"),
        (LindbladSystem(np.diag([0, 1, 2]), [np.diag([0, 1], 1)]), "an oscillation"),
        (LindbladSystem([[X, lambda t: np.cos(t)]], [A2]), "depends on time"),
        (models.xxz_chain(12, 1, 0.5, loss=0.1), "too large"),
    ],
)
def test_a_state_is_asked_for_unless_the_steady_one_is_unique(system, message):
    with pytest.raises(KrausSeriesError, match=f"{message}.* Give (a|the) state"):
        correlation(system, None, 1.0, "Z" * system.num_qubits, "Z" * system.num_qubits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"wait": [[0, 1]]}, "wait must be one time or a list"),
        ({"wait": []}, "wait"),
        ({"wait": -1}, "negative"),
        ({"start": 2}, "before start = 2.* wait=2 or later"),
        ({"left": np.eye(3)}, "left"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        correlation(LindbladSystem(X, [A2]), "0", DELAYS, Z, Z, **options)
