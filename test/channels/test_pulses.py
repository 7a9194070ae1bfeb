"""Narrow and late pulses, long arrays of samples, and functions in single precision."""

import math

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from qiskit_kraus_series import KrausSeriesEvolution, LindbladSystem, correlation, simulate

from ..cases import A2
from ..circuits import pauli
from ..oracle import X, Y, Z, evolve

pytestmark = pytest.mark.filterwarnings("error:.*was zero wherever")

RUN, WIDTH = 200e-6, 20e-9
SHAPES = {
    "square": lambda at, width: lambda t: (at < t < at + width) / width,
    "array square": lambda at, width: lambda t: np.where(abs(t - at) < width / 2, 1 / width, 0),
    "Gaussian": lambda at, width: (
        lambda t: math.exp(-np.pi * (6 * (t - at) / width) ** 2) * 6 / width
    ),
    "array Gaussian": lambda at, width: (
        lambda t: np.exp(-np.pi * (6 * (t - at) / width) ** 2) * 6 / width
    ),
}
"""Pulses of area 1."""
ROUTES = pytest.mark.parametrize("jump", [X, A2], ids=["quadrature", "integrator"])


def final_z(hamiltonian, jump, times, **options):
    result = simulate(LindbladSystem(hamiltonian, jump, 1e-20), "0", times, "Z", **options)
    return result.evs[0, -1], result.metadata["integration_error"]


@ROUTES
@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=3)
@given(st.floats(0.01, 0.49), st.floats(0.51, 0.99), st.sampled_from([0, 1e3]))
def test_two_narrow_pulses_on_a_background(shape, jump, early, late, background):
    first, second = SHAPES[shape](early * RUN, WIDTH), SHAPES[shape](late * RUN, WIDTH)
    drive = [[X, lambda t: background + first(t) + 0.3 * second(t)]]
    value, _ = final_z(drive, jump, np.linspace(0, RUN, 11))
    assert value == pytest.approx(np.cos(2 * (1.3 + background * RUN)), abs=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_a_narrow_pulse_of_loss(shape):
    pulse = SHAPES[shape](0.6173 * RUN, WIDTH)
    for system, z in [
        (LindbladSystem(None, A2, pulse), 1 - 2 / np.e),
        (LindbladSystem(None, [[X, lambda t: pulse(t) ** 0.5]]), -np.exp(-2)),
    ]:
        assert simulate(system, "1", RUN, "Z").evs[0, 0] == pytest.approx(z, abs=1e-7)


@ROUTES
def test_a_function_that_was_never_seen_to_act_is_reported(jump):
    pulse = SHAPES["square"](0.3712345, 1e-9)
    with pytest.warns(UserWarning, match=r"hamiltonian\[0\] was zero.*every 3.8e-06.*put a time"):
        final_z([[X, pulse]], jump, 1.0)
    value, _ = final_z([[X, pulse]], jump, [0.3712345 + 5e-10, 1.0])
    assert value == pytest.approx(np.cos(2), abs=1e-6)


def test_entries_that_are_always_zero_are_not_reported():
    assert final_z(lambda t: t * X, A2, 1.0)[0] == pytest.approx(np.cos(1), abs=1e-7)


def test_an_idle_wait_before_a_pulse_is_not_reported():
    system = LindbladSystem([[X, lambda t: 1.0 * (2 < t < 3)]], A2, 1e-20)
    assert correlation(system, "0", [3], Z, Z, wait=1).evs[0, 0] == pytest.approx(np.cos(2))


@pytest.mark.filterwarnings("ignore:Steps leave")
def test_steps_do_not_report_the_idle_part_of_a_run():
    bonds = [0.1 * pauli("ZZ", [q, q + 1], 7) for q in range(6)]
    drives = [[pauli("X", [q], 7), lambda t: 0.5 * (t > 0.8)] for q in range(7)]
    system, synthesis = LindbladSystem(bonds + drives), KrausSeriesEvolution(steps=4)
    result = simulate(system, "0" * 7, [0.5, 1], "IIIZIII", synthesis=synthesis)
    hamiltonian = sum(bonds) + 0.5 * sum(op for op, _ in drives)
    ket = (-0.2j * qutip.Qobj(hamiltonian.to_matrix())).expm().full()[:, 0]
    expected = ket.conj() @ pauli("Z", [3], 7).to_matrix() @ ket
    np.testing.assert_allclose(result.evs[0], [1, expected.real], atol=1e-3)


@ROUTES
@pytest.mark.parametrize(
    "function",
    [
        lambda t: np.float32(np.cos(t)),
        lambda t: np.complex64(np.cos(t)),
        lambda t: np.cos(np.float32(t)),
        lambda t: math.cos(np.float32(t)),
        lambda t: float(np.float32(np.cos(t) / 3.3)) * 3.3,
        lambda t: (2 + t) * float(np.float32(np.cos(t) / (2 + t))),
    ],
)
def test_single_precision(function, jump):
    calls = []
    value, estimate = final_z([[X, lambda t: calls.append(t) or function(t)]], jump, 20.0)
    assert abs(value - np.cos(2 * np.sin(20))) < estimate < 1e-3
    assert len(calls) < 30_000


@pytest.mark.parametrize(
    ("form", "jump"), [("QobjEvo", A2), ("steps", X), ("spline", X), ("single", A2)]
)
def test_many_samples_that_hold_one_pulse(form, jump):
    grid = np.linspace(0, 400, 40_001)
    samples = SHAPES["array Gaussian"](123.4, 1.0)(grid)
    if form == "spline":
        drive = [[X, CubicSpline(grid, samples)]]
    elif form == "single":
        drive = [[X, CubicSpline(grid, samples.astype(np.float32))]]
    else:
        order = 0 if form == "steps" else 3
        drive = qutip.QobjEvo([[qutip.sigmax(), samples]], tlist=grid, order=order)
    assert final_z(drive, jump, 400.0)[0] == pytest.approx(np.cos(2), abs=5e-7)


@ROUTES
@pytest.mark.parametrize("start", [0, 1e6 - 3])
@pytest.mark.parametrize("shape", SHAPES)
def test_a_pulse_after_a_long_wait(shape, start, jump):
    value, _ = final_z([[X, SHAPES[shape](1e6, 1.0)]], jump, 1e6 + 5, start=start)
    assert value == pytest.approx(np.cos(2), abs=1e-7)


def test_a_long_wait_under_a_constant_hamiltonian_and_damping():
    system = LindbladSystem([Z + 0.2 * X, [X, SHAPES["square"](1e6, 1.0)]], A2, 1e-6)
    state = np.array([0.6, 0.8])
    result = simulate(system, state, 1e6 + 5, Y)
    for field, time in [(0.2, 1e6), (1.2, 1), (0.2, 4)]:
        state = evolve(Z + field * X, [A2], [1e-6], state, time)
    assert result.evs[0, 0] == pytest.approx(np.trace(Y @ state).real, abs=1e-7)


def test_the_tails_of_a_late_pulse_take_no_steps():
    def run(at):
        drive = [Z, [X, lambda t: np.exp(-((t - at) ** 2))]]
        return simulate(LindbladSystem(drive, A2, 0.1), "0", at + 8, Y).evs[0, 0]

    drive = [qutip.sigmaz(), [qutip.sigmax(), lambda t: np.exp(-(t**2))]]
    options = {"atol": 1e-12, "rtol": 1e-11, "max_step": 0.1, "nsteps": 10**5}
    loss, ground = 0.1**0.5 * qutip.destroy(2), qutip.basis(2, 0)
    state = qutip.mesolve(drive, ground, [-8, 8], [loss], options=options).final_state
    assert run(1e6) == pytest.approx(qutip.expect(qutip.sigmay(), state), abs=1e-7)
