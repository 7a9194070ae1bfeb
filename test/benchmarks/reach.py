"""Textbook problems, drives and many independent qubits, beside QuTiP."""

import resource
import tracemalloc
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

import numpy as np
import qutip
from qiskit.primitives import BaseEstimatorV2
from qiskit.quantum_info import random_hermitian
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesError, LindbladSystem, models, simulate

from .. import textbook
from ..cases import N8, OSCILLATOR
from ..circuits import UNIFORM, pauli
from .measures import timed

PROBLEMS = {
    "Jaynes-Cummings, one excitation": (textbook.jaynes_cummings, 20, 1000),
    "the same, coherent state": (textbook.jaynes_cummings, 30, 200, 6**0.5),
    "the same, thermal cavity": (textbook.jaynes_cummings, 12, 100, 0, 0.75),
    "driven cavity and atom": (textbook.driven_cavity, 16, 50),
    "driven Kerr": (textbook.driven_kerr, 20, 100),
    "thermal Kerr": (textbook.thermal_kerr, 40, 50),
    "two-photon pump and loss": (textbook.two_photon, 20, 100),
    "two transmons": (textbook.transmons, 200),
    "Bose-Hubbard": (textbook.bose_hubbard, 100),
    "Heisenberg chain": (textbook.heisenberg, 5, 200),
    "driven qubit": (textbook.driven_qubit, 10_000),
    "one-atom laser": (textbook.laser, 50, 50),
    "optomechanics": (textbook.optomechanics, 20),
}


class Counter(BaseEstimatorV2):
    """Notes the two-qubit gates of what it is sent, and runs nothing."""

    gates = "n/a"

    def run(self, pubs):
        self.gates = max(pub.circuit.num_nonlocal_gates() for pub in pubs)
        raise RuntimeError("only counting")


def one_problem(name):
    make, *arguments = PROBLEMS[name]
    h, c_ops, state, times, e_ops = problem = make(*arguments)
    result, seconds = timed(lambda: simulate(LindbladSystem(h, c_ops), state, times, e_ops))
    memory, counter = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10, Counter()
    with suppress(KrausSeriesError), warnings.catch_warnings(action="ignore"):
        simulate(LindbladSystem(h, c_ops), state, times[1], e_ops, estimator=counter, precision=0.3)
    return {
        "problem": name,
        "levels": h.shape[0],
        "times": len(times),
        "seconds": seconds,
        "QuTiP": timed(
            qutip.mesolve, h, state, times, c_ops, e_ops=e_ops, options={"nsteps": 10**6}
        )[1],
        "error": f"{np.abs(result.evs - textbook.solved(*problem)).max():.0e}",
        "circuits": result.metadata["num_circuits"],
        "2q gates": counter.gates,
        "MB": memory,
    }


def problems():
    """simulate on the default Estimator, each problem in a fresh process."""
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        yield from pool.map(one_problem, PROBLEMS)


def drives():
    """A Kerr oscillator with a cosine drive over 50 times; the seconds are the best of 3.

    "constant" has a constant drive, and "propagator" is QuTiP's. "ratio" is the driven time over
    twice the constant one plus QuTiP's.
    """
    times = np.linspace(0, 10, 50)
    for levels in (2, 4, 8, 16):
        a, state = qutip.destroy(levels), qutip.basis(levels, 0)
        h, drive, c_ops = a.dag() * a + 0.1 * a.dag() ** 2 * a**2, 0.5 * (a + a.dag()), [0.4 * a]
        varying = [h, [drive, lambda t: np.cos(t)]]
        run = partial(simulate, interpolate=False)
        calls = [(run, LindbladSystem(own, c_ops), state, times, a) for own in (varying, h + drive)]
        calls.append((qutip.propagator, qutip.QobjEvo(varying), times, c_ops))
        driven, constant, peer = (min(timed(*call)[1] for _ in range(3)) for call in calls)
        yield {
            "levels": levels,
            "driven": driven,
            "constant": constant,
            "propagator": peer,
            "ratio": driven / (2 * constant + peer),
        }


def independent(size, count, driven=False):
    system = models.qubit_relaxation(np.linspace(1, 2, size))
    if driven:
        terms = [[pauli("X", [q], size), lambda t, q=q: np.cos(q * t / size)] for q in range(size)]
        system = LindbladSystem(terms, system.jump_operators[::2], lambda t: 1 + t)
    simulate(
        system, "1" * size, np.linspace(0.1, 1, count), [pauli("Z", [q], size) for q in range(size)]
    )


def dense_observables(count):
    observables = [random_hermitian(8, seed=seed).data for seed in range(count)]
    simulate(LindbladSystem(*OSCILLATOR), UNIFORM, np.linspace(0, 5, 20), observables)


def on_a_sampler(count):
    simulate(
        LindbladSystem(*OSCILLATOR),
        UNIFORM,
        np.linspace(0, 5, count),
        N8,
        estimator=AerSampler(),
        precision=0.03,
    )


def projector(size):
    simulate(models.qubit_relaxation([1.0] * size), "1" * size, 0.1, "1" * size)


def growth():
    """Whole simulate calls, reading the input included; memory is from a second run."""
    for name, call, sizes in [
        ("qubits, each with its Z", lambda n: independent(n, 3), (100, 1000)),
        ("times, for 100 qubits", lambda n: independent(100, n), (30, 300)),
        ("qubits with their own drives", lambda n: independent(n, 3, True), (10, 100)),
        ("dense observables", dense_observables, (10, 100)),
        ("times on a Sampler", on_a_sampler, (50, 500)),
        ("projected qubits", projector, (6, 10)),
    ]:
        for size in sizes:
            seconds = timed(call, size)[1]
            tracemalloc.start()
            call(size)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield {"number of": name, "n": size, "seconds": seconds, "peak MB": round(peak / 1e6)}
