"""Sampled coefficients and rates: between their samples, and outside their grids."""

import pickle
import warnings

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qutip import QobjEvo, sigmax, sigmay, sigmaz
from scipy import interpolate

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    KrausSeriesSampler,
    LindbladEvolution,
    LindbladSystem,
    correlation,
    simulate,
)

X, Y, Z, SM = sigmax(), sigmay(), sigmaz(), qutip.destroy(2)
STATE = (qutip.basis(2, 0) + 2 * qutip.basis(2, 1)).unit()
GRID = np.linspace(0, 2, 7)
STEP = 1.0 * (GRID > 0.9)
LATE = np.linspace(2, 6, 5)


def by_qutip(h, c_ops, times):
    options = {"atol": 1e-12, "rtol": 1e-11, "nsteps": 10**6, "max_step": 0.02}
    return np.array(qutip.mesolve(h, STATE, times, c_ops, e_ops=[X, Z], options=options).expect)


def assert_as_qutip(system, h, c_ops, times, **options):
    found = simulate(system, STATE, times, [X, Z], **options).evs
    np.testing.assert_allclose(found, by_qutip(h, c_ops, np.asarray(times)), atol=3e-7)


def evolving(system, time, **options):
    circuit = QuantumCircuit(1)
    circuit.append(LindbladEvolution(system, time, **options), [0])
    return circuit


JUMPS = {
    "list": (X, [SM, STEP]),
    "no Hamiltonian": (0 * X, [SM, STEP]),
    "Pauli channel": (0 * X, [Z, STEP]),
    "no dip": (X, [SM, 2 + STEP]),
    "steps": (X, QobjEvo([SM, STEP], tlist=GRID, order=0)),
    "lines": (X, QobjEvo([SM, STEP], tlist=GRID, order=1)),
    "clamped": (X, QobjEvo([SM, STEP], tlist=GRID, boundary_conditions="clamped")),
    "with a constant": (X, [0.3 * Z, [SM, STEP]]),
    "complex sum": (X, [[SM, STEP], [Z, np.exp(2j * GRID) / 2]]),
    "two orders": (X, QobjEvo([SM, STEP], tlist=GRID) + QobjEvo([Z, GRID], tlist=GRID, order=1)),
}


@pytest.mark.parametrize("name", JUMPS)
def test_a_sampled_jump_is_interpolated_as_by_qutip(name):
    h, jump = JUMPS[name]
    assert_as_qutip(LindbladSystem(h, [jump]), h, [jump], GRID)


@settings(max_examples=4)
@given(st.integers(2, 6), st.integers(0, 10**6))
def test_random_samples_on_uneven_grids(count, seed):
    rng = np.random.default_rng(seed)
    times = np.cumsum(rng.uniform(0.2, 0.4, count))
    h = [Z, [X, rng.normal(size=count)]]
    c_ops = [[SM, rng.normal(size=count) * np.exp(1j * times)]]
    assert_as_qutip(LindbladSystem(h, c_ops), h, c_ops, times, start=times[0])


def test_a_sampled_jump_with_a_swept_rate():
    jump = QobjEvo([SM, STEP], tlist=GRID)
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arctan(2), 0)
    circuit.compose(evolving(LindbladSystem(X, [jump], Parameter("k")), 2), inplace=True)
    (result,) = KrausSeriesEstimator().run([(circuit, "Z", [[0.25], [1]])]).result()
    expected = [by_qutip(X, [factor * jump], [0, 2])[1, 1] for factor in (0.5, 1)]
    np.testing.assert_allclose(result.data.evs, expected, atol=3e-7)


@pytest.mark.parametrize("rates", [[STEP, 0.25], [list(STEP), lambda t: 0.25]])
def test_sampled_rates(rates):
    assert_as_qutip(LindbladSystem(X, [SM, Z], rates), X, [[SM, STEP], Z / 2], GRID)


def test_one_row_of_rates_is_no_matrix():
    assert_as_qutip(LindbladSystem(X, SM, [GRID]), X, [[SM, np.sqrt(GRID)]], GRID)


@pytest.mark.parametrize("rates", [[1, np.cos], [np.cos, 1], [1, 0.5 - STEP]])
def test_a_dip_excuses_no_negative_rate(rates):
    with pytest.raises(KrausSeriesError, match=r"rates\[.\] must not be negative"):
        simulate(LindbladSystem(X, [[SM, STEP], Z], rates), STATE, GRID, Z)


@pytest.mark.parametrize("samples", [STEP > 0, list(STEP > 0), (STEP > 0).astype(object)])
def test_boolean_samples(samples):
    system = LindbladSystem([Z, [X, samples]], [SM, samples])
    assert_as_qutip(system, [Z, [X, STEP]], [[SM, STEP]], GRID)


def test_pandas_samples():
    frame = pytest.importorskip("pandas").DataFrame({"t": GRID, "f": STEP}, index=range(3, 10))
    system = LindbladSystem([Z, [X, frame.f]], [[SM, frame.f > 0], Z], [1, frame.f])
    assert_as_qutip(system, [Z, [X, STEP]], [[SM, STEP], [Z, STEP]], frame.t)


@pytest.mark.parametrize("name", ["list", "with a constant"])
@pytest.mark.filterwarnings("ignore:Steps leave an error")
def test_steps_leave_out_the_dip_and_say_so(name):
    h, jump = JUMPS[name]
    stepped = KrausSeriesEvolution(method="steps", steps=(2, 4))
    with pytest.warns(UserWarning, match="which steps cannot take"):
        found = simulate(LindbladSystem(h, [jump]), STATE, GRID, [X, Z], synthesis=stepped).evs
    np.testing.assert_allclose(found, by_qutip(h, [jump], GRID), atol=0.15)


@pytest.mark.parametrize("dilation", ["auto", "stinespring"])
@pytest.mark.parametrize(("h", "jump"), [(X, SM), (0 * X, SM), (0 * X, X)])
@pytest.mark.parametrize(("time", "is_positive"), [(0.65, False), (2, True)])
def test_the_sampler_keeps_a_dip_if_it_can(h, jump, time, is_positive, dilation):
    samples = 1.0 * (GRID > 0.9) + 0.1 * (GRID < 0.1)
    jump = QobjEvo([jump, samples], tlist=GRID)
    # The spline is negative from the second sample to the third.
    start = 0 if is_positive else 0.35
    circuit = QuantumCircuit(1)
    circuit.ry(2 * np.arctan(2), 0)
    synthesis = KrausSeriesEvolution(dilation=dilation)
    system = LindbladSystem(h, [jump])
    circuit.compose(evolving(system, time - start, start=start, synthesis=synthesis), inplace=True)
    circuit.measure_all()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        bits = KrausSeriesSampler(seed=1).run([circuit], shots=4000).result()[0].data.meas
    assert any("left out" in str(w.message) for w in caught) != is_positive
    expected = by_qutip(h, [jump] if is_positive else [], [start, time])[1, 1]
    assert 1 - 2 * bits.bitcount().mean() == pytest.approx(expected, abs=0.05)


def test_a_large_system_with_a_charge_leaves_out_the_dip():
    a, sm = qutip.destroy(26) & qutip.qeye(2), qutip.qeye(26) & SM
    h, state = a.dag() * sm + a * sm.dag(), qutip.basis([26, 2], [25, 0])
    times, photons = GRID / 100, a.dag() * a
    system = LindbladSystem(h.full(), [[a.full(), STEP]])
    with pytest.warns(UserWarning, match="system of this size"):
        found = simulate(system, state.full(), times, photons.full()).evs
    expected = qutip.mesolve(h, state, times, [[a, STEP]], e_ops=[photons]).expect
    np.testing.assert_allclose(found, expected, atol=0.02)


def test_a_large_system_leaves_out_the_dip_and_says_so():
    def on(operator, site):
        return qutip.expand_operator(operator, [2] * 6, site)

    times = np.linspace(0, 0.3, 7)
    h = sum(on(X, n) * on(X, n + 1) + on(Y, n) * on(Y, n + 1) for n in range(5))
    c_ops = [[on(SM, 0), 0.2 * STEP]]
    state = qutip.basis([2] * 6, [1, 0, 0, 0, 0, 0])
    with pytest.warns(UserWarning, match="That part is left out"):
        found = simulate(LindbladSystem(h, c_ops), state, times, on(Z, 0)).evs
    expected = qutip.mesolve(h, state, times, c_ops, e_ops=[on(Z, 0)]).expect
    np.testing.assert_allclose(found, expected, atol=1e-3)


@pytest.mark.parametrize(
    "system",
    [
        LindbladSystem([X, LATE]),
        LindbladSystem(X, [SM, LATE]),
        LindbladSystem(X, SM, [LATE]),
        LindbladSystem(QobjEvo([X, LATE], tlist=LATE)),
        LindbladSystem([X, interpolate.CubicSpline(LATE, LATE)]),
        LindbladSystem(interpolate.CubicSpline(LATE, [t * X.full() for t in LATE])),
    ],
)
def test_late_samples_need_a_start(system):
    with pytest.raises(KrausSeriesError, match="start=2"):
        simulate(system, STATE, LATE, Z)


@pytest.mark.parametrize(
    "make",
    [
        interpolate.CubicSpline,
        interpolate.Akima1DInterpolator,
        interpolate.make_interp_spline,
        interpolate.InterpolatedUnivariateSpline,
        interpolate.interp1d,
    ],
)
def test_a_spline_serves_to_its_ends_and_no_further(make):
    times = np.linspace(0.1, 0.3, 5)
    system = LindbladSystem([X, make(times, times)])
    circuit = evolving(system, Parameter("t"), start=0.1)
    (result,) = KrausSeriesEstimator().run([(circuit, "Z", [0.2])]).result()
    assert result.data.evs == pytest.approx(np.cos(0.3**2 - 0.1**2))
    for call in (
        lambda: KrausSeriesEstimator().run([(circuit, "Z", [0.21])]),
        lambda: KrausSeriesSampler().run([(circuit.measure_all(False), [0.21])]),
        lambda: LindbladEvolution(system, 0.2),
        lambda: correlation(system, STATE, [0.2], X, X),
    ):
        with pytest.raises(KrausSeriesError, match=r"sampled from t = 0\.1 to 0\.3"):
            call()


@pytest.mark.parametrize(
    "spline",
    [
        interpolate.CubicSpline([0, 0.5, 1], [1, 2, 1], bc_type="periodic"),
        interpolate.interp1d([0, 1], [1, 2], bounds_error=False, fill_value=2),
    ],
)
def test_a_spline_that_was_told_how_to_go_on(spline):
    h = [X, lambda t: float(spline(t))]
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert_as_qutip(LindbladSystem([X, spline]), h, [], [0, 2])


def test_qutip_holds_its_end_values_and_we_say_so():
    h = [Z, [X, qutip.coefficient(np.cos(LATE), tlist=LATE)]]
    with pytest.warns(UserWarning, match="end values are held") as caught:
        assert_as_qutip(LindbladSystem(h), h, [], [0, 3, 7])
    assert {warning.filename for warning in caught} == {__file__}
    with pytest.warns(UserWarning, match="end values are held"):
        found = simulate(LindbladSystem(h), STATE, 3, Z, start=0).evs[0, 0]
    assert found == pytest.approx(by_qutip(h, [], [0, 3])[1, 1], abs=3e-7)


def test_a_correlation_refuses_samples_without_times():
    with pytest.raises(KrausSeriesError, match="array with no times"):
        correlation(LindbladSystem([X, STEP]), STATE, GRID, X, X)


def test_coefficients_that_qutip_takes_for_equal_stay_apart():
    weak, strong = (qutip.coefficient(a * np.ones(7), tlist=GRID) for a in (1e-9, 3e-9))
    first, second = (LindbladSystem([1e8 * X, f]) for f in (weak, strong))
    assert first != second
    assert LindbladSystem([X, weak * weak.conj()]) != LindbladSystem([X, strong * strong.conj()])
    assert pickle.loads(pickle.dumps(first)) == first
    circuit = evolving(first, 2).compose(evolving(second, 2))
    (result,) = KrausSeriesEstimator().run([(circuit, "Z")]).result()
    assert result.data.evs == pytest.approx(np.cos(1.6))


@pytest.mark.parametrize("times", [np.broadcast_to(1.0, 10**8), range(10**8)])
def test_too_many_times_are_refused_before_they_are_copied(times):
    with pytest.raises(KrausSeriesError, match="of these 100,000,000 times"):
        simulate(LindbladSystem(X), "0", times, Z)
