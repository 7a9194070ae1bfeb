"""Many interacting qubits."""

import tracemalloc

import numpy as np
from mqt import yaqs
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate
from qiskit.quantum_info import SparsePauliOp
from qiskit.transpiler import generate_preset_pass_manager
from qiskit_aer.primitives import SamplerV2 as AerSampler
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    models,
    simulate,
)

from ..spins import free_fermions, random_ising, sites, solved, transverse
from .measures import timed

MPS = {"backend_options": {"method": "matrix_product_state", "max_memory_mb": -1}}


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


def routed():
    """The deepest circuit of those plans on FakeFez, which has 156 qubits."""
    manager = generate_preset_pass_manager(2, FakeFez(), seed_transpiler=1)
    for size in (40, 100):
        for name, pub in chains(size).items():
            plan, seconds = timed(
                KrausSeriesEstimator(AerSampler(), pass_manager=manager, seed=1).plan,
                [pub],
                precision=0.05,
            )
            depth = max(
                p.circuit.depth(lambda i: len(i.qubits) == 2) for job in plan.jobs for p in job
            )
            yield {
                "system": name,
                "sites": size,
                "2q gates per site": plan.two_qubit_gates / size,
                "2q depth": depth,
                "qubits": plan.num_qubits,
                "seconds": seconds,
            }


def by_yaqs(label, time, trajectories):
    size = len(label)
    processes = [{"name": "pauli_z", "sites": [q], "strength": 0.05} for q in range(size)]
    processes += [
        {"name": "raising", "sites": [0], "strength": 0.6},
        {"name": "lowering", "sites": [size - 1], "strength": 0.4},
    ]
    settings = yaqs.AnalogSimParams(
        [yaqs.Observable("z", q) for q in range(size)],
        elapsed_time=time,
        dt=0.05,
        num_traj=trajectories,
        random_seed=1,
        sample_timesteps=False,
    )
    state, h = (
        yaqs.State(size, initial="basis", basis_string=label[::-1]),
        yaqs.Hamiltonian.heisenberg(size, -1, -1, 0),
    )
    result = yaqs.Simulator(parallel=False, show_progress=False).run(
        state, h, settings, yaqs.NoiseModel(processes)
    )
    return np.real([values[-1] for values in result.expectation_values])


def fermions():
    """⟨Z⟩ of 30 sites at t = 0.3 against free fermions, as matrix product states."""
    label, sampler = "01" * 15, AerSampler(seed=1, options=MPS)
    system, truth = free_fermions(label, 0.3)
    ours, seconds = timed(
        simulate, system, label, 0.3, sites("Z", 30), estimator=sampler, precision=0.05
    )
    runs = {
        f"circuits, {ours.metadata['shots']} shots": (ours.evs[:, 0], seconds),
        "mqt.yaqs, 20 trajectories": timed(by_yaqs, label, 0.3, 20),
    }
    for name, (values, seconds) in runs.items():
        yield {
            "by": name,
            "rms error": float(np.sqrt(np.mean((values - truth) ** 2))),
            "seconds": seconds,
        }


def trotter(system, state, time, steps):
    """First-order steps: each Pauli term of H, and then the exact loss onto one ancilla."""
    size = system.num_qubits
    circuit = QuantumCircuit(size + 1)
    circuit.initialize(state, range(size))
    for _ in range(steps):
        for letters, qubits, value in system.hamiltonian.to_sparse_list():
            circuit.append(
                PauliEvolutionGate(SparsePauliOp(letters[::-1]), value.real * time / steps), qubits
            )
        for qubit, rate in enumerate(system.rates):
            turn = np.arcsin(np.sqrt(-np.expm1(-rate * time / steps)))
            circuit.ry(turn, size)
            circuit.cz(qubit, size)
            circuit.ry(-turn, size)
            circuit.cx(size, qubit)
            circuit.reset(size)
    return circuit


def noisy():
    """4 sites at t = 2 under FakeFez's noise, with readout mitigated, at precision 0.03."""
    backend = FakeFez()
    manager = generate_preset_pass_manager(2, backend, seed_transpiler=1)
    estimator = KrausSeriesEstimator(
        AerSampler.from_backend(backend, seed=1), pass_manager=manager, mitigate=True, seed=1
    )
    for name, system, state, letter, method in [
        ("Ising", models.ising_model(4, [0.9, -0.6, 0.7], loss=0.4), "++++", "X", "auto"),
        ("transverse Ising", transverse(4), "0000", "Z", "steps"),
    ]:
        truth, circuit = solved(system, state, [2], sites(letter, 4))[:, 0], QuantumCircuit(4)
        circuit.initialize(state)
        circuit.append(
            LindbladEvolution(system, 2.0, synthesis=KrausSeriesEvolution(method=method)), range(4)
        )
        ours = estimator.run([(circuit, sites(letter, 4))], precision=0.03)
        wider = [op.apply_layout(range(4), 5) for op in sites(letter, 4)]
        pubs = [(trotter(system, state, 2.0, steps), wider) for steps in range(1, 16)]
        alike = min(
            pubs,
            key=lambda pub: abs(estimator.plan([pub]).two_qubit_gates - ours.plan.two_qubit_gates),
        )
        for by, job in (("ours", ours), ("first order", estimator.run([alike], precision=0.03))):
            error = np.sqrt(np.mean((job.result()[0].data.evs - truth) ** 2))
            yield {
                "system": name,
                "by": by,
                "2q gates": job.plan.two_qubit_gates,
                "shots": job.plan.shots,
                "rms error": float(error),
            }
