"""Long work is estimated first, and then announced, shown or refused."""

import re
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    limits,
    models,
    simulate,
)
from qiskit_kraus_series.run.execution import local, progress
from qiskit_kraus_series.run.simulator import estimator, mps_trial

from ...circuits import pauli
from ...spins import solved, transverse

LATTICE = [(q, q + 1) for q in range(16) if q % 4 < 3] + [(q, q + 4) for q in range(12)]


def all_coupled(size):
    return models.ising_model(size, dict.fromkeys(combinations(range(size), 2), 1.0), loss=0.1)


def evolved(system, duration):
    circuit = QuantumCircuit(system.num_qubits)
    circuit.h(circuit.qubits)
    circuit.append(LindbladEvolution(system, duration), circuit.qubits)
    return circuit


@pytest.fixture
def widths(monkeypatch):
    """The qubits of each circuit that the default Estimator runs."""
    seen, run_aer = [], estimator.run_aer

    def spy(circuit, *arguments):
        seen.append(circuit.num_qubits)
        return run_aer(circuit, *arguments)

    monkeypatch.setattr(estimator, "run_aer", spy)
    return seen


def test_a_site_of_a_lattice_takes_no_more_than_its_neighbors(widths):
    lattice = models.ising_model(16, dict.fromkeys(LATTICE, 1.0), loss=0.1)
    times = np.array([0.3, 1.5])
    found = simulate(lattice, "+" * 16, times, pauli("X", [5], 16)).evs[0]
    # By Foss-Feig et al., Phys. Rev. A 87, 042101, each neighbor gives one factor.
    s = 2 - 0.05j
    factor = np.exp(-0.05 * times) * (np.cos(s * times) + 0.05 / s * np.sin(s * times))
    assert found == pytest.approx(np.exp(-0.05 * times) * (factor**4).real, abs=1e-9)
    assert max(widths) <= 5


@pytest.mark.parametrize("steps", [False, True])
@settings(max_examples=2, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000))
def test_narrowed_cones_keep_every_value(steps, seed):
    rng = np.random.default_rng(seed)
    pairs = [(q, q + 1) for q in range(6)] + [(0, 3), (2, 6), (1, 5)]
    couplings = dict(zip(pairs, rng.uniform(-1, 1, len(pairs))))
    loss, gain, dephasing = rng.uniform(0, 0.3, (3, 7)) * (rng.random((3, 7)) < 0.7)
    system = models.ising_model(
        7, couplings, rng.normal(size=7), loss=loss, gain=gain, dephasing=dephasing
    )
    state = "".join(rng.choice(list("+-rl1"), 7))
    observables = [
        pauli(letters, rng.permutation(7)[: len(letters)].tolist(), 7)
        for letters in ("X", "YZ", "XY", "ZZZ")
    ]
    synthesis = KrausSeriesEvolution(method="steps", steps=(2, 3, 4)) if steps else None
    exact = solved(system, state, [0.4], observables)[:, 0]
    for observable, value in zip(observables, exact):
        found = simulate(system, state, 0.4, observable, synthesis=synthesis).evs
        assert found.item() == pytest.approx(value, abs=1e-5 if steps else 1e-7)


@pytest.mark.parametrize("shown", [None, False, True])
def test_a_long_run_says_so_once_unless_the_user_chose(shown, monkeypatch):
    monkeypatch.setattr(progress, "_LONG_SECONDS", 1e-4)
    pub = evolved(models.ising_model(8, 1.0, loss=0.1), Parameter("t")), "I" * 7 + "X", [1, 2]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        KrausSeriesEstimator(progress=shown).run([pub, pub]).result()
    assert sum("will take roughly" in str(w.message) for w in caught) == (shown is None)


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_twelve_coupled_sites_are_announced_before_they_run(widths):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This simulation")
        with pytest.raises(UserWarning, match=r"roughly \d+ (minutes|hours)"):
            simulate(
                all_coupled(12),
                "+" * 12,
                np.linspace(0.2, 0.3, 100),
                pauli("X", [5], 12),
                synthesis=KrausSeriesEvolution(steps=4),
                interpolate=False,
            )
    assert not widths


@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_far_couplings_take_no_longer_than_their_trial():
    """In one call of Aer this runs for many minutes, as its qubits drift out of order."""
    synthesis = KrausSeriesEvolution(steps=4)
    found = simulate(all_coupled(12), "+" * 12, 0.01, pauli("X", [5], 12), synthesis=synthesis)
    assert found.evs.item() == pytest.approx(np.exp(-0.0005) * np.cos(0.02) ** 11, abs=2e-6)


def test_the_sampler_refuses_days_of_work():
    circuit = evolved(transverse(16), 1.0).measure_all(inplace=False)
    with pytest.raises(KrausSeriesError, match=r"(hours|days) on one core; the limit on the work"):
        KrausSeriesSampler().run([circuit], shots=10**5).result()


def test_a_long_chain_is_sampled_without_a_word():
    circuit = evolved(models.ising_model(40, 1.0, loss=0.5), 1.0).measure_all(inplace=False)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "This simulation")
        bits = KrausSeriesSampler(seed=1).run([circuit], shots=20).result()[0].data.meas
    assert bits.bitcount().mean() / 40 == pytest.approx(np.exp(-0.5) / 2, abs=0.07)


def test_with_an_executor_the_limit_holds_for_each_task(monkeypatch):
    monkeypatch.setattr(limits, "WORK", 3e6)
    pubs = [(evolved(models.qubit_relaxation(1.0), 1.0), "Z")] * 16
    with pytest.raises(KrausSeriesError, match="limit on the work"):
        KrausSeriesEstimator().run(pubs).result()
    with ThreadPoolExecutor(1) as executor:
        result = KrausSeriesEstimator(executor=executor).run(pubs).result()
    assert result[-1].data.evs == pytest.approx(1 - np.exp(-1))


def test_a_hopeless_matrix_product_state_is_given_up_after_a_few_gates(monkeypatch):
    ends, advance = [], mps_trial._advance

    def spy(state, circuit, piece):
        ends.append(piece.stop)
        return advance(state, circuit, piece)

    monkeypatch.setattr(mps_trial, "_advance", spy)
    circuit = QuantumCircuit(30)
    circuit.h(circuit.qubits)
    for angle in range(1, 11):
        for first in range(15):
            circuit.rzz(angle, first, first + 15)
    (result,) = KrausSeriesEstimator(progress=False).run([(circuit, "X" * 30)]).result()
    assert result.data.evs == pytest.approx(1)
    assert max(ends) < 60


def test_the_bar_moves_within_one_circuit(monkeypatch, capsys):
    run_aer = estimator.run_aer

    def slow(*arguments):
        time.sleep(0.5)
        return run_aer(*arguments)

    monkeypatch.setattr(estimator, "run_aer", slow)
    monkeypatch.setattr(local, "_WATCHED", 0)
    pub = evolved(models.ising_model(8, 1.0, loss=0.1), 1.0), "I" * 7 + "X"
    KrausSeriesEstimator(progress=True).run([pub]).result()
    percents = [int(number) for number in re.findall(r"(\d+)%", capsys.readouterr().err)]
    assert percents == sorted(percents)
    assert percents[-1] == 100
    assert any(0 < percent < 100 for percent in percents)
