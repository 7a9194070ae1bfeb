import numpy as np
import pytest
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, models, simulate

from .cases import A4, A8, I4, N4, N8, series_of
from .oracle import channel, liouvillian, operators_of

A, B = np.kron(A4, I4), np.kron(I4, A4)


@pytest.mark.parametrize(
    ("system", "case"),
    [
        (models.thermal_oscillator(2, 2, 0.4, 0.5), (2 * N4, [A4, A4.T], [0.6, 0.2])),
        (models.kerr_oscillator(2, 2, 0.4, 0.6), (2 * N4 + 0.3 * N4 @ (N4 - I4), [A4], [0.4])),
        (
            models.schwinger_modes(2, (1, 2), 0.3, coupling=0.1),
            (A.T @ A + 2 * B.T @ B + 0.1 * (A.T @ B + B.T @ A), [B.T @ A], [0.3]),
        ),
    ],
)
def test_a_model_is_its_documented_equation(system, case):
    np.testing.assert_allclose(liouvillian(*operators_of(system)), liouvillian(*case), atol=1e-13)


def test_operators_typed_by_hand_get_the_models_circuits():
    by_hand = series_of(LindbladSystem(2 * N8 + np.eye(8), [A8], [0.4]), 1.3)
    model = series_of(models.damped_oscillator(3, 2.0, 0.4), 1.3)
    assert [term.circuit for term in by_hand] == [term.circuit for term in model]


def test_schwinger_damping_keeps_the_number_of_quanta():
    system = models.schwinger_modes(2, (1, 2), 0.3)
    result = simulate(system, "21", [0.0, 1.5], [A.T @ A + B.T @ B, A.T @ A])
    state = channel(*operators_of(system), 1.5)[:, 9 * 17].reshape(16, 16)
    np.testing.assert_allclose(result.evs, [[3, 3], [2, np.trace(A.T @ A @ state).real]], atol=1e-7)


def test_relaxation_follows_t1_and_t2_with_qubit_0_first():
    system = models.qubit_relaxation([2.0, np.inf, np.inf], [3.0, 5.0, np.inf])
    result = simulate(system, "+++", 1.0, ["IIZ", "IIX", "IZI", "IXI", "XII"])
    expected = [1 - np.exp(-1 / 2), np.exp(-1 / 3), 0, np.exp(-1 / 5), 1]
    np.testing.assert_allclose(result.evs[:, 0], expected, atol=1e-10)


def test_relaxation_from_a_target():
    target = FakeManilaV2().target
    result = simulate(models.qubit_relaxation_from_target(target, [3, 1]), "1+", 5e-5, ["ZI", "IX"])
    t1, t2 = target.qubit_properties[1].t1, target.qubit_properties[3].t2
    np.testing.assert_allclose(result.evs[:, 0], [1 - 2 * np.exp(-5e-5 / t1), np.exp(-5e-5 / t2)])
    assert models.qubit_relaxation_from_target(target).num_qubits == 5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.damped_oscillator(0, 1, 1), "num_qubits must be an integer"),
        (lambda: models.damped_oscillator(2, 1, -1), "rate must not be negative"),
        (lambda: models.schwinger_modes(1, 1.0, 1), "frequencies must be two"),
        (lambda: models.pauli_channel({}), "at least one Pauli label"),
        (lambda: models.pauli_channel({"X0": 1}), "no Pauli label"),
        (lambda: models.qubit_relaxation([1, 1], [1, 3]), r"t2 exceeds 2 \* t1 on qubit 1"),
        (lambda: models.qubit_relaxation([1, 1], [1, 1, 1]), "t1 has 2 entries, but t2 has 3"),
        (lambda: models.qubit_relaxation(0), "t1 must be one positive time"),
        (lambda: models.qubit_relaxation_from_target(FakeManilaV2()), "backend.target"),
        (lambda: models.qubit_relaxation_from_target(Target(num_qubits=1)), "no T1 and T2"),
    ],
)
def test_bad_model_arguments(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
