"""Whole curves, correlations and spectra from a few times, beside QuTiP."""

import resource
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import qutip
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import LindbladSystem, correlation, simulate, spectrum

from .. import textbook
from ..textbook import TAU, modes
from .rehearsal import cpu_timed

USUAL = {"nsteps": 10**7}
TIGHT = USUAL | {"atol": 1e-12, "rtol": 1e-10}


class Calls(NamedTuple):
    """Ours gives values and metadata, and QuTiP's the values for some options of its solver."""

    levels: int
    ours: Any
    theirs: Any
    is_relative: bool = False


def curve(h, c_ops, state, times, e_ops):
    def ours():
        result = simulate(LindbladSystem(h, c_ops), state, times, e_ops or None)
        return result.evs if e_ops else [own.data for own in result.states], result.metadata

    def theirs(options):
        result = qutip.mesolve(h, state, times, c_ops, e_ops=e_ops, options=options)
        return result.expect if e_ops else [own.full() for own in result.states]

    return Calls(h.shape[0], ours, theirs)


def correlated(h, c_ops, state, delays, a, *, b, left=None, waits=(0.0,)):
    def ours():
        result = correlation(LindbladSystem(h, c_ops), state, delays, a, b, left=left, wait=waits)
        return result.evs, result.metadata

    def theirs(options):
        first = qutip.qeye_like(a) if left is None else left
        return qutip.correlation_3op_2t(
            h, state, waits, delays, c_ops, first, a, b, options=options
        )

    return Calls(h.shape[0], ours, theirs)


def spectral(h, c_ops, frequencies, a, b):
    def ours():
        result = spectrum(LindbladSystem(h, c_ops), frequencies, a, b)
        return result.values, result.metadata

    return Calls(h.shape[0], ours, lambda _: qutip.spectrum(h, frequencies, c_ops, a, b), True)


def thermal(a, rate, occupation):
    return [np.sqrt(rate * (1 + occupation)) * a, np.sqrt(rate * occupation) * a.dag()]


def mollow(in_frequency):
    sm = qutip.destroy(2)
    h, c_ops = TAU / 2 * qutip.sigmax(), [np.sqrt(0.5) * sm]
    if in_frequency:
        return spectral(h, c_ops, np.linspace(-10, 10, 500), sm.dag(), sm)
    return correlated(h, c_ops, None, np.linspace(0, 100, 10_000), sm.dag(), b=sm)


def jaynes_cummings(in_frequency):
    a, sm = modes(4, 2)
    h = TAU * (a.dag() * a + sm.dag() * sm + 0.1 * (a.dag() * sm + a * sm.dag()))
    c_ops = [*thermal(a, 0.75, 0.25), 0.5 * sm]
    if in_frequency:
        return spectral(h, c_ops, TAU * np.linspace(0.25, 1.75, 200), a.dag(), a)
    return correlated(h, c_ops, None, np.linspace(0, 100, 5000), a.dag(), b=a)


def damped_coherence():
    a, delays = qutip.destroy(11), np.linspace(0, 1000, 20_000)
    return correlated(5 * a.dag() * a, [a], qutip.coherent(11, 2), delays, a.dag(), b=a)


def thermal_coherence(state):
    a, delays = qutip.destroy(20), np.linspace(0, 10, 200)
    h, c_ops = TAU * a.dag() * a, thermal(a, 0.75, 2)
    return correlated(h, c_ops, state(20, 2), delays, a.dag(), b=a)


def thermal_light():
    a, delays = qutip.destroy(25), np.linspace(0, 25, 200)
    h, c_ops, state = TAU * a.dag() * a, thermal(a, 0.25, 2), qutip.thermal_dm(25, 2)
    return correlated(h, c_ops, state, delays, a.dag() * a, b=a, left=a.dag())


def antibunching():
    h, c_ops, _, delays, (number, a) = textbook.driven_cavity(15, 1000)
    return correlated(h, c_ops, None, delays, number, b=a, left=a.dag())


def cascaded_light():
    """A thermal cavity drives one atom, and both drive a second one, whose light is counted."""
    a, first, second = modes(10, 2, 2)
    coupling = a.dag() * first + (a + first).dag() * second
    h, c_ops = 0.5j * (coupling - coupling.dag()), [a + first + second, *thermal(a, 1, 0.5)]
    delays, number = np.linspace(0, 8, 200), second.dag() * second
    return correlated(h, c_ops, None, delays, number, b=second, left=second.dag())


def two_times():
    a, times = qutip.destroy(10), np.linspace(0, 10, 200)
    x, state = a + a.dag(), qutip.coherent_dm(10, 2.5)
    return correlated(a.dag() * a, [0.5 * a], state, times, x, b=x, waits=times)


def rabi():
    a, sm = modes(10, 2)
    h = TAU * (a.dag() * a + sm.dag() * sm + (a + a.dag()) * (sm + sm.dag()))
    state, times = textbook.fock([10, 2], [1, 0]), np.linspace(0, 20, 1000)
    return curve(h, [0.5 * a], state, times, [a.dag() * a, sm.dag() * sm])


def double_well():
    x, p, a = qutip.position(32), qutip.momentum(32), qutip.destroy(32)
    h = p**2 / 2 + 0.05 * x**4 - 0.5 * x**2 + 0.05 * x
    state, times = qutip.coherent(32, 1.6), np.linspace(0, 30, 60)
    return curve(h, thermal(a, 0.1, 0.5), state, times, [x, x**2])


def kerr_states():
    return curve(*textbook.driven_kerr(32, 200)[:-1], [])


def optomechanics():
    h, c_ops, state, _, e_ops = textbook.optomechanics(2)

    def ours():
        result = simulate(LindbladSystem(h, c_ops), state, np.inf, e_ops)
        return result.evs[:, 0], result.metadata

    return Calls(48, ours, lambda _: qutip.expect(e_ops, qutip.steadystate(h, c_ops)))


PROBLEMS = {
    "Mollow triplet": (mollow, False),
    "its spectrum": (mollow, True),
    "thermal Jaynes-Cummings": (jaynes_cummings, False),
    "its spectrum, too": (jaynes_cummings, True),
    "g1, damped cavity": (damped_coherence,),
    "g1, thermal cavity": (thermal_coherence, qutip.coherent_dm),
    "the same, thermal state": (thermal_coherence, qutip.thermal_dm),
    "g2, thermal light": (thermal_light,),
    "g2, driven cavity and atom": (antibunching,),
    "g2, cascaded atoms": (cascaded_light,),
    "two-time map, oscillator": (two_times,),
    "ultrastrong Rabi model": (rabi,),
    "double well, thermal bath": (double_well,),
    "driven Kerr, states": (kerr_states,),
    "optomechanics, steady": (optomechanics,),
}


def one_problem(name):
    make, *arguments = PROBLEMS[name]
    calls = make(*arguments)
    (values, metadata), seconds = cpu_timed(calls.ours)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10
    expected = np.array(calls.theirs(TIGHT))
    unit = np.abs(expected).max() if calls.is_relative else 1
    return {
        "problem": name,
        "levels": calls.levels,
        "run": metadata["times_run"],
        "seconds": seconds,
        "QuTiP": cpu_timed(calls.theirs, USUAL)[1],
        "error": f"{np.abs(values - expected).max() / unit:.0e}",
        "MB": memory,
    }


def problems():
    """Curves, correlations and spectra on the default Estimator, each in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        yield from pool.map(one_problem, PROBLEMS)


def shots():
    """A driven, damped qubit at 300 times on a Sampler, at precision 0.02."""
    sm, state, times = qutip.destroy(2), qutip.basis(2, 0), np.linspace(0, 20, 300)
    drives = {
        "constant": qutip.sigmax(),
        "cosine": [qutip.sigmaz() / 2, [qutip.sigmax(), lambda t: 0.5 * np.cos(t)]],
    }
    for name, h in drives.items():
        expected = textbook.solved(h, [0.4 * sm], state, times, [qutip.sigmaz()])
        for interpolate in (False, True):
            result = simulate(
                LindbladSystem(h, [0.4 * sm]),
                state,
                times,
                "Z",
                estimator=AerSampler(seed=1),
                precision=0.02,
                interpolate=interpolate,
            )
            yield {
                "drive": name,
                "interpolate": interpolate,
                "run": result.metadata["times_run"],
                "shots": result.metadata["shots"],
                "largest std": result.stds.max(),
                "rms error": np.sqrt(np.mean((result.evs - expected) ** 2)),
            }
