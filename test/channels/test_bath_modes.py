"""Baths with narrow lines or undamped modes, common baths, and baths in any units."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.quantum_info import SparsePauliOp

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, limits, simulate

from ..baths import OHMIC, ONE_EXPONENT, PAULIS, SPIN, UP, X, Y, Z, by_hierarchy, dephased
from .test_baths import COARSE, assert_covered, from_density

from_spectrum = qutip.BosonicEnvironment.from_power_spectrum
from_correlation = qutip.BosonicEnvironment.from_correlation_function


def with_modes(hamiltonian, coupling, modes, times, levels=4):
    """X, Y and Z of a qubit from UP, with (strength, frequency) modes that start empty."""
    dims = [2] + [levels] * len(modes)
    total = qutip.expand_operator(hamiltonian, dims, 0)
    for number, (strength, frequency) in enumerate(modes, 1):
        a = qutip.expand_operator(qutip.destroy(levels), dims, number)
        total += frequency * a.dag() * a
        total += strength * qutip.expand_operator(coupling, dims, 0) * (a + a.dag())
    states = [(-1j * time * total).expm() * qutip.basis(dims) for time in times]
    return np.array([qutip.expect(qutip.expand_operator(op, dims, 0), states) for op in PAULIS])


def line(strength, centre, width, background=0.01):
    """A spectral density. The background is too slow to matter to a qubit at ω = 5."""

    def density(w):
        gaussian = np.exp(-(((w - centre) / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width)
        return background * w * np.exp(-10 * w) + np.pi * strength**2 * gaussian

    return density


def assert_acts_as_a_mode(environment, strength, centre, end=10):
    trajectory = simulate(LindbladSystem(2.5 * Z, baths=[(environment, X)]), UP, [end], PAULIS)
    assert_covered(trajectory, with_modes(2.5 * Z, X, [(strength, centre)], [end]))


@pytest.mark.parametrize(
    ("strength", "centre", "width", "background", "end"),
    [
        pytest.param(0.1, 5.04, 3e-3, 0.01, None, id="near resonance"),
        pytest.param(0.1, 5.04, 2e-5, 0.01, 1000, id="within a wide wMax"),
        pytest.param(0.1, 5.04, 2e-5, 0, None, id="alone"),
        pytest.param(3, 61.3, 3e-3, 0.01, None, id="strong and far"),
    ],
)
def test_a_narrow_line_is_found(strength, centre, width, background, end):
    environment = from_density(line(strength, centre, width, background), T=0, wMax=end)
    assert_acts_as_a_mode(environment, strength, centre)


def test_a_line_of_which_a_probe_meets_only_the_far_tail():
    first, second = line(0.1, 5.04, 1e-5), line(0.07, 5.05, 1e-4, background=0)
    baths = [(from_density(lambda w: first(w) + second(w), T=0), X)]
    trajectory = simulate(LindbladSystem(2.5 * Z, baths=baths), UP, [10], PAULIS)
    assert_covered(trajectory, with_modes(2.5 * Z, X, [(0.1, 5.04), (0.07, 5.05)], [10]))


@settings(max_examples=1)
@given(centre=st.floats(4.7, 5.3), width=st.floats(1e-5, 1e-3))
def test_a_narrow_line_in_a_power_spectrum(centre, width):
    density = line(0.1, centre, width)
    assert_acts_as_a_mode(from_spectrum(lambda w: 2 * density(np.maximum(w, 0))), 0.1, centre)


def test_a_narrow_line_in_a_correlation_function():
    def correlation(t):
        return 0.01 / np.pi / (10 + 1j * t) ** 2 + 0.01 * np.exp(-5.04j * t - (1e-3 * t) ** 2 / 2)

    assert_acts_as_a_mode(from_correlation(correlation), 0.1, 5.04, end=2)


def test_a_negative_line_is_refused():
    environment = from_density(lambda w: -line(0.1, 5.04, 1e-4, -1)(w), T=0)
    with pytest.raises(KrausSeriesError, match=r"negative at ω = 5\.04"):
        LindbladSystem(2.5 * Z, baths=[(environment, X)])


def two_modes(t):
    return 0.15**2 * np.exp(-1j * t) + 0.2**2 * np.exp(-1.7j * t)


@pytest.mark.parametrize("end", [3, None])
def test_undamped_modes_are_fitted(end):
    times, baths = np.linspace(0, 3, 4), [(from_correlation(two_modes, tMax=end), Z)]
    trajectory = simulate(LindbladSystem(SPIN, baths=baths), UP, times, PAULIS)
    assert_covered(trajectory, with_modes(SPIN, Z, [(0.15, 1), (0.2, 1.7)], times, levels=5))


@pytest.mark.parametrize(
    ("end", "time", "message"), [(2, 6, "give a tMax that covers"), (None, 1e5, "rings for longer")]
)
def test_undamped_modes_are_not_used_past_their_table(monkeypatch, end, time, message):
    monkeypatch.setattr(limits, "BATH_EXPONENTS", 4)
    system = LindbladSystem(SPIN, baths=[(from_correlation(two_modes, tMax=end), Z)])
    with pytest.raises(KrausSeriesError, match=message):
        simulate(system, UP, [time], Z)


def test_noise_in_place_of_a_function_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "BATH_SAMPLES", 200)
    random = np.random.default_rng(1)
    for environment in (
        from_correlation(lambda t: random.random(t.shape), tMax=1),
        from_spectrum(lambda w: 2 + np.sin(1e3 * w), wMax=1),
    ):
        with pytest.raises(KrausSeriesError, match="too rough"):
            LindbladSystem(SPIN, baths=[(environment, Z)])


HALVES = [qutip.DrudeLorentzEnvironment(1, 0.025, 0.5 + shift) for shift in (2j, -2j)]


@pytest.mark.parametrize("is_fitted", [False, True])
def test_a_shifted_drude_lorentz_bath(is_fitted):
    def density(w):
        return 0.025 * w * sum(1 / (0.25 + (w + shift) ** 2) for shift in (2, -2))

    halves = [half.approximate("pade", Nk=4) if is_fitted else half for half in HALVES]
    system, times = LindbladSystem(None, baths=[(half, Z) for half in halves]), [1, 3]
    trajectory = simulate(system, "+", times, X, synthesis=COARSE)
    assert_covered(trajectory, dephased(from_density(density, T=1), times), 0.02)
    assert "1 bath(s)" in repr(system)


@pytest.mark.parametrize("baths", [[(HALVES[0], Z)], [(HALVES[0], Z), (HALVES[1], X)]])
def test_half_of_a_shifted_bath_is_refused(baths):
    with pytest.raises(KrausSeriesError, match="second one with the conjugate"):
        LindbladSystem(SPIN, baths=baths)


def on(operator, spin):
    return qutip.expand_operator(operator, [2] * 3, spin)


def total(operator):
    return sum(on(operator, spin) for spin in range(3))


CHAIN = on(Z, 0) * on(Z, 1) + 0.7 * on(X, 1) * on(X, 2) + 0.4 * on(Y, 0) + 0.3 * total(Z)


@pytest.mark.parametrize(
    ("hamiltonian", "jumps", "coupling"),
    [
        pytest.param(total(Y), [], Y, id="commuting"),
        pytest.param(CHAIN, [0.3 * on(qutip.sigmam(), 0)], Y, id="no symmetry"),
        pytest.param(
            [total(Z), [total(Y), lambda t: np.cos(t)]],
            [0.3 * total(qutip.sigmam())],
            X,
            id="driven and lossy",
        ),
        pytest.param([total(Z), [on(Z, 0), lambda t: t]], [], X, id="one spin driven"),
    ],
)
def test_three_spins_in_one_bath(hamiltonian, jumps, coupling):
    baths, times = [(ONE_EXPONENT, total(coupling) / 2)], [0, 1.5]
    state = qutip.rand_ket([2] * 3, seed=1)
    read = [qutip.rand_herm([2] * 3, density=1, seed=k).unit() for k in range(4)]
    trajectory = simulate(LindbladSystem(hamiltonian, jumps, baths=baths), state, times, read)
    assert_covered(trajectory, by_hierarchy(hamiltonian, baths, state, times, read, jumps=jumps))


@pytest.mark.parametrize("coupling", [X, Y], ids=["x", "y"])
def test_a_common_bath_takes_few_operations_along_any_axis(monkeypatch, coupling):
    """Solved in the given basis, Σσx and Σσy pass this limit."""
    monkeypatch.setattr(limits, "HIERARCHY_WORK", 1e7)
    baths, state = [(ONE_EXPONENT, total(coupling))], qutip.rand_ket([2] * 3, seed=1)
    trajectory = simulate(LindbladSystem(0.5 * total(Z), baths=baths), state, [0, 3], on(X, 0))
    expected = by_hierarchy(0.5 * total(Z), baths, state, [0, 3], [on(X, 0)], depth=8)
    assert_covered(trajectory, expected)


@pytest.mark.parametrize("time", [5e-324, 1e-300])
def test_a_time_too_short_for_a_bath_to_act(time):
    for environment in (OHMIC, ONE_EXPONENT):
        trajectory = simulate(LindbladSystem(SPIN, baths=[(environment, X)]), UP, [time], PAULIS)
        assert_covered(trajectory, [[0], [0], [1]])


def test_a_bath_that_is_left_out_does_not_stop_the_system():
    system = LindbladSystem(1e100 * X, baths=[(OHMIC, Z)])
    assert_covered(simulate(system, UP, [1e-100], Z), np.cos(2))


@pytest.mark.parametrize(("unit", "size"), [(1e-9, 1e9), (1e9, 1e-9)])
def test_neither_the_unit_of_time_nor_that_of_the_coupling_matters(unit, size):
    """Only the probes beside the Bohr frequency meet so narrow a line."""
    density = line(0.1, 5.0013, 1e-7)
    environment = from_density(lambda w: unit / size**2 * density(w / unit), T=0)
    baths = [(environment, size * SparsePauliOp("X"))]
    system = LindbladSystem(2.5 * unit * SparsePauliOp("Z"), baths=baths)
    trajectory = simulate(system, "0", [10 / unit], ["X", "Y", "Z"])
    assert_covered(trajectory, with_modes(2.5 * Z, X, [(0.1, 5.0013)], [10]))
