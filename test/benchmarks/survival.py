"""Whether circuits for interacting qubits survive a device: their size there, and their errors."""

import time
import warnings
from functools import cache, partial
from unittest import mock

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeKingston, FakeMiami

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    limits,
    models,
    simulate,
)
from qiskit_kraus_series.device.target.device import DEAD

from ..cases import BEYOND, oscillator, random_lindbladian
from ..spins import random_ising, sites, solved
from . import direct
from .direct import rms
from .scheduled import ScheduledSampler

TIME = 2.0
JUMPS = {"none": {}, "dephasing": {"dephasing": 0.05}, "loss": {"loss": 0.2}}
MOST_DRAWS = 480
"""Each draw of resets is up to ten circuits to simulate. Fewer than the default add scatter."""


def xxz(size, jumps):
    """The system, and the label of its initial state."""
    return models.xxz_chain(size, 0.5, 0.5, **JUMPS[jumps]), ("01" * size)[-size:]


def transverse_ising(size, jumps, bonds=None):
    couplings = 1.0 if bonds is None else dict.fromkeys(bonds, 1.0)
    ising = models.ising_model(size, couplings, **JUMPS[jumps])
    field = 0.9 * SparsePauliOp.sum(sites("X", size))
    return LindbladSystem(ising.hamiltonian + field, ising.jump_operators, ising.rates), "0" * size


def live_lattice(backend, size):
    """The bonds among the qubits nearest to the device's middle, without its dead parts."""
    target = backend.target
    dead_qubits = {qubit for (qubit,), gate in target["sx"].items() if gate.error >= DEAD}
    live = {
        tuple(sorted(pair))
        for pair, gate in target["cz"].items()
        if gate.error < DEAD and dead_qubits.isdisjoint(pair)
    }
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(sorted(live))
    layers = rustworkx.bfs_layers(graph, [backend.num_qubits // 2 + 5])
    nearest = [qubit for layer in layers for qubit in sorted(layer)][:size]
    site_of = {qubit: site for site, qubit in enumerate(sorted(nearest))}
    return [(site_of[a], site_of[b]) for a, b in sorted(live) if a in site_of and b in site_of]


def plan_for(backend, system, label, letter):
    """The plan that reads this Pauli on every qubit at precision 0.05."""
    size = len(label)
    circuit = QuantumCircuit(size)
    for qubit, bit in enumerate(reversed(label)):
        if bit == "1":
            circuit.x(qubit)
    circuit.append(LindbladEvolution(system, TIME), range(size))
    estimator = KrausSeriesEstimator(ScheduledSampler(backend), seed=1)
    return estimator.plan([(circuit, sites(letter, size))], precision=0.05)


def price(backend, system, label):
    """Of the plan for all ⟨Z⟩, with the seconds of CPU that it takes."""
    start = time.process_time()
    plan = plan_for(backend, system, label, "Z")
    seconds = time.process_time() - start
    return {
        "cz a site": plan.two_qubit_gates / len(label),
        "µs": longest(plan, backend),
        "shots": f"{plan.shots:,}",
        "circuits": plan.num_circuits,
        "seconds": seconds,
    }


def longest(plan, backend):
    circuits = [pub.circuit for job in plan.jobs for pub in job]
    return max(circuit.estimate_duration(backend.target, "u") for circuit in circuits)


def routed():
    """Plans for all ⟨Z⟩ at t = 2 and precision 0.05, after routing."""
    for backend in (FakeFez(), FakeKingston(), FakeBoston(), FakeMiami()):
        for name, make in {
            "XXZ, 100": partial(xxz, 100),
            "chain, 100": partial(transverse_ising, 100),
            "lattice, 120": partial(transverse_ising, 120, bonds=live_lattice(backend, 120)),
        }.items():
            for jumps in JUMPS:
                if jumps != "loss" or "reset" in backend.target:
                    cell = {"device": type(backend).__name__, "system": name, "jumps": jumps}
                    yield cell | price(backend, *make(jumps))


def few_sites():
    """Plans for all ⟨Z⟩ of a few lossy XXZ sites on FakeFez, where exact routes compete."""
    backend = FakeFez()
    for size in (3, 4, 5, 6):
        figures = price(backend, *xxz(size, "loss"))
        gates = round(size * figures.pop("cz a site"))
        yield {"sites": size, "cz": gates} | figures


def other_systems():
    """Plans for all ⟨X⟩ on FakeFez, after routing, of systems that have an exact route."""
    backend = FakeFez()
    for name, system in {
        "T1 and T2": models.qubit_relaxation([2.5] * 50, 3.0),
        "Ising": random_ising(100)[0],
        "oscillator": LindbladSystem(*oscillator(3)),
        "thermal Kerr": LindbladSystem(*BEYOND["thermal Kerr"]),
        "Jaynes-Cummings": LindbladSystem(*BEYOND["Jaynes-Cummings"]),
        "random": LindbladSystem(*random_lindbladian(8, 1)),
    }.items():
        plan = plan_for(backend, system, "0" * system.num_qubits, "X")
        yield {
            "system": name,
            "qubits": system.num_qubits,
            "method": plan._record.pub_records[0].metadata["method"],
            "cz": plan.two_qubit_gates,
            "µs": longest(plan, backend),
            "shots": f"{plan.shots:,}",
            "circuits": plan.num_circuits,
        }


CHAINS = {
    "XXZ, loss": (xxz(8, "loss"), partial(direct.lossy_xxz, TIME, rate=0.2)),
    "Ising, dephasing": (
        transverse_ising(8, "dephasing"),
        partial(direct.dephasing_ising, TIME, rate=0.05),
    ),
}


@cache
def truth_of(name):
    (system, label), _ = CHAINS[name]
    return solved(system, label, [TIME], sites("Z", 8))[:, 0]


def run_chain(name, sampler, seed, precision, mitigate):
    (system, label), _ = CHAINS[name]
    estimator = KrausSeriesEstimator(sampler, mitigate=mitigate, seed=seed, progress=False)
    options = {"estimator": estimator, "precision": precision}
    with mock.patch.object(limits, "DRAWS", MOST_DRAWS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only .* draws")
        return simulate(system, label, TIME, sites("Z", 8), **options)


def noisy():
    """All ⟨Z⟩ of 8 sites with "zne" at precision 0.015, beside a direct circuit at equal shots."""
    for name, (_, build_direct) in CHAINS.items():
        truth = truth_of(name)
        for backend in (FakeBoston(), FakeFez()):
            sampler = ScheduledSampler(backend, seed=1, shots_per_trajectory=8)
            run = run_chain(name, sampler, 1, 0.015, "zne")
            shots = run.metadata["shots"]
            sampler = ScheduledSampler(backend, seed=2)
            plain, extrapolated = direct.best_attempts(build_direct, sampler, truth, shots)
            yield {
                "system": name,
                "device": type(backend).__name__,
                "shots": f"{shots:,}",
                "steps": ", ".join(map(str, run.metadata["steps"])),
                "ours": f"{rms(run.evs[:, 0] - truth):.3f}",
                "stds": f"{rms(run.stds):.3f}",
                "direct": f"{plain.error:.3f} ({plain.steps})",
                "extrapolated": f"{extrapolated.error:.3f} ({extrapolated.steps})",
            }


def scatter():
    """Whether ``stds`` match the scatter over 12 seeds, for the two chains of ``noisy_sites``.

    They are planned for FakeBoston at precision 0.1, and run without noise or mitigation.
    """
    backend = FakeBoston()
    for name in CHAINS:
        runs = [
            run_chain(name, ScheduledSampler(backend, seed, loudness=0), seed, 0.1, False)
            for seed in range(12)
        ]
        values = np.array([run.evs[:, 0] for run in runs])
        yield {
            "system": name,
            "scatter": f"{rms(values.std(axis=0, ddof=1)):.3f}",
            "stds": f"{rms([run.stds for run in runs]):.3f}",
            "worst miss of the mean": f"{np.abs(values.mean(axis=0) - truth_of(name)).max():.3f}",
            "step_error": f"{runs[0].metadata['step_error']:.3f}",
        }
