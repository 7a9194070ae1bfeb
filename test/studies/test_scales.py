"""Units change nothing, and small values keep their digits or warn."""

import warnings

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp, random_density_matrix
from scipy.linalg import expm

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    simulate,
    spectrum,
)

from ..cases import random_lindbladian
from ..oracle import X, Z, evolve, liouvillian, lowering, number

pytestmark = pytest.mark.filterwarnings("error:Values of about")

DELAYS = np.linspace(0, 6, 12)
SM, EXCITED = lowering(2), number(2)
FACTORS = st.sampled_from([1e-9, 1.0, 1e9])


@settings(max_examples=2)
@example(2, 1, 1e-9, 1e-9, 1e9)
@example(3, 2, 1e9, 1e-9, 1e-9)
@given(st.integers(2, 3), st.integers(0, 10**6), FACTORS, FACTORS, FACTORS)
def test_results_scale_with_the_operators_and_ignore_the_unit_of_time(dim, seed, x, y, speed):
    h, jumps, rates = random_lindbladian(dim, seed)
    state = random_density_matrix(dim, seed=seed).data
    a, b = np.random.default_rng(seed).normal(size=(2, dim, dim, 2)) @ [1, 1j]
    times = np.append(DELAYS, np.inf)

    def results(x, y, speed):
        system = LindbladSystem(speed * h, jumps, speed * np.asarray(rates))
        lines = spectrum(system, speed * np.array([-1.0, 0.3]), x * a, y * b)
        return [
            simulate(system, state, times / speed, [x * a, x * number(dim)]).evs / x,
            correlation(system, state, DELAYS / speed, x * a, y * b, wait=1 / speed).evs / (x * y),
            lines.values * speed / (x * y),
            np.array(lines.metadata["deltas"]) / [speed, x * y, x * y],
        ]

    for scaled, plain in zip(results(x, y, speed), results(1, 1, 1)):
        np.testing.assert_allclose(scaled, plain, atol=1e-6)


@pytest.mark.parametrize("scale", [1e-9, 1e-6, 1e9])
def test_the_line_of_an_undamped_qubit_is_found_in_any_units(scale):
    system = LindbladSystem(np.kron(np.eye(2), Z), [np.kron(SM, np.eye(2))])
    x = scale * np.kron(np.eye(2), X)
    deltas = spectrum(system, [0.5], x, x, state="00").metadata["deltas"]
    ((frequency, area, _),) = [line for line in deltas if line[0]]
    assert (frequency, area / scale**2) == pytest.approx((2, 2 * np.pi))


def steady_g2(h, jumps, a, amplitude):
    """The photon number and g², with level n in units of ``amplitude``ⁿ to keep all digits."""
    dim, count = len(a), a.T @ a
    units = np.kron(*[amplitude ** count.diagonal().round()] * 2)
    generator = liouvillian(h, jumps) * units / units[:, None]
    equations = np.vstack([np.eye(dim).ravel() * units, generator[1:]])
    state = (np.linalg.solve(equations, np.eye(dim**2)[0]) * units).reshape(dim, dim).T
    photons, kicked = np.trace(count @ state).real, (a @ state @ a.T).ravel("F") / units
    pairs = [count.ravel() @ (units * (expm(generator * t) @ kicked)) for t in DELAYS]
    return photons, np.real(pairs) / photons**2


def g2_by_the_manual(system, a, delays=DELAYS, **options):
    pairs = correlation(system, None, delays, a.T @ a, a, left=a.T, **options).evs[0].real
    return pairs / correlation(system, None, 0, a.T, a, **options).evs.real.item() ** 2


@pytest.mark.parametrize("drive", [1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(("levels", "kerr"), [(4, 0.0), (5, 1.0), (2, 0.0)])
def test_g2_under_a_weak_drive(levels, kerr, drive):
    a = lowering(levels)
    h = a.T @ a + kerr * a.T @ a.T @ a @ a + drive * (a + a.T)
    found = g2_by_the_manual(LindbladSystem(h, [a]), a)
    np.testing.assert_allclose(found, steady_g2(h, [a], a, drive)[1], atol=1e-4)


@pytest.mark.parametrize("drive", [1e-5, 1e-6, 1e-9])
@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()])
def test_g2_under_a_still_weaker_drive_is_right_or_warns(drive, estimator):
    a = lowering(4)
    system = LindbladSystem(a.T @ a + drive * (a + a.T), [a])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = g2_by_the_manual(system, a, [0.0, 1.0], estimator=estimator)
    has_warned = any("too small to resolve" in str(own.message) for own in caught)
    assert has_warned or np.allclose(found, 1, atol=1e-2)


@pytest.mark.parametrize("drive", [1e-3, 1e-4])
def test_the_spectrum_of_a_weakly_driven_atom(drive):
    frequencies = np.array([0.0, 0.5, 2.0])
    found = spectrum(LindbladSystem(drive * X, [SM]), frequencies, SM.T, SM).values
    # To lowest order in the drive, the inelastic light is a squared Lorentzian.
    np.testing.assert_allclose(found / drive**4, 16 / (frequencies**2 + 0.25) ** 2, rtol=1e-3)


def test_a_spectrum_that_rounding_hides_warns():
    with pytest.warns(UserWarning, match="too small to resolve"):
        spectrum(LindbladSystem(1e-7 * X, [SM]), 0.0, SM.T, SM)


def test_faint_thermal_light_is_bunched():
    a = lowering(4)
    found = g2_by_the_manual(LindbladSystem(a.T @ a, [a, 1e-4 * a.T]), a)
    np.testing.assert_allclose(found, 1 + np.exp(-DELAYS), atol=1e-4)


def test_pairs_after_a_finite_wait_warn_where_they_are_too_few():
    a = lowering(4)
    system = LindbladSystem(a.T @ a + 1e-4 * (a + a.T), [a])
    with pytest.warns(UserWarning, match="too small to resolve"):
        correlation(system, "00", 0, a.T @ a, a, left=a.T, wait=5.0)


def test_values_that_are_zero_do_not_warn():
    assert simulate(LindbladSystem(Z, [SM]), "0", [1, np.inf], [EXCITED]).evs.max() < 1e-28
    assert abs(g2_by_the_manual(LindbladSystem(X, [SM]), SM, 0)) < 1e-12
    assert correlation(LindbladSystem(Z, [SM]), None, 1, EXCITED, SM, left=SM.T).evs == 0


WEAK = {
    "pump and loss": (0 * Z, [SM, 1e-5 * SM.T]),
    "pump alone": (Z, [1e-5 * SM.T]),
    "bit flips": (0 * Z, [1e-5 * X]),
    "drive and loss": (Z + 1e-5 * X, [SM]),
    "cavity": (number(4), [lowering(4), 1e-5 * lowering(4).T]),
    "exchange": (
        np.fliplr(np.diag([0.0, 1, 1, 0])),
        [np.kron(SM, np.eye(2)), 1e-5 * np.kron(np.eye(2), SM.T)],
    ),
}


@pytest.mark.parametrize("name", WEAK)
def test_a_weak_process_is_kept_in_a_pub(name):
    h, jumps = WEAK[name]
    system, count = LindbladSystem(h, jumps), number(len(h))
    circuit = QuantumCircuit(system.num_qubits)
    circuit.append(LindbladEvolution(system, 2.0), circuit.qubits)
    (result,) = KrausSeriesEstimator().run([(circuit, system.observable(count))]).result()
    state = evolve(h, jumps, None, np.eye(len(h))[0], 2.0)
    assert result.data.evs == pytest.approx(np.trace(count @ state).real, rel=1e-3, abs=0)


@pytest.mark.parametrize("estimator", [None, StatevectorEstimator()])
def test_a_weak_pump_is_kept_at_all_times(estimator):
    times = np.array([*DELAYS, np.inf])
    system = LindbladSystem(None, [SM, 1e-5 * SM.T])
    result = simulate(system, "0", times, [EXCITED, Z], estimator=estimator)
    np.testing.assert_allclose(result.evs[0] / 1e-10, 1 - np.exp(-times), atol=1e-4)
    np.testing.assert_allclose(result.evs[1], 1)


@pytest.mark.parametrize("coupling", [("ZZ",), ("XX", "YY")])
def test_a_weak_pump_is_kept_on_a_chain(coupling):
    bonds = [(letters, [q, q + 1], 0.5) for letters in coupling for q in range(2)]
    h = SparsePauliOp.from_sparse_list(bonds, 3)
    sites = [np.kron(np.kron(np.eye(4 >> q), SM), np.eye(1 << q)) for q in range(3)]
    jumps, total = [*sites, 1e-5 * sites[0].T], sum(s.T @ s for s in sites)
    result = simulate(LindbladSystem(h, jumps), "000", 2.0, [total, -total])
    expected = np.trace(total @ evolve(h.to_matrix(), jumps, None, np.eye(8)[0], 2.0)).real
    np.testing.assert_allclose(result.evs[:, 0], [expected, -expected], rtol=1e-3)


def test_a_long_curve_of_faint_light_still_runs_few_times():
    a, times = lowering(4), np.linspace(0, 6, 5000)
    system = LindbladSystem(a.T @ a + 1e-3 * (a + a.T), [a])
    result = correlation(system, None, times, a.T @ a, a, left=a.T)
    assert result.metadata["times_run"] <= 16
    np.testing.assert_allclose(result.evs.real / (1e-6 / 1.25) ** 2, 1, atol=1e-4)


def test_an_empty_highest_level_beside_a_bright_cavity_costs_no_second_run():
    a = lowering(9)
    system = LindbladSystem(0.3 * (a + a.T), [a])
    result = simulate(system, "0000", 1.0, [a.T @ a, np.diag(np.eye(9)[-1])])
    alone = simulate(system, "0000", 1.0, [a.T @ a])
    assert result.metadata["num_circuits"] == alone.metadata["num_circuits"]


def test_a_coarse_tolerance_is_respected():
    system, coarse = LindbladSystem(None, [SM, 1e-3 * SM.T]), KrausSeriesEvolution(tolerance=1e-3)
    fine, rough = (simulate(system, "0", 1.0, [EXCITED], synthesis=s) for s in (None, coarse))
    assert rough.metadata["num_circuits"] < fine.metadata["num_circuits"]


def test_results_say_whether_the_state_was_solved_for_classically():
    system = LindbladSystem(X, [SM])
    undamped = LindbladSystem(np.kron(np.eye(2), Z), [np.kron(SM, np.eye(2))])
    classical = [
        spectrum(system, 1.0, SM.T, SM),
        spectrum(system, 1.0, SM.T, SM, state="1"),
        correlation(system, None, 1.0, SM.T, SM),
        correlation(system, "1", 1.0, SM.T, SM, wait=np.inf),
    ]
    evolved = [
        spectrum(undamped, 1.0, "IX", "IX", state="00"),
        correlation(system, "1", 1.0, SM.T, SM, wait=2.0),
        simulate(system, "1", 1.0, "Z"),
        simulate(system, "1", 1.0),
    ]
    assert all(result.metadata["classical_state"] is True for result in classical)
    assert all(result.metadata["classical_state"] is False for result in evolved)
