"""What a refusal says of size, precision and shots."""

import numpy as np
import pytest
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator, StatevectorSampler
from qiskit_aer import AerSimulator

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesSampler,
    LindbladSystem,
    models,
    simulate,
)

from .cases import jaynes_cummings, random_lindbladian, series_of
from .circuits import oscillator_circuit

DECAY = models.qubit_relaxation(1.0)
STAR = models.ising_model(20, {(0, q): 1.0 for q in range(1, 20)}, loss=0.1)


@pytest.mark.parametrize(
    ("make", "said"),
    [
        (lambda: LindbladSystem(*random_lindbladian(60, 1)), r"^60 levels .* 49 levels with no"),
        (lambda: models.thermal_oscillator(9, 1, 1, 1), r"^512 levels .* 256 levels \(8 qubits\)"),
        (lambda: jaynes_cummings(300), r"^600 levels .* a charge is conserved"),
        (lambda: STAR, r"^20 qubits .* 19 neighbors. The limit is 5 neighbors"),
    ],
)
def test_a_refusal_counts_the_users_levels_and_names_one_limit(make, said):
    system = make()
    with pytest.raises(KrausSeriesError, match=said) as caught:
        if isinstance(system, LindbladSystem):
            raise KrausSeriesError(system.analyze().reason)
        series_of(system, 1)
    assert str(caught.value).count("limit") == 1
    assert ";" not in str(caught.value)


def test_a_refusal_counts_the_levels_of_equal_charge():
    with pytest.raises(KrausSeriesError, match=r"16 levels of equal .* there are 70"):
        series_of(models.xxz_chain(8, loss=1), 1, method="numeric")


@pytest.mark.parametrize("precision", [1e-200, 5e-324, 1e200, np.inf, np.nan])
@pytest.mark.parametrize("primitive", [None, StatevectorEstimator(), StatevectorSampler()])
def test_an_absurd_precision_is_refused(primitive, precision):
    with pytest.raises(KrausSeriesError, match="precision"):
        simulate(DECAY, "1", 1, "Z", estimator=primitive, precision=precision)
    with pytest.raises(KrausSeriesError, match="precision"):
        KrausSeriesEstimator(primitive).run([(oscillator_circuit(1), "ZZZ", None, precision)])


def test_a_primitives_own_precision_is_checked():
    with pytest.raises(KrausSeriesError, match="precision=1e-200"):
        simulate(DECAY, "1", 1, "Z", estimator=StatevectorEstimator(default_precision=1e-200))


def test_an_estimator_that_measures_has_the_limit_on_shots():
    primitive = BackendEstimatorV2(backend=AerSimulator())
    with pytest.raises(KrausSeriesError, match="more shots than the limit"):
        simulate(DECAY, "1", 1, "Z", estimator=primitive, precision=1e-8)


def test_the_finest_precision_runs():
    found = simulate(DECAY, "1", 1, "Z", precision=1e-100).evs
    assert found.item() == pytest.approx(1 - 2 / np.e)


@pytest.mark.parametrize("shots", [10**10, 10**400])
def test_absurd_shots_are_refused(shots):
    with pytest.raises(KrausSeriesError, match="shots asks for more than the limit"):
        KrausSeriesSampler().run([oscillator_circuit(1).measure_all(False)], shots=shots)


def test_too_many_times_are_refused_by_the_sampler_too():
    pub = oscillator_circuit().measure_all(False), np.broadcast_to(1.0, (10**8, 1))
    with pytest.raises(KrausSeriesError, match="100,000,000 times"):
        KrausSeriesSampler().run([pub], shots=1)
