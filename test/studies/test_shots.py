"""Curves, correlations and spectra with shots: their price, their error bars and their plans."""

from functools import partial

import numpy as np
import pytest
from qiskit.primitives import StatevectorSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesPlan,
    LindbladSystem,
    correlation,
    simulate,
    spectrum,
)

from ..cases import A2
from ..doubles import SpySampler
from ..oracle import X, Z

QUBIT, TIMES, PRECISION = LindbladSystem(X, [A2], [0.4]), np.linspace(0, 10, 300), 0.05
DRIVEN = LindbladSystem([Z / 2, [X, lambda t: 0.5 * np.cos(t)]], [A2], [0.2])
CALLS = {
    "curve": partial(simulate, QUBIT, "0", TIMES, Z, interpolate=True),
    "map": partial(
        correlation, QUBIT, "+", TIMES[::9], Z, A2, left=A2.T, wait=TIMES[::9], interpolate=True
    ),
    "spectrum": partial(spectrum, QUBIT, np.linspace(-4, 4, 50), A2.T, A2),
}


def values_of(result):
    return result.values if hasattr(result, "values") else result.evs


@pytest.mark.parametrize("system", [QUBIT, DRIVEN])
def test_a_curve_takes_twenty_times_fewer_shots_at_the_same_precision(system):
    call = partial(simulate, system, "0", TIMES, Z, estimator=StatevectorSampler(seed=1))
    few = call(precision=PRECISION, interpolate=True)
    assert 20 * few.metadata["shots"] < call(precision=PRECISION, dry_run=True).shots
    assert few.stds.max() < 1.1 * PRECISION
    assert np.abs(few.evs - simulate(system, "0", TIMES, Z).evs).max() < 4 * PRECISION


@pytest.mark.parametrize("name", CALLS)
def test_error_bars_match_the_scatter(name):
    truth, scores = values_of(CALLS[name]()), []
    for seed in range(8):
        result = CALLS[name](estimator=StatevectorSampler(seed=seed), precision=2 * PRECISION)
        scores.append(np.abs(values_of(result) - truth) / result.stds)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.35


@pytest.mark.parametrize("name", CALLS)
def test_a_dry_run_gives_the_plan_that_runs(name, tmp_path):
    sampler = SpySampler(StatevectorSampler(seed=1))
    call = partial(CALLS[name], estimator=sampler, precision=2 * PRECISION)
    plan = call(dry_run=True)
    assert not sampler.calls
    result = call()
    assert plan.shots == sampler.shots == result.metadata["shots"]
    plan.save(tmp_path / "plan")
    (again,) = (
        KrausSeriesEstimator(sampler).submit(KrausSeriesPlan.load(tmp_path / "plan")).result()
    )
    values = values_of(result).real.ravel()
    assert np.allclose(again.data.evs.ravel()[: len(values)], values)


def test_states_with_shots_are_physical_and_near_the_truth():
    result = simulate(QUBIT, "0", TIMES[::5], precision=0.01, interpolate=True)
    assert result.metadata["times_run"] < 20
    for state, truth in zip(result.states, simulate(QUBIT, "0", TIMES[::5]).states):
        assert state.is_valid()
        assert np.allclose(state.data, truth.data, atol=0.04)


def test_with_shots_every_time_runs_unless_asked():
    assert simulate(QUBIT, "0", TIMES[:20], Z, precision=0.1).metadata["times_run"] == 20
