"""Whether circuits for interacting qubits survive a device: their size there, and their errors."""

import time
from functools import cache, partial

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeFez, FakeKingston, FakeMiami

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    LindbladEvolution,
    LindbladSystem,
    models,
    simulate,
)

from ..spins import sites, solved
from . import expert
from .expert import rms
from .scheduled import ScheduledSampler, microseconds

TIME = 2.0
JUMPS = {"none": {}, "dephasing": {"dephasing": 0.05}, "loss": {"loss": 0.2}}


def xxz(size, jumps):
    """The system, and the label of its initial state."""
    return models.xxz_chain(size, 0.5, 0.5, **JUMPS[jumps]), ("01" * size)[-size:]


def transverse_ising(size, jumps, bonds=None):
    couplings = 1.0 if bonds is None else dict.fromkeys(bonds, 1.0)
    ising = models.ising_model(size, couplings, **JUMPS[jumps])
    field = 0.9 * SparsePauliOp.sum(sites("X", size))
    return LindbladSystem(ising.hamiltonian + field, ising.jump_operators, ising.rates), "0" * size


def live_lattice(backend, size):
    """The bonds among the qubits nearest to the device's middle, without its dead couplers."""
    live = {tuple(sorted(pair)) for pair, gate in backend.target["cz"].items() if gate.error < 0.25}
    graph = rustworkx.PyGraph()
    graph.extend_from_edge_list(sorted(live))
    layers = rustworkx.bfs_layers(graph, [backend.num_qubits // 2 + 5])
    nearest = [qubit for layer in layers for qubit in sorted(layer)][:size]
    site_of = {qubit: site for site, qubit in enumerate(sorted(nearest))}
    return [(site_of[a], site_of[b]) for a, b in sorted(live) if a in site_of and b in site_of]


def price(backend, system, label):
    """The plan for all ⟨Z⟩ at precision 0.05, and the seconds of CPU that it takes."""
    size = len(label)
    circuit = QuantumCircuit(size)
    for qubit, bit in enumerate(reversed(label)):
        if bit == "1":
            circuit.x(qubit)
    circuit.append(LindbladEvolution(system, TIME), range(size))
    estimator = KrausSeriesEstimator(ScheduledSampler(backend), seed=1)
    start = time.process_time()
    plan = estimator.plan([(circuit, sites("Z", size))], precision=0.05)
    seconds = time.process_time() - start
    return {
        "cz a site": plan.two_qubit_gates / size,
        "µs": longest(plan, backend),
        "shots": f"{plan.shots:,}",
        "circuits": plan.num_circuits,
        "seconds": seconds,
    }


def longest(plan, backend):
    return max(microseconds(pub.circuit, backend.target) for job in plan.jobs for pub in job)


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
    """The same for a few XXZ sites with loss on FakeFez, where exact routes compete."""
    backend = FakeFez()
    for size in (3, 4, 5, 6):
        figures = price(backend, *xxz(size, "loss"))
        gates = round(size * figures.pop("cz a site"))
        yield {"sites": size, "cz": gates} | figures


CHAINS = {
    "XXZ, loss": (xxz(8, "loss"), partial(expert.lossy_xxz, TIME, rate=0.2)),
    "Ising, dephasing": (
        transverse_ising(8, "dephasing"),
        partial(expert.dephasing_ising, TIME, rate=0.05),
    ),
}


@cache
def truth_of(name):
    (system, label), _ = CHAINS[name]
    return solved(system, label, [TIME], sites("Z", 8))[:, 0]


def run_chain(name, sampler, seed, precision, mitigate):
    (system, label), _ = CHAINS[name]
    estimator = KrausSeriesEstimator(sampler, mitigate=mitigate, seed=seed, progress=False)
    return simulate(system, label, TIME, sites("Z", 8), estimator=estimator, precision=precision)


def noisy():
    """All ⟨Z⟩ of 8 sites with "zne" at precision 0.015, beside an expert with as many shots."""
    for name, (_, by_hand) in CHAINS.items():
        truth = truth_of(name)
        for backend in (FakeBoston(), FakeFez()):
            sampler = ScheduledSampler(backend, seed=1, shots_per_trajectory=8)
            run = run_chain(name, sampler, 1, 0.015, "zne")
            shots = run.metadata["shots"]
            sampler = ScheduledSampler(backend, seed=2)
            plain, extrapolated = expert.best_attempts(by_hand, sampler, truth, shots)
            yield {
                "system": name,
                "device": type(backend).__name__,
                "shots": f"{shots:,}",
                "ours": f"{rms(run.evs[:, 0] - truth):.3f}",
                "stds": f"{rms(run.stds):.3f}",
                "expert": f"{plain.error:.3f} ({plain.steps})",
                "extrapolated": f"{extrapolated.error:.3f} ({extrapolated.steps})",
            }


def scatter():
    """Those chains planned for FakeBoston but run without noise, at precision 0.1; 12 seeds."""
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
