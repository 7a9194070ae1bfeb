"""Mitigation where noise on the filter lowers the trace, and where it inflates it."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparseObservable, SparsePauliOp
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesEstimator, LindbladEvolution, models
from qiskit_kraus_series.planning.pubs.observables import mixed_value
from qiskit_kraus_series.results.traces import has_fallen, restore_trace

from ..circuits import run
from ..oracle import final_state

OBSERVABLES = [SparseObservable(label) for label in ("IIZ", "ZII", "000", "IXI")]


def decay(time, num_qubits=3):
    """The weights add up to nearly the dimension at long times, when the state is pure again."""
    circuit = QuantumCircuit(num_qubits)
    circuit.ry(0.6, circuit.qubits)
    system = models.damped_oscillator(num_qubits, 1, 1)
    circuit.append(LindbladEvolution(system, time), circuit.qubits)
    return circuit


def noisy(kind, seed=1):
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.05, 2), ["cx", "cz"])
    options = {"backend_options": {"noise_model": noise, "method": "density_matrix"}}
    return kind(options=options) if kind is AerEstimator else kind(seed=seed, options=options)


@pytest.mark.parametrize(("kind", "precision"), [(AerEstimator, 0), (AerSampler, 0.01)])
@pytest.mark.parametrize("time", [0.05, 4.0])
def test_mitigation_is_not_worse_than_none(kind, precision, time):
    state = final_state(decay(time))
    exact = [state.expectation_value(label).real for label in map(to_paulis, OBSERVABLES)]
    raw, mitigated = (
        run((decay(time), OBSERVABLES), noisy(kind), precision, mitigate=mitigate).data.evs - exact
        for mitigate in (False, True)
    )
    assert np.linalg.norm(mitigated) <= np.linalg.norm(raw) + 3 * precision
    if time < 1:
        assert np.linalg.norm(mitigated) < 0.9 * np.linalg.norm(raw)


def to_paulis(observable):
    return SparsePauliOp.from_sparse_observable(observable)


def test_an_excess_is_taken_out_as_the_mixed_state():
    terms = {((0, "0"), (1, "+")): 2.0, ((0, "0"), (1, "Z")): 5.0}
    mixed = np.array([mixed_value(terms), mixed_value({((0, "X"),): 1.0})])
    values, traces = np.array([[0.8, 0.4]] * 2), np.array([[1.4], [0.8]])
    restored, _, _ = restore_trace(values, traces, has_fallen(traces, 0.01), mixed)
    np.testing.assert_allclose(restored, [[0.8 - 0.4 * 0.5, 0.4], [1.0, 0.5]])
    assert not has_fallen(0.99, 0.01)


def test_the_scatter_matches_stds_under_an_inflated_trace():
    pub = decay(4.0, num_qubits=2), ["IZ", "ZI", "IX"]
    plan = KrausSeriesEstimator(noisy(AerSampler), mitigate=True).plan([pub], precision=0.03)
    found = []
    for seed in range(60):
        samplers = (noisy(AerSampler, 10**6 * seed + 10**5 * n) for n in range(len(plan.jobs)))
        results = [sampler.run(job).result() for sampler, job in zip(samplers, plan.jobs)]
        found.append(plan.reconstruct(results)[0].data)
    evs, stds = np.array([(data.evs, data.stds) for data in found]).swapaxes(0, 1)
    np.testing.assert_allclose(evs.std(axis=0) / stds.mean(axis=0), 1, atol=0.25)
