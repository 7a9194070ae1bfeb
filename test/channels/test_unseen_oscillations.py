"""At t = ∞ an oscillation counts only if the state feeds it and an observable reads it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEvolution,
    LindbladSystem,
    correlation,
    simulate,
)

from ..oracle import X, Z, evolve, lowering
from .test_slow_rates import move

SPLIT = np.diag([0, 0.3, 2]), [move(3, 0, 2), move(3, 1, 2)], [1, 3]
ACROSS = move(3, 0, 1) + move(3, 1, 0)
BOTH = np.array([1, 1, 0]) / np.sqrt(2)


def excited(by_reset):
    circuit = QuantumCircuit(2)
    if by_reset:
        circuit.initialize([0, 0, 1, 0])
    else:
        circuit.x(1)
    return circuit


@pytest.mark.parametrize(
    ("state", "matrix"),
    [
        ("10", move(3, 2, 2)),
        (excited(False), move(3, 2, 2)),
        (excited(True), move(3, 2, 2)),
        ([0.6, 0, 0.8], [0.6, 0, 0.8]),
        (np.diag([0.2, 0.3, 0.5]), np.diag([0.2, 0.3, 0.5])),
    ],
)
def test_decay_into_split_ground_levels(state, matrix):
    states = simulate(LindbladSystem(*SPLIT), state, [np.inf, 0.4]).states
    for found, time in zip(states, [30, 0.4]):
        np.testing.assert_allclose(found.data, evolve(*SPLIT, matrix, time), atol=1e-7)


@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()])
@pytest.mark.parametrize("method", ["auto", "numeric"])
def test_an_oscillation_that_is_not_read(estimator, method):
    options = {"estimator": estimator, "synthesis": KrausSeriesEvolution(method=method)}
    found = simulate(LindbladSystem(*SPLIT), BOTH, np.inf, move(3, 1, 1), **options)
    np.testing.assert_allclose(found.evs, 0.5, atol=1e-8)


def test_a_closed_qubit_beside_many_that_decay():
    circuit = QuantumCircuit(14)
    circuit.x(range(14))
    np.testing.assert_allclose(
        simulate(LindbladSystem("I" * 13 + "Z"), circuit, np.inf, "I" * 13 + "X").evs, 0, atol=1e-9
    )
    system = LindbladSystem(np.kron(X, np.eye(2)), np.kron(np.eye(2), lowering(2)))
    np.testing.assert_allclose(simulate(system, "01", np.inf, "IZ").evs, 1, atol=1e-9)


def test_a_correlation_across_split_ground_levels():
    delays, system = np.array([0, 1, 5]), LindbladSystem(*SPLIT)
    found = correlation(system, "10", delays, ACROSS, ACROSS, wait=np.inf)
    expected = 0.25 * np.exp(-0.3j * delays) + 0.75 * np.exp(0.3j * delays)
    np.testing.assert_allclose(found.evs[0], expected, atol=1e-7)
    found = correlation(system, "10", [0, np.inf], move(3, 1, 1), move(3, 1, 1), wait=np.inf)
    np.testing.assert_allclose(found.evs, 0.75, atol=1e-7)


@pytest.mark.parametrize(
    "call",
    [
        lambda system: simulate(system, BOTH, np.inf, ACROSS),
        lambda system: simulate(system, "0+", [1, np.inf]),
        lambda system: correlation(system, BOTH, [0, 1], ACROSS, move(3, 0, 0), wait=np.inf),
        lambda system: correlation(system, BOTH, [0, 1], move(3, 0, 0), ACROSS, wait=np.inf),
        lambda system: correlation(system, BOTH, [0, 1], np.eye(3), ACROSS, wait=np.inf),
        lambda system: correlation(system, "10", np.inf, ACROSS, ACROSS, wait=1),
        lambda _: simulate(LindbladSystem(Z), "+", np.inf, X),
        lambda _: simulate(LindbladSystem(X), "0", np.inf, Z),
        lambda _: simulate(LindbladSystem("IZ"), np.array([1, 0, 0, 1]) / 2**0.5, np.inf, "XX"),
    ],
)
def test_an_oscillation_that_is_fed_and_read_is_refused(call):
    with pytest.raises(KrausSeriesError, match="no limit"):
        call(LindbladSystem(*SPLIT))
