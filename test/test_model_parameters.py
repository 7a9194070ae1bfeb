"""Parameters and functions of time as the arguments of the models."""

import pickle

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, ParameterVector

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    LindbladEvolution,
    models,
    simulate,
)

from .oracle import liouvillian, operators_of

P = ParameterVector("p", 4)
VALUES = [0.7, 0.4, 0.9, 0.2]
MODELS = [
    lambda p: models.damped_oscillator(3, p[0] - p[2], p[1] * p[3]),
    lambda p: models.thermal_oscillator(2, p[0] + p[3], p[1], p[2]),
    lambda p: models.kerr_oscillator(2, p[0], p[1], p[2], p[3]),
    lambda p: models.schwinger_modes(1, p[:2], p[2], p[3]),
    lambda p: models.pauli_channel({"XI": p[0] * p[2], "ZZ": p[1] + p[3], "IY": 0.1}),
    lambda p: models.qubit_relaxation([p[0], np.inf, p[2]], [p[1], p[3], 2 * p[2]]),
    lambda p: models.qubit_relaxation(p),
    lambda p: models.ising_model(3, [p[0], 1], p[1], loss=[p[2], 0, 0.1], dephasing=p[3]),
    lambda p: models.ising_model(3, {(0, 2): p[0], (0, 1): p[1]}, gain=p[2], loss=p[3]),
    lambda p: models.xxz_chain(3, p[0], p[1], [0, p[2], 1], loss=p[3]),
]


@pytest.mark.parametrize("model", MODELS)
def test_a_bound_model_is_the_numeric_one(model):
    system, numeric = model(P), model(VALUES)
    assert system.parameters == tuple(P)
    found = liouvillian(*operators_of(system.assign_parameters(VALUES)))
    np.testing.assert_allclose(found, liouvillian(*operators_of(numeric)), atol=1e-13)
    assert system.assign_parameters(VALUES).analyze().method == numeric.analyze().method


def test_a_sweep_of_a_long_ising_chain():
    coupling, rate = Parameter("coupling"), Parameter("rate")
    circuit = QuantumCircuit(20)
    circuit.h(range(20))
    circuit.append(
        LindbladEvolution(models.ising_model(20, coupling, dephasing=rate), 1), range(20)
    )
    values = np.array([[0.3, 0.1], [0.6, 0.4]])
    found = KrausSeriesEstimator().run([(circuit, "I" * 18 + "XI", values)]).result()[0].data.evs
    expected = np.cos(2 * values[:, 0]) ** 2 * np.exp(-2 * values[:, 1])
    np.testing.assert_allclose(found, expected, atol=1e-8)


def test_an_oscillator_in_a_bath_that_warms():
    system = pickle.loads(pickle.dumps(models.thermal_oscillator(2, np.cos, 0.3, np.sin)))
    a, state = qutip.destroy(4), qutip.coherent(4, 0.7)
    c_ops = [
        [a, lambda t: np.sqrt(0.3 * (np.sin(t) + 1))],
        [a.dag(), lambda t: np.sqrt(0.3 * np.sin(t))],
    ]
    h, options = [[a.dag() * a, lambda t: np.cos(t)]], {"atol": 1e-12, "rtol": 1e-10}
    expected = qutip.mesolve(h, state, [0, 1], c_ops, e_ops=[a], options=options).expect
    np.testing.assert_allclose(simulate(system, state, [0, 1], [a]).evs, expected, atol=1e-7)


def test_a_lifetime_and_a_coupling_that_drift():
    relaxing = models.qubit_relaxation(lambda t: 1 + t, 1.0)
    np.testing.assert_allclose(simulate(relaxing, "+", 1, ["Z", "X"]).evs[:, 0], [0.5, np.exp(-1)])
    chain = models.xxz_chain(2, lambda t: t, lambda t: t)
    assert simulate(chain, "01", 1, "IZ").evs == pytest.approx(-np.cos(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: models.thermal_oscillator(2, 1, P[0], np.sin), "both a parameter and a function"),
        (lambda: models.damped_oscillator(2, 1, P[0]).assign_parameters([-1]), "not be negative"),
        (lambda: models.qubit_relaxation(1, P[0]).assign_parameters([3]), "not be negative"),
        (lambda: models.ising_model(3, P), "couplings must be one number or 2"),
        (lambda: models.ising_model(2, 1, loss=[P[0], -1]), "loss must not be negative"),
    ],
)
def test_bad_arguments_beside_parameters(call, message):
    with pytest.raises(KrausSeriesError, match=message):
        call()
