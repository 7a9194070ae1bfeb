"""Spectra, against QuTiP's and against lines that are known in closed form."""

import numpy as np
import pytest
import qutip
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot

from qiskit_kraus_series import (
    KrausSeriesError,
    KrausSeriesEvolution,
    LindbladSystem,
    models,
    spectrum,
)

from .. import textbook
from ..cases import A2, random_lindbladian
from ..oracle import X, Z

FREQUENCIES = np.linspace(-6, 6, 40)
SM = qutip.destroy(2)


def assert_matches_qutip(h, c_ops, a, b, frequencies=FREQUENCIES):
    result = spectrum(LindbladSystem(h, c_ops), frequencies, a, b)
    truth = qutip.spectrum(h, frequencies, c_ops, a, b)
    assert np.abs(result.values - truth).max() < 1e-6 * np.abs(truth).max()
    return result


@settings(max_examples=8)
@given(st.integers(2, 4), st.integers(0, 10**6))
def test_any_two_operators_of_any_system(dim, seed):
    h, jumps, rates = random_lindbladian(dim, seed)
    c_ops = [qutip.Qobj(rate**0.5 * jump) for jump, rate in zip(jumps, rates)]
    a, b = map(qutip.Qobj, np.random.default_rng(seed).normal(size=(2, dim, dim, 2)) @ [1, 1j])
    assert_matches_qutip(qutip.Qobj(h), c_ops, a, b)


@pytest.mark.parametrize("rabi", [4, 0.01])
def test_resonance_fluorescence_and_its_elastic_line(rabi):
    result = assert_matches_qutip(rabi / 2 * qutip.sigmax(), [SM], SM.dag(), SM)
    assert result.metadata["times_run"] == 4
    area = 2 * np.pi * (rabi / (1 + 2 * rabi**2)) ** 2
    assert np.allclose(result.metadata["deltas"], [(0, area, 0)])


def test_an_exceptional_point():
    h = qutip.sigmax() / 8
    result = spectrum(LindbladSystem(h, [SM]), FREQUENCIES, SM.dag(), SM)
    assert np.allclose(result.values, qutip.spectrum(h, FREQUENCIES, [SM], SM.dag(), SM, "solve"))


@pytest.mark.parametrize("unit", [1, 1e9])
def test_vacuum_rabi_splitting_in_any_units(unit):
    a, sm = textbook.modes(3, 2)
    h = 50 * (a.dag() * a + sm.dag() * sm) + 2 * (a.dag() * sm + a * sm.dag())
    c_ops = [unit**0.5 * op for op in (0.5 * a, 0.2 * a.dag(), 0.3 * sm)]
    assert_matches_qutip(unit * h, c_ops, a.dag(), a, unit * (50 + FREQUENCIES))


def test_blocks_that_are_read_together():
    first, second = textbook.modes(2, 2)
    h, both = first + first.dag() + 0.6 * second.dag() * second, first * second
    assert_matches_qutip(h, [first, second, 0.5 * second.dag()], both.dag(), both)


def test_the_state_chooses_among_steady_states():
    # A spectator that only dephases shifts the line of a decaying qubit.
    lowering = np.kron(np.eye(2), A2)
    system = LindbladSystem(np.kron(Z, Z), [lowering, np.kron(Z, np.eye(2))])
    result = spectrum(system, FREQUENCIES, lowering, lowering.T, state="+1")
    lines = [0.5 / (0.25 + (FREQUENCIES - center) ** 2) for center in (-2, 2)]
    assert np.allclose(result.values, sum(lines))
    with pytest.raises(ValueError, match="not unique"):
        spectrum(system, FREQUENCIES, lowering, lowering.T)


@pytest.mark.parametrize("jumps", [[], [np.exp(0.3j) * np.eye(2) / 3]])
def test_what_never_decays_is_a_delta(jumps):
    result = spectrum(LindbladSystem(Z, jumps), FREQUENCIES, X, X, state="0")
    assert np.allclose(result.values, 0)
    assert np.allclose(result.metadata["deltas"], [(0, 0, 0), (2, 2 * np.pi, 0)])


def test_the_picture_and_the_text():
    result = spectrum(LindbladSystem(-Z, [A2]), [-2.0, 0.0], A2, A2.T)
    ax = result.plot(reference=lambda w: 1 / (0.25 + (w + 2) ** 2))
    assert ax.get_xlabel() == "angular frequency"
    assert any(np.array_equal(line.get_ydata(), result.values) for line in ax.lines)
    assert repr(result) == "<Spectrum at 2 frequencies, largest 4 at -2>"
    pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (LindbladSystem([[X, lambda t: np.cos(t)]], [A2]), {}, "depends on time"),
        (LindbladSystem(X, [A2]), {"frequencies": [[1.0]]}, "one number or a list"),
        (LindbladSystem(X, [A2]), {"synthesis": KrausSeriesEvolution(order=2)}, "exact channels"),
        (LindbladSystem(1e11 * X, [A2]), {"state": "0"}, "rounding would hide"),
        (models.xxz_chain(12, 1, 0.5, loss=0.1), {"state": "01" * 6}, "limit for a spectrum"),
    ],
)
def test_refusals(system, options, message):
    z = "Z" * system.num_qubits
    with pytest.raises(KrausSeriesError, match=message):
        spectrum(system, **({"frequencies": 1.0, "a": z, "b": z} | options))
