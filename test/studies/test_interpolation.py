"""Whole curves from a few times, in exact runs."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import random_density_matrix, random_hermitian, random_statevector
from qiskit_aer.noise import NoiseModel, depolarizing_error
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_kraus_series import KrausSeriesEvolution, LindbladSystem, models, simulate
from qiskit_kraus_series.studies.curves import entries

from .. import textbook
from ..cases import A2, N8, OSCILLATOR, random_lindbladian, random_shift
from ..oracle import X, Z, evolve
from ..spins import random_ising, sites, solved, transverse

QUBIT = X, [A2], [0.2]
TIMES = np.linspace(0, 8, 60)
SEEDS = st.integers(0, 10**6)


def exact(case, state, times, observable):
    return np.array([np.trace(observable @ evolve(*case, state, time)) for time in times])


def claimed(result):
    """For an observable of norm 1, with room for the oracle's rounding."""
    return 1e-10 + sum(v for name, v in result.metadata.items() if name.endswith("_error"))


def test_ten_thousand_times_of_a_qubit_span_four_channels():
    h, c_ops, state, times, e_ops = problem = textbook.driven_qubit(10_000)
    result = simulate(LindbladSystem(h, c_ops), state, times, e_ops)
    assert result.metadata["times_run"] <= 4
    assert np.abs(result.evs - textbook.solved(*problem)).max() < 1e-8


@settings(max_examples=12)
@given(
    st.sampled_from([random_lindbladian, random_shift]),
    st.integers(2, 5),
    SEEDS,
    st.sampled_from([1e-2, 1e-5, 1e-8]),
)
def test_the_error_in_the_metadata_holds_for_any_state_and_grid(make, dim, seed, tolerance):
    case, state = make(dim, seed), random_density_matrix(dim, seed=seed).data
    observable = random_hermitian(dim, seed=seed).data
    observable /= np.linalg.norm(observable, 2)
    times = np.random.default_rng(seed).permutation([*np.geomspace(1e-4, 30, 45), 0, 1, 1])
    synthesis = KrausSeriesEvolution(tolerance=tolerance)
    result = simulate(LindbladSystem(*case), state, times, observable, synthesis=synthesis)
    assert result.metadata["times_run"] <= dim**2
    assert np.abs(result.evs[0] - exact(case, state, times, observable)).max() < claimed(result)
    assert result.metadata["truncation_error"] <= tolerance


@pytest.mark.parametrize(
    ("case", "longest"),
    [((X / 8, [A2], [1.0]), 30), ((X, [A2, Z], [1e-3, 1e5]), 1e4), ((X + Z, [], []), 1e3)],
    ids=["exceptional point", "stiff", "undamped"],
)
def test_states_of_a_hard_qubit(case, longest):
    times = np.linspace(0, longest, 50)
    result = simulate(LindbladSystem(*case), "1", times)
    assert result.metadata["times_run"] <= 4
    for time, state in zip(times, result.states):
        assert np.allclose(state.data, evolve(*case, [0, 1], time), atol=1e-6)


def test_states_of_a_system_that_does_nothing():
    result = simulate(LindbladSystem(0 * Z), "+", TIMES)
    assert np.allclose([state.data for state in result.states], 0.5)


def test_only_the_entries_that_are_read_count():
    state = random_statevector(8, seed=1).data
    result = simulate(LindbladSystem(*OSCILLATOR), state, TIMES, N8)
    assert result.metadata["times_run"] <= 8
    assert np.allclose(result.evs[0], exact(OSCILLATOR, state, TIMES, N8), atol=1e-8)


def test_blocks_that_are_read_together_multiply():
    system = models.qubit_relaxation([1.0, 2.7, 4.1])
    result = simulate(system, "111", TIMES, ["ZZI", "IIZ", "IZI", "III"])
    z = [1 - 2 * np.exp(-TIMES / t1) for t1 in (1.0, 2.7, 4.1)]
    assert result.metadata["times_run"] == 5
    assert np.allclose(result.evs, [z[2] * z[1], z[0], z[1], TIMES**0], atol=1e-9)


def test_the_limit_is_run_beside_the_nodes():
    times = np.array([np.inf, *TIMES])
    result = simulate(LindbladSystem(*QUBIT), "0", times, Z)
    assert result.metadata["times_run"] <= 5
    assert np.allclose(result.evs[0], exact(QUBIT, [1, 0], np.minimum(times, 1e3), Z), atol=1e-8)


DRIVES = {
    "cosine": lambda t: np.cos(2 * t),
    "narrow pulse": lambda t: 10 * np.exp(-(((t - 5.03) / 0.03) ** 2)),
    "box": lambda t: 4.0 * (3.3 < t < 3.5),
}


@pytest.mark.parametrize(("levels", "drive"), [*((2, name) for name in DRIVES), (7, "cosine")])
def test_a_drive_is_felt_between_the_times_that_run(levels, drive):
    a, times = qutip.destroy(levels), np.linspace(1, 8 if levels == 2 else 2, 60)
    h, state = [a.dag() * a, [(a + a.dag()) / levels, DRIVES[drive]]], qutip.basis(levels, 0)
    result = simulate(LindbladSystem(h, [0.3 * a]), state, times, a / levels**0.5, start=1)
    options = {"atol": 1e-13, "rtol": 1e-12, "max_step": 0.01, "nsteps": 10**5}
    (truth,) = qutip.mesolve(h, state, times, [0.3 * a], e_ops=[a], options=options).expect
    assert result.metadata["times_run"] <= 24
    assert np.abs(result.evs[0] - truth / levels**0.5).max() < claimed(result) + 1e-9 < 1e-5


def test_a_chain_too_large_to_sketch_takes_polynomials():
    (system, coherences), times = random_ising(12), np.linspace(0, 0.5, 200)
    result = simulate(system, "+" * 12, times, sites("X", 12)[5])
    assert result.metadata["times_run"] < 25
    assert np.abs(result.evs[0] - [coherences(t)[5].real for t in times]).max() < claimed(result)


def test_a_driven_register_too_large_to_sketch_takes_polynomials():
    size, times = 17, np.linspace(0, 0.3, 100)
    system = LindbladSystem([[sum(sites("X", size)), lambda t: 0.2 * np.cos(t)]])
    result = simulate(system, "0" * size, times, "Z" * size)
    assert result.metadata["times_run"] < 40
    assert np.abs(result.evs[0] - np.cos(0.4 * np.sin(times)) ** size).max() < claimed(result)


@pytest.mark.parametrize("varies", [False, True])
def test_polynomials_hold_for_matrices_too(varies, monkeypatch):
    monkeypatch.setattr(entries, "_MOST_QUBITS", 0)
    a, state, times = qutip.destroy(17), qutip.basis(17, 16), np.linspace(0, 0.3, 60)
    h, c_ops = 0.1 * a.dag() * a, [[0.2 * a, lambda t: 1 + t] if varies else 0.2 * a]
    result = simulate(LindbladSystem(h, c_ops), state, times, a.dag() * a / 16)
    loss = 0.04 * (((1 + times) ** 3 - 1) / 3 if varies else times)
    assert result.metadata["times_run"] < 20
    assert np.abs(result.evs[0] - np.exp(-loss)).max() < claimed(result) < 1e-6


def test_a_drive_that_is_far_faster_than_the_grid_is_integrated_only_once():
    system = LindbladSystem([[1e3 * Z, lambda t: np.cos(t)]])
    result = simulate(system, "+", TIMES, X)
    assert result.metadata["times_run"] == len(TIMES)
    assert np.allclose(result.evs[0], np.cos(2e3 * np.sin(TIMES)), atol=1e-6)


@pytest.mark.filterwarnings("ignore:The default simulator leaves")
def test_a_truncated_run_is_interpolated_only_if_asked_and_its_error_grows():
    arguments = models.xxz_chain(30, 0.5, 0.5, loss=0.2), "01" * 15
    times, z = np.linspace(0, 0.3, 40), sites("Z", 30)[15]
    few, every = (simulate(*arguments, times, z, interpolate=wish) for wish in (True, None))
    assert few.metadata["times_run"] < 25 < every.metadata["times_run"]
    assert few.metadata["simulation_error"] > every.metadata["simulation_error"] > 0
    assert np.abs(few.evs - every.evs).max() < claimed(few)


def test_steps_are_interpolated_within_their_own_error():
    system, times, z = transverse(3), np.linspace(0, 1, 50), sites("Z", 3)[:1]
    result = simulate(system, "000", times, z, synthesis=KrausSeriesEvolution(method="steps"))
    assert result.metadata["times_run"] < 15
    assert np.abs(result.evs - solved(system, "000", times, z)).max() < claimed(result) < 1e-3


@pytest.mark.filterwarnings("ignore:Steps leave")
@pytest.mark.parametrize("settings", [{"order": 1}, {"method": "steps", "steps": 1}])
def test_circuits_that_the_user_names_keep_their_own_curve(settings):
    system = transverse(3) if "steps" in settings else LindbladSystem(*QUBIT)
    arguments = system, "1" * system.num_qubits, TIMES / 16, sites("Z", system.num_qubits)[0]
    few, every = (
        simulate(*arguments, synthesis=KrausSeriesEvolution(**settings), interpolate=interpolate)
        for interpolate in (None, False)
    )
    assert few.metadata["times_run"] < 20 < every.metadata["times_run"]
    assert np.allclose(few.evs, every.evs, atol=3e-6)


def test_all_times_run_where_there_is_nothing_to_gain():
    case, times = random_lindbladian(4, 1), np.linspace(0, 3, 10)
    result = simulate(LindbladSystem(*case), "00", times, "ZI", interpolate=True)
    assert result.metadata["times_run"] == 10


def test_a_wrapped_estimator_interpolates_unless_it_simulates_noise():
    noise = NoiseModel()
    noise.add_all_qubit_quantum_error(depolarizing_error(0.01, 2), ["cx"])
    noisy = AerEstimator(options={"backend_options": {"noise_model": noise}})
    clean, under_noise = (
        simulate(LindbladSystem(*QUBIT), "0", TIMES[:9], Z, estimator=estimator)
        for estimator in (StatevectorEstimator(), noisy)
    )
    assert clean.metadata["times_run"] <= 4 < under_noise.metadata["times_run"]
    assert np.allclose(clean.evs[0], exact(QUBIT, [1, 0], TIMES[:9], Z))


def test_interpolate_is_a_truth_value():
    with pytest.raises(ValueError, match="interpolate must be True, False or None"):
        simulate(LindbladSystem(*QUBIT), "0", TIMES, Z, interpolate="yes")
