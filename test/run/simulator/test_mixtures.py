"""Mixtures of state vectors, against Qiskit's density matrices and Aer."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RYGate, UnitaryGate
from qiskit.primitives import EstimatorPub
from qiskit.quantum_info import (
    DensityMatrix,
    Kraus,
    SparseObservable,
    partial_trace,
    random_quantum_channel,
    random_unitary,
)

from qiskit_kraus_series import LindbladSystem, correlation, simulate
from qiskit_kraus_series.run.simulator import estimator
from qiskit_kraus_series.run.simulator.actions import Action
from qiskit_kraus_series.run.simulator.mixtures import mixture_cost, run_mixture
from qiskit_kraus_series.run.simulator.subcircuit import Subcircuit
from qiskit_kraus_series.run.simulator.work import Watch

from ... import textbook
from ...benchmarks import curves


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_gates_and_channels_in_any_order_give_qiskits_state(seed):
    rng, angle = np.random.default_rng(seed), Parameter("angle")
    actions = [Action(RYGate(2 * angle), (1,))]
    expected = DensityMatrix.from_int(0, 32).evolve(RYGate(0.6), [1])
    for _ in range(rng.integers(1, 7)):
        wires = rng.permutation(5)[: rng.integers(1, 3)].tolist()
        if rng.random() < 0.5:
            step = UnitaryGate(random_unitary(2 ** len(wires), rng))
            actions.append(Action(step, tuple(wires)))
        else:
            step = Kraus(random_quantum_channel(2 ** len(wires), rank=3, seed=rng))
            actions.append(Action(None, tuple(wires), np.array(step.data)))
        expected = expected.evolve(step, wires)
    observed = sorted(rng.permutation(5)[: rng.integers(1, 4)].tolist())
    amplitudes = run_mixture(actions, observed, {angle: 0.3})
    expected = partial_trace(expected, [wire for wire in range(5) if wire not in observed])
    np.testing.assert_allclose(amplitudes @ amplitudes.conj().T, expected.data, atol=1e-12)
    assert amplitudes.size <= mixture_cost(actions, observed).size


def test_a_mixture_of_very_many_wires_is_never_chosen():
    actions = [Action(RYGate(1), (wire,)) for wire in range(2000)]
    assert mixture_cost(actions, range(2000)).size == np.inf


@pytest.mark.parametrize(
    "problem",
    [textbook.laser(4, 3), textbook.driven_kerr(7, 3), textbook.two_photon(8, 3)],
    ids=["charge", "no charge", "parity"],
)
def test_postselected_dilations_equal_their_channel_on_aer(problem, monkeypatch):
    h, c_ops, state, times, e_ops = problem
    arguments = LindbladSystem(h, c_ops), state, times, e_ops
    with monkeypatch.context() as patch:
        patch.setattr(estimator, "run_aer", None)
        as_operators = simulate(*arguments).evs
    monkeypatch.setattr(Subcircuit, "_fits_mixture", lambda self, max_size: False)
    monkeypatch.setattr(estimator, "run_mixture", None)
    np.testing.assert_allclose(as_operators, simulate(*arguments).evs, atol=1e-12)
    np.testing.assert_allclose(as_operators, textbook.solved(*problem), atol=1e-7)


def test_each_row_of_parameter_values_has_its_own_mixture(monkeypatch):
    channel = Kraus(random_quantum_channel(16, rank=40, seed=1))
    circuit, angles = QuantumCircuit(4), [0.3, 1.1]
    circuit.ry(Parameter("angle"), 2)
    circuit.append(channel.to_instruction(), range(4))
    observable = SparseObservable("ZXIY")
    monkeypatch.setattr(estimator, "run_aer", None)
    pub = EstimatorPub.coerce((circuit, observable, np.transpose([angles])))
    evs = estimator.estimate(pub, np.random.default_rng(0), Watch()).data.evs
    pauli = observable.pauli_bases()[0]
    expected = [
        DensityMatrix(circuit.assign_parameters([a])).expectation_value(pauli) for a in angles
    ]
    np.testing.assert_allclose(evs, expected, atol=1e-12)


def test_dilations_before_and_after_a_kick():
    a, times = qutip.destroy(6), np.array([0.4, 1.0])
    h, c_ops, state = a.dag() * a + 0.3 * (a + a.dag()), [0.5 * a], qutip.coherent_dm(6, 0.7)
    result = correlation(
        LindbladSystem(h, c_ops), state, times, a.dag() * a, a, left=a.dag(), wait=times
    )
    both = [0, *times]
    expected = qutip.correlation_3op_2t(
        h, state, both, both, c_ops, a.dag(), a.dag() * a, a, options=curves.TIGHT
    )
    np.testing.assert_allclose(result.evs, expected[1:, 1:], atol=1e-7)


def test_each_observable_postselects_only_the_blocks_that_it_reads():
    a, b = textbook.modes(8, 8)
    h = sum(0.1 * c.dag() ** 2 * c**2 + k * (c + c.dag()) for k, c in ((0.3, a), (0.5, b)))
    e_ops = [a.dag() * a, b.dag() * b, a.dag() * b]
    problem = h, [0.5 * a, 0.7 * b], textbook.fock([8, 8], [1, 2]), np.array([0, 0.7]), e_ops
    result = simulate(LindbladSystem(*problem[:2]), *problem[2:])
    np.testing.assert_allclose(result.evs, textbook.solved(*problem), atol=1e-7)
