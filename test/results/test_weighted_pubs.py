"""Sums of a PUB's bindings: their values, their shots and their error bars."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import StatevectorEstimator, StatevectorSampler
from qiskit_aer.primitives import SamplerV2
from scipy import sparse

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesPlan,
    LindbladEvolution,
    LindbladSystem,
)
from qiskit_kraus_series.planning.pubs.weighing import WeightedPub
from qiskit_kraus_series.signed_sums import shared_needs

from ..oracle import X, Z, lowering

TIMES = np.linspace(0.5, 0.6, 4)[:, None]
# A mean, a difference and a single binding.
WEIGHTS = np.array([[0.25, 0.25, 0.25, 0.25], [1, -1, 0, 0], [0, 0, 0, 1]])
SYSTEMS = {
    "own rows": LindbladSystem(X, [lowering(2)]),
    "shared rows": LindbladSystem(None, ["X", "Z"], [0.3, 0.2]),
}


def pub_of(name, observables="Z", times=TIMES):
    circuit = QuantumCircuit(1)
    circuit.ry(1.3, 0)
    circuit.append(LindbladEvolution(SYSTEMS[name], Parameter("t")), [0])
    return circuit, observables, times


def data_of(pub, primitive=None, precision=None, **options):
    return (
        KrausSeriesEstimator(primitive, **options).run([pub], precision=precision).result()[0].data
    )


@pytest.mark.parametrize("form", [np.array, sparse.coo_matrix])
def test_outputs_take_the_place_of_the_bindings(form):
    pub = pub_of("own rows", [["Z"], ["Y"]])
    found = data_of(WeightedPub(pub, form(WEIGHTS)))
    np.testing.assert_allclose(found.evs, data_of(pub).evs @ WEIGHTS.T, atol=1e-12)
    assert not found.stds.any()


@pytest.mark.parametrize("precision", [None, 0.01])
def test_each_place_in_a_batch_has_its_own_weights_and_observable(precision):
    pub = pub_of("own rows", [["Z"], ["Y"]], np.stack([TIMES, 3 * TIMES]))
    weights = sparse.block_diag([WEIGHTS, 2 * WEIGHTS])
    found = data_of(WeightedPub(pub, weights), precision=precision, seed=1)
    expected = data_of(pub).evs @ WEIGHTS.T * [[1], [2]]
    assert np.all(np.abs(found.evs - expected) <= 4 * found.stds + 1e-12)
    assert found.stds.max() <= 0.0101


def test_a_circuit_without_an_evolution_is_weighed_too():
    circuit = QuantumCircuit(1)
    circuit.rx(Parameter("a"), 0)
    found = data_of(WeightedPub((circuit, "Z", TIMES), WEIGHTS))
    np.testing.assert_allclose(found.evs, WEIGHTS @ np.cos(TIMES[:, 0]), atol=1e-12)


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize(
    "make",
    [
        lambda seed: None,
        lambda seed: SamplerV2(seed=1000 * seed),
        lambda seed: StatevectorSampler(seed=seed),
    ],
    ids=["estimator", "sampler", "shared draws"],
)
def test_error_bars_match_the_scatter(name, make):
    pub = WeightedPub(pub_of(name), WEIGHTS)
    runs = [data_of(pub, make(seed), 0.1, seed=seed) for seed in range(30)]
    errors = np.array([run.evs for run in runs]) - data_of(pub).evs
    scatter, stds = np.sqrt(np.mean(errors**2, axis=0)), np.mean([run.stds for run in runs], axis=0)
    assert np.all(scatter < 1.4 * stds)
    assert np.all(stds < 2 * scatter + 0.02)
    if not isinstance(make(0), StatevectorSampler):
        assert stds.max() < 0.11


def test_a_seeded_estimator_may_repeat_its_errors():
    pub = WeightedPub(pub_of("own rows"), WEIGHTS[:1])
    found = data_of(pub, StatevectorEstimator(seed=1), 0.01)
    assert found.stds[0] == pytest.approx(0.01, rel=0.1)


def test_a_mean_takes_the_shots_of_one_binding():
    estimator = KrausSeriesEstimator(SamplerV2())
    plain = estimator.plan([pub_of("own rows")], precision=0.01)
    mean = estimator.plan([WeightedPub(pub_of("own rows"), WEIGHTS[:1])], precision=0.01)
    assert mean.shots == pytest.approx(plain.shots / 4, rel=0.1)


@pytest.mark.parametrize("form", [np.array, sparse.csr_array])
def test_a_saved_plan_keeps_the_weights(form, tmp_path):
    sampler = SamplerV2(seed=1)
    pub = WeightedPub(pub_of("own rows"), form(WEIGHTS), {"times_run": 4})
    plan = KrausSeriesEstimator(sampler, mitigate=True).plan([pub], precision=0.02)
    plan.save(tmp_path / "plan.zip")
    results = [sampler.run(job).result() for job in plan.jobs]
    (found,) = KrausSeriesPlan.load(tmp_path / "plan.zip").reconstruct(results)
    assert np.all(np.abs(found.data.evs - data_of(pub).evs) < 4 * found.data.stds)
    assert found.metadata["times_run"] == 4


def test_weights_magnify_the_errors_in_the_metadata():
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(LindbladSystem([Z, [X, np.cos]], ["Z"]), Parameter("t")), [0])
    pub = circuit, "Z", TIMES
    plain, weighed = KrausSeriesEstimator().run([pub, WeightedPub(pub, 5 * WEIGHTS)]).result()
    assert plain.metadata["integration_error"] > 0
    expected = 10 * plain.metadata["integration_error"]
    assert weighed.metadata["integration_error"] == pytest.approx(expected, rel=1e-6, abs=0)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32), st.integers(1, 30), st.booleans())
def test_needs_meet_every_sum_and_are_near_the_least(seed, sums, independent):
    weights = np.random.default_rng(seed).normal(size=(sums, 6))
    needs = shared_needs(weights, independent)
    power = 2 if independent else 1
    assert (np.abs(weights / np.sqrt(needs)) ** power).sum(axis=1).max() == pytest.approx(1)
    equal = 6 * (np.abs(weights) ** power).sum(axis=1).max() ** (2 / power)
    assert needs.sum() <= 1.02 * equal
