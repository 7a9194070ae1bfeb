"""Operators that are functions of time, and parameters bound by name."""

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    simulate,
)

from ..oracle import X, Y, Z
from .test_samples import SM, STATE, assert_as_qutip, by_qutip

QX, QZ = qutip.Qobj(X), qutip.Qobj(Z)


@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("path", ["simulate", "estimator", "synthesize"])
def test_each_run_calls_the_function_anew(path, whole):
    amplitude = [0.0]
    system = LindbladSystem((lambda t: amplitude[0] * X) if whole else [X, lambda t: amplitude[0]])
    estimator, evolution = KrausSeriesEstimator(), LindbladEvolution(system, 1.0)
    circuit = QuantumCircuit(1)
    circuit.append(evolution, [0])

    def run():
        if path == "simulate":
            return simulate(system, "0", 1.0, Z, estimator=estimator).evs[0, 0]
        if path == "estimator":
            return estimator.run([(circuit, "Z")]).result()[0].data.evs
        kraus = KrausSeriesEvolution().synthesize(evolution).to_channel()
        return sum(abs(k[0, 0]) ** 2 - abs(k[1, 0]) ** 2 for k in kraus.data)

    for amplitude[0] in (0.3, 0.8):
        assert run() == pytest.approx(np.cos(2 * amplitude[0]), abs=1e-7)


def test_the_entries_of_an_operator_share_a_call():
    times = []
    system = LindbladSystem(lambda t: times.append(t) or t * X)
    for same in (system, LindbladSystem(system.hamiltonian)):
        times.clear()
        simulate(same, "0", 1.0, Z)
        assert len(set(times)) <= len(times) < 1.1 * len(set(times)) < 10**4


def test_a_function_that_returns_an_operator_is_no_coefficient():
    system = LindbladSystem([QX, lambda t: t * Z], [SM, lambda t: t * QZ])
    assert_as_qutip(system, [QX, [QZ, lambda t: t]], [SM, [QZ, lambda t: t]], [0, 1])


@pytest.mark.parametrize("h", [lambda t: X + Z / t, lambda t: QX + QZ / t])
def test_a_function_needs_no_value_at_zero(h):
    assert_as_qutip(LindbladSystem(h), [QX, [QZ, lambda t: 1 / max(t, 0.5)]], [], [1, 2], start=1)


def test_a_function_that_is_defined_during_the_run_alone():
    def h(t):
        if not 70 <= t <= 71:
            raise ValueError("no data")
        return X

    for system, c_ops in ((LindbladSystem(h, SM), [SM]), (LindbladSystem(h, dims=[2]), [])):
        assert_as_qutip(system, QX, c_ops, [70, 71], start=70)
    with pytest.raises(KrausSeriesError, match=r"no data.*pass dims"):
        LindbladSystem(h)


def test_a_function_keeps_its_size():
    with pytest.raises(KrausSeriesError, match="must have 2 levels"):
        simulate(LindbladSystem(lambda t: X if t < 0.5 else np.eye(3)), "0", 1, Z)


def test_single_precision_is_hermitian_to_its_rounding():
    turn = qutip.rand_unitary(2, seed=1).full()
    single, h = turn.astype(np.complex64), (X + 0.3 * Y + Z).astype(np.complex64)
    found = simulate(LindbladSystem(lambda t: single @ h @ single.conj().T), STATE, [0, 1], [X, Z])
    expected = by_qutip(qutip.Qobj(turn @ h @ turn.conj().T), [], [0, 1])
    np.testing.assert_allclose(found.evs, expected, atol=2e-6)
    with pytest.raises(KrausSeriesError, match="not Hermitian"):
        simulate(LindbladSystem(lambda t: (X + 1e-4j * Z).astype(np.complex64)), "0", 1, Z)


def test_a_conjugate_pair_that_was_rounded_separately():
    def phase(t):
        return np.complex64(0.3) * np.exp(np.complex64(3j * t))

    def conjugate(t):
        return np.complex64(0.3 * np.exp(-3j * t))

    turn = qutip.rand_unitary(2, seed=1).full().astype(np.complex64)
    constant = turn @ (X + 0.3 * Y).astype(np.complex64) @ turn.conj().T
    system = LindbladSystem([constant, [SM, phase], [SM.dag(), conjugate]])
    drive = [[SM, lambda t: 0.3 * np.exp(3j * t)], [SM.dag(), lambda t: 0.3 * np.exp(-3j * t)]]
    h = [qutip.Qobj((constant + constant.conj().T) / 2), *drive]
    found = simulate(system, STATE, [0, 2], [X, Z]).evs
    np.testing.assert_allclose(found, by_qutip(h, [], [0, 2]), atol=3e-6)
    with pytest.raises(KrausSeriesError, match="not Hermitian"):
        simulate(LindbladSystem([[SM, phase], [1.001 * SM.dag(), conjugate]]), "0", 1, Z)


def test_parameters_by_name_and_by_vector():
    g, v = Parameter("g"), ParameterVector("v", 2)
    system = LindbladSystem([[X, v[0]], [Z, v[1]]], SM, g)
    for values in ({"g": 0.25, v: [1, 2]}, {g: 0.25, "v[0]": 1, "v[1]": 2}):
        assert_as_qutip(system.assign_parameters(values), QX + 2 * QZ, [SM / 2], [0, 1])
    for values, message in (({"k": 1}, "no parameter k"), ({v: [1]}, "2 parameter")):
        with pytest.raises(KrausSeriesError, match=message):
            system.assign_parameters(values)
    with pytest.raises(KrausSeriesError, match="Several parameters are named g"):
        LindbladSystem([X, g], SM, Parameter("g")).assign_parameters({"g": 1})


def test_an_operator_function_may_be_singular_before_the_start():
    system = LindbladSystem(lambda t: np.array([[0, 1], [1, 0]]) / t)
    result = simulate(system, "0", [2.0], ["Z"], start=1.0)
    np.testing.assert_allclose(np.ravel(result.evs), np.cos(2 * np.log(2)), atol=1e-6)
