"""The maps of systems with baths are right, and ``bath_error`` covers what they miss."""

from itertools import pairwise

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit.circuit import Parameter

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladSystem,
    limits,
    simulate,
)

from ..baths import (
    DRUDE,
    OHMIC,
    ONE_EXPONENT,
    PAULIS,
    SPIN,
    UP,
    X,
    Y,
    Z,
    by_hierarchy,
    dephased,
    evolving,
)

from_density = qutip.BosonicEnvironment.from_spectral_density
COARSE = KrausSeriesEvolution(tolerance=0.02)
WARM = qutip.DrudeLorentzEnvironment(T=2, lam=0.1, gamma=0.5)


def assert_covered(trajectory, expected, asked=1e-3):
    claimed = trajectory.metadata["bath_error"]
    assert 0 < claimed <= asked
    assert np.abs(trajectory.evs - expected).max() <= min(3 * claimed, 2 * asked)


@pytest.mark.parametrize(
    ("hamiltonian", "baths", "end", "terms", "depth"),
    [
        pytest.param(SPIN, [(DRUDE, Z)], 50, 3, 6, id="Drude-Lorentz"),
        pytest.param(Z + X, [(OHMIC, Z)], 4, 7, 3, id="Ohmic"),
        pytest.param(
            0.5 * Z + X, [(WARM, UP.proj()), (WARM, 1 - UP.proj())], 5, 1, 6, id="exciton dimer"
        ),
    ],
)
def test_a_spin_boson_model(hamiltonian, baths, end, terms, depth):
    times = np.linspace(0, end, 21)
    trajectory = simulate(LindbladSystem(hamiltonian, baths=baths), UP, times, PAULIS)
    expected = by_hierarchy(hamiltonian, baths, UP, times, PAULIS, terms=terms, depth=depth)
    assert_covered(trajectory, expected)


def peaked(w):
    return 0.05 * w * np.exp(-w / 2) + 0.3 * w * np.exp(-(((w - 1.5) / 0.05) ** 2))


@pytest.mark.parametrize(
    ("environment", "end", "asked"),
    [
        pytest.param(qutip.DrudeLorentzEnvironment(1, 2, 0.5), 5, 1e-3, id="strong"),
        pytest.param(qutip.DrudeLorentzEnvironment(0, 0.05, 1), 10, 1e-3, id="zero temperature"),
        pytest.param(qutip.DrudeLorentzEnvironment(1, 0.1, 100), 100, 1e-3, id="short memory"),
        pytest.param(qutip.OhmicEnvironment(0.1, 0.05, 2, 0.5), 20, 0.02, id="sub-Ohmic"),
        pytest.param(from_density(peaked, T=0.3), 30, 0.02, id="a narrow peak"),
    ],
)
def test_pure_dephasing_from_the_earliest_time_to_the_last(environment, end, asked):
    times = end * np.union1d(np.linspace(0, 1, 7), np.geomspace(1e-4, 1, 7))
    system = LindbladSystem(None, baths=[(environment, "Z")])
    trajectory = simulate(system, "+", times, "X", synthesis=COARSE if asked > 1e-3 else None)
    assert_covered(trajectory, dephased(environment, times), asked)


def test_a_phase_that_adds_up_over_a_long_run_is_not_lost_in_the_fit():
    """On a projector, the bath shifts a level by λ, and the coherence outlives 160 periods."""
    environment, times = qutip.DrudeLorentzEnvironment(T=0.1, lam=1, gamma=1e3), [500, 1000]
    system = LindbladSystem(None, baths=[(environment, UP.proj())])
    trajectory = simulate(system, "+", times, [X, Y], synthesis=COARSE)
    phases = np.array(times) - 1e-3
    sizes = np.hypot(*trajectory.evs)
    assert sizes.min() > 0.1
    assert_covered(trajectory, sizes * [np.cos(phases), -np.sin(phases)], 0.02)


def test_a_bath_given_by_its_correlation_function():
    environment = qutip.BosonicEnvironment.from_correlation_function(
        ONE_EXPONENT.correlation_function, tMax=30
    )
    times = [0, 1, 9]
    trajectory = simulate(LindbladSystem(SPIN, baths=[(environment, Z)]), UP, times, PAULIS)
    assert_covered(trajectory, by_hierarchy(SPIN, [(ONE_EXPONENT, Z)], UP, times, PAULIS))


@settings(max_examples=5)
@given(seed=st.integers(0, 1000), levels=st.integers(2, 3), end=st.floats(0.01, 8))
def test_any_operators_with_a_sum_of_exponentials(seed, levels, end):
    hamiltonian, first, second, read = (
        qutip.rand_herm(levels, density=1, seed=4 * seed + k).unit("max") for k in range(4)
    )
    baths, jumps = [(ONE_EXPONENT, first), (ONE_EXPONENT, second)], [0.3 * qutip.destroy(levels)]
    state, times = qutip.rand_ket(levels, seed=seed), np.linspace(0, end, 4)
    trajectory = simulate(LindbladSystem(hamiltonian, jumps, baths=baths), state, times, read)
    expected = by_hierarchy(hamiltonian, baths, state, times, [read], jumps=jumps)
    assert_covered(trajectory, expected)


def test_a_drive_from_a_later_start_with_jumps():
    hamiltonian = [SPIN, [X, lambda t: np.cos(3 * t)], [Y, lambda t: 0.5 * (t > 3)]]
    baths, jumps, times = [(WARM, Z)], [0.2 * qutip.sigmam()], np.linspace(1, 5, 30)
    system = LindbladSystem(hamiltonian, jumps, baths=baths)
    trajectory = simulate(system, UP, times, PAULIS, start=1)
    expected = by_hierarchy(hamiltonian, baths, UP, times, PAULIS, terms=2, jumps=jumps)
    assert_covered(trajectory, expected)


def test_a_sweep_of_a_parameter_and_the_time():
    baths, fields, times = [(ONE_EXPONENT, Z)], [0.0, 0.7], [0.0, 1.0, 4.0]
    system = LindbladSystem([SPIN, [X, Parameter("field")]], baths=baths)
    values = [[[field, time] for time in times] for field in fields]
    (result,) = (
        KrausSeriesEstimator().run([(evolving(system, Parameter("t")), "Z", values)]).result()
    )
    expected = [by_hierarchy(SPIN + field * X, baths, UP, times, [Z])[0] for field in fields]
    assert np.abs(result.data.evs - expected).max() <= 3 * result.metadata["bath_error"] <= 3e-3


def test_only_the_levels_that_can_be_reached_enter_the_hierarchy():
    """Six sites have 64 levels, which pass the limit, but one excitation has six."""
    sites = [qutip.expand_operator(qutip.destroy(2), [2] * 6, k) for k in range(6)]
    hopping = sum(a.dag() * b + b.dag() * a for a, b in pairwise(sites))
    numbers = [site.dag() * site for site in sites]
    system = LindbladSystem(hopping, baths=[(ONE_EXPONENT, numbers[1])])
    trajectory = simulate(system, "100000", [0, 2], numbers)

    chain, places = qutip.tunneling(6), [qutip.fock_dm(6, k) for k in range(6)]
    expected = by_hierarchy(chain, [(ONE_EXPONENT, places[1])], qutip.basis(6, 0), [0, 2], places)
    assert_covered(trajectory, expected)
    with pytest.raises(KrausSeriesError, match=r"64 levels .* 32 levels"):
        KrausSeriesEstimator().run([(evolving(system, 2.0), "ZIIIII")]).result()


def test_a_coupling_reaches_levels_that_the_hamiltonian_does_not():
    hamiltonian, coupling = qutip.num(4), qutip.projection(4, 0, 2) + qutip.projection(4, 2, 0)
    baths, state, read = [(ONE_EXPONENT, coupling)], qutip.basis(4, 2), [qutip.fock_dm(4, 0)]
    trajectory = simulate(LindbladSystem(hamiltonian, baths=baths), state, [0, 5], read)
    assert trajectory.evs[0, 1] > 0.01
    assert_covered(trajectory, by_hierarchy(hamiltonian, baths, state, [0, 5], read))


def test_the_units_do_not_matter():
    unit, times = 3e12, np.array([0, 1, 5])
    environment = qutip.DrudeLorentzEnvironment(T=2 * unit, lam=0.1 * unit, gamma=0.5 * unit)
    system = LindbladSystem(unit * SPIN, baths=[(environment, Z)])
    expected = by_hierarchy(SPIN, [(WARM, Z)], UP, times, PAULIS, terms=1, depth=10)
    assert_covered(simulate(system, UP, times / unit, PAULIS, synthesis=COARSE), expected, 0.02)


def test_a_finer_precision_gives_closer_maps():
    system = LindbladSystem(SPIN, baths=[(ONE_EXPONENT, Z)])
    assert simulate(system, UP, [5], Z, precision=1e-4).metadata["bath_error"] <= 5e-5


def test_a_fit_that_does_not_converge_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "BATH_EXPONENTS", 3)
    for end in (3, 500):
        with pytest.raises(KrausSeriesError, match=r"fit of a bath does not converge.* 3 expon"):
            simulate(LindbladSystem(Z + X, baths=[(OHMIC, Z)]), UP, [end], Z)


def test_a_bath_too_strong_for_any_hierarchy_is_refused():
    environment = qutip.DrudeLorentzEnvironment(T=5, lam=100, gamma=0.01)
    with pytest.raises(
        KrausSeriesError, match=r"hierarchy of the baths is too large.*limit of depth 100"
    ):
        simulate(LindbladSystem(SPIN, baths=[(environment, Z)]), UP, [50], Z)
