"""Projectors and dense observables."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparseObservable, SparsePauliOp, Statevector, random_hermitian
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from ..cases import OSCILLATOR
from ..circuits import DECAY, UNIFORM, run
from ..doubles import SpyEstimator
from ..oracle import evolve, final_state


@pytest.mark.parametrize(
    "form", [str, SparseObservable, lambda label: Statevector.from_label(label).to_operator().data]
)
def test_a_projector_on_six_decaying_qubits(form):
    result = simulate(models.qubit_relaxation([1.0] * 6), "1" * 6, 0.1, form("1" * 6))
    assert result.evs[0, 0] == pytest.approx(np.exp(-0.6))


def test_an_estimator_gets_a_projector_as_four_strings():
    spy = SpyEstimator(StatevectorEstimator())
    result = simulate(
        models.qubit_relaxation([1.0] * 3 + [np.inf] * 7), "1" * 10, 0.1, "1" * 10, estimator=spy
    )
    assert result.evs[0, 0] == pytest.approx(np.exp(-0.3))
    assert {len(pub.observables[0]) for pub in spy.pubs} == {4}


@given(
    st.lists(st.text("01+-rl01XYZI", min_size=7, max_size=7), min_size=1, max_size=3),
    st.integers(0, 3),
)
def test_random_words_with_projectors(labels, kind):
    circuit = QuantumCircuit(7)
    for qubit, letter in enumerate(reversed(labels[0])):
        circuit.initialize(letter if letter in "01+-rl" else "+", qubit)
    circuit.ry(0.3, range(7))
    circuit.cx(0, 6)
    for qubit in (0, 3):
        circuit.append(LindbladEvolution(DECAY, 0.2), [qubit])
    observable = SparseObservable.from_list([(label, 1 + n) for n, label in enumerate(labels)])
    expected = final_state(circuit).expectation_value(
        SparsePauliOp.from_sparse_observable(observable)
    )
    primitive = [None, StatevectorEstimator(), AerEstimator(), AerSampler(seed=1)][kind]
    data = run((circuit, observable), primitive, 0.02 * (kind == 3)).data
    assert abs(data.evs - expected) < 5 * data.stds + 1e-9


def test_more_observables_take_no_more_circuits_or_strings():
    observables = [random_hermitian(8, seed=seed).data for seed in range(30)]
    state, system = evolve(*OSCILLATOR, UNIFORM, 1.3), LindbladSystem(*OSCILLATOR)
    spy = SpyEstimator(AerEstimator())
    for estimator in (KrausSeriesEstimator(), spy):
        result = simulate(system, UNIFORM, 1.3, observables, estimator=estimator, precision=0)
        np.testing.assert_allclose(
            result.evs[:, 0], [np.trace(o @ state).real for o in observables], atol=1e-7
        )
        assert result.metadata["num_circuits"] == 8
    assert {pub.observables.size for pub in spy.pubs} == {63}
