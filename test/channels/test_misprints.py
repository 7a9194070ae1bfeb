"""Each test passes with the corrected formula, and shows that the printed one would not."""

import math

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator, SuperOp
from qiskit.transpiler import PassManager

from qiskit_kraus_series import (
    DecomposeDiagonalGates,
    DiagonalContractionGate,
    DiagonalPhaseGate,
    LindbladSystem,
    models,
)

from ..cases import A8, CLOSED_FORM, N8, OSCILLATOR, series_of
from ..oracle import X, channel, circuit_channel, liouvillian, term_operators

RATE, TIME = 0.4, 1.3


def distance(operators, exact):
    return np.abs(sum(np.kron(op.conj(), op) for op in operators) - exact).max()


def test_a_pauli_error_has_twice_the_rate_in_its_exponent():
    weights = [term.weight for term in series_of(models.pauli_channel({"X": RATE}), TIME)]
    exact = channel(None, [X], [RATE], TIME)
    assert distance([weights[0] ** 0.5 * np.eye(2), weights[1] ** 0.5 * X], exact) < 1e-14
    printed = (1 - np.exp(-RATE * TIME)) / 2
    assert distance([(1 - printed) ** 0.5 * np.eye(2), printed**0.5 * X], exact) > 0.1


def test_the_oscillators_operators_have_no_power_of_the_rate():
    exact = channel(*OSCILLATOR, TIME)
    ours = [t.weight**0.5 * term_operators(t, 3)[0] for t in series_of(OSCILLATOR, TIME)]
    assert distance(ours, exact) < 1e-13
    assert distance([RATE ** (m / 2) * op for m, op in enumerate(ours)], exact) > 0.25


def test_completeness_has_the_adjoint_first():
    operators = series_of(OSCILLATOR, TIME).to_channel().data
    np.testing.assert_allclose(sum(k.conj().T @ k for k in operators), np.eye(8), atol=1e-13)
    assert np.abs(sum(k @ k.conj().T for k in operators) - np.eye(8)).max() > 0.9


def hyperbolic(theta, n, m, x):
    return sum(theta**k * x ** (n * k + m) / math.factorial(n * k + m) for k in range(40))


def test_the_hyperbolic_functions_take_the_squared_modulus():
    jump = np.sqrt(2) * X
    exact = channel(None, [jump], [RATE], TIME)

    def operators(theta):
        weights = [hyperbolic(theta, 2, m, RATE * TIME) * np.exp(-2 * RATE * TIME) for m in (0, 1)]
        return [weights[0] ** 0.5 * np.eye(2), weights[1] ** 0.5 * jump]

    series = series_of(LindbladSystem(None, jump, RATE), TIME, method="series")
    assert (
        distance(operators(4), circuit_channel(series, 1)) < 1e-13 > distance(operators(4), exact)
    )
    assert distance(operators(2), exact) > 0.05


def test_a_nilpotent_jump_avoids_the_singular_closed_form():
    with np.errstate(all="ignore"):
        printed = np.float64(0) ** (-1 / 2) * sum((-1) ** k * np.exp(0.0) for k in range(2)) / 2
    assert np.isnan(printed)
    case = CLOSED_FORM["pumped qubit"]
    found = circuit_channel(series_of(case, TIME, method="series"), 1)
    np.testing.assert_allclose(found, channel(*case, TIME), atol=1e-13)


def test_the_phase_angles_are_negative():
    energies = np.array([0.0, 0.7])
    (term,) = series_of((np.diag(energies), [], []), TIME, method="fused", construction="paper")
    exact = channel(np.diag(energies), [], [], TIME)
    assert term.circuit.data[0].params == [pytest.approx(-TIME * 0.7)]
    np.testing.assert_allclose(SuperOp(term.circuit).data, exact, atol=1e-13)
    assert distance([np.diag(np.exp(1j * TIME * energies))], exact) > 1


def test_the_constants_of_the_two_examples():
    nu = LindbladSystem(2 * N8, A8).analyze().relations["iii"].constant
    np.testing.assert_allclose(2 * (N8 @ A8 - A8 @ N8), nu * A8, atol=1e-12)
    assert nu == pytest.approx(-2)
    assert models.pauli_channel({"X": 0.1, "Z": 0.2}).analyze().relations["iv"].constant == 0


def test_error_sets_with_the_same_product_are_one_term():
    rates = {"XI": 0.1, "IX": 0.2, "XX": 0.3, "ZZ": 0.1}
    assert len(series_of(models.pauli_channel(rates), TIME)) == 8 not in (2**2, 2 ** len(rates))


@pytest.mark.parametrize("name", ["oscillator", "driven and depolarized", "two decay channels"])
def test_the_constant_c_is_zero(name):
    case = CLOSED_FORM[name]
    jumping = sum(rate * np.kron(op.conj(), op) for op, rate in zip(*case[1:]))
    waiting = liouvillian(*case) - jumping
    rest = waiting @ jumping - jumping @ waiting
    rest -= LindbladSystem(*case).analyze().relations["condition 3"].constant * jumping
    assert np.abs(rest).max() < 1e-13


def test_gray_codes_need_no_quadratic_work():
    # A d x d transform of this size would take 8 GB.
    phases = np.random.default_rng(1).normal(size=2**15)
    assert DiagonalPhaseGate(phases).definition.count_ops() == {"rz": 2**15 - 1, "cx": 2**15 - 2}


def test_the_contractions_ancilla_starts_in_zero():
    circuit = QuantumCircuit(2)
    circuit.append(DiagonalContractionGate([0.6, -0.28]), [0, 1])
    circuit = PassManager([DecomposeDiagonalGates("binary")]).run(circuit)
    np.testing.assert_allclose(Operator(circuit).data[:2, :2], np.diag([0.6, -0.28]), atol=1e-13)
    assert circuit.data.pop(0).name == "x"
    assert np.abs(Operator(circuit).data[:2, :2] - np.diag([0.6, -0.28])).max() > 0.1
