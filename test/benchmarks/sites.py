"""Many interacting qubits."""

import tracemalloc

import numpy as np
from qiskit import QuantumCircuit
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    models,
    simulate,
)

from ..spins import random_ising, sites, solved, transverse
from .measures import timed


def exact():
    """The default Estimator at 6 times up to 3, against the closed formula or QuTiP."""
    times, (ising, coherences) = np.linspace(0.5, 3, 6), random_ising(100)
    lowering = [x + 1j * y for x, y in zip(sites("X", 100), sites("Y", 100))]
    for name, system, state in [
        ("Ising, 100", ising, "+" * 100),
        ("transverse Ising, 8", transverse(8), "0" * 8),
        ("XXZ, 6", models.xxz_chain(6, 1, 0.5, loss=0.2, gain=0.1), "01" * 3),
        ("XXZ, 8", models.xxz_chain(8, 1, 0.5, loss=0.2), "01" * 4),
    ]:
        observables = lowering if system is ising else sites("Z", len(state))
        result, seconds = timed(simulate, system, state, times, observables)
        truth = (
            np.transpose([*map(coherences, times)])
            if system is ising
            else solved(system, state, times, observables)
        )
        yield {
            "system, sites": name,
            "steps": max(result.metadata.get("steps", [0])),
            "seconds": seconds,
            "error": f"{np.abs(result.evs - truth).max():.0e}",
            "step_error": f"{result.metadata['step_error']:.0e}",
        }


def chains(size):
    """PUBs for every ⟨X⟩ of the Ising chain and every ⟨Z⟩ of the XXZ chain, at t = 2."""
    ising, xxz = QuantumCircuit(size), QuantumCircuit(size)
    ising.h(range(size))
    ising.append(LindbladEvolution(random_ising(size)[0], 2.0), range(size))
    xxz.x(range(0, size, 2))
    xxz.append(LindbladEvolution(models.xxz_chain(size, 0.5, 0.5, loss=0.2), 2.0), range(size))
    return {"Ising": (ising, sites("X", size)), "XXZ": (xxz, sites("Z", size))}


def plans():
    """Planning for a Sampler at precision 0.05, before routing; memory is from a second run."""
    for size in (100, 1000):
        for name, pub in chains(size).items():
            plan, seconds = timed(
                KrausSeriesEstimator(AerSampler(), seed=1).plan, [pub], precision=0.05
            )
            tracemalloc.start()
            KrausSeriesEstimator(AerSampler(), seed=1).plan([pub], precision=0.05)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            yield {
                "system": name,
                "sites": size,
                "2q gates per site": plan.two_qubit_gates / size,
                "qubits": plan.num_qubits,
                "shots": plan.shots,
                "seconds": seconds,
                "peak MB": round(peak / 1e6),
            }
