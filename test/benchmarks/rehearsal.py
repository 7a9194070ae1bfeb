"""Many stepped sites on the default Estimator, in seconds of CPU time."""

import time
from functools import partial
from itertools import combinations

import numpy as np
from qiskit.transpiler import CouplingMap
from qiskit_aer.primitives import SamplerV2 as AerSampler

from qiskit_kraus_series import KrausSeriesError, models, simulate

from ..circuits import pauli
from ..spins import free_fermions, sites, solved, square, transverse_on

MPS = {"backend_options": {"method": "matrix_product_state", "max_memory_mb": -1}}


def cpu_timed(call, *arguments, **options):
    start = time.process_time()
    return call(*arguments, **options), time.process_time() - start


def xxz(size, fields=0.0, **rates):
    return models.xxz_chain(size, 0.5, 0.5, fields, **rates), "01" * (size // 2)


def ising(pairs, **rates):
    system = transverse_on(pairs, **rates)
    return system, "0" * system.num_qubits


def chains():
    """⟨Z⟩ at t = 2 of the middle site, or of all."""
    disorder, line = np.random.default_rng(1).uniform(-1, 1, 100), square(1, 100)
    for name, (system, state), reads_all in [
        ("XXZ, loss", xxz(100, loss=0.2), False),
        ("XXZ, dephasing", xxz(100, dephasing=0.1), False),
        ("XXZ, loss", xxz(1000, loss=0.2), False),
        ("transverse Ising, loss", ising(line, loss=0.25), False),
        ("transverse Ising, dephasing", ising(line, dephasing=0.1), False),
        ("XXZ, loss", xxz(100, loss=0.2), True),
        ("XXZ, dephasing", xxz(100, dephasing=0.1), True),
        ("XXZ, loss, random fields", xxz(100, disorder, loss=0.2), True),
        ("transverse Ising, loss", ising(line, loss=0.25), True),
        ("transverse Ising, dephasing", ising(line, dephasing=0.1), True),
    ]:
        size = len(state)
        observables = sites("Z", size) if reads_all else [pauli("Z", [size // 2], size)]
        result, seconds = cpu_timed(simulate, system, state, 2.0, observables)
        yield {
            "chain": name,
            "sites": size,
            "read": len(observables),
            "seconds": seconds,
            "simulation_error": f"{result.metadata['simulation_error']:.0e}",
            "step_error": f"{result.metadata['step_error']:.0e}",
        }


def six_spins():
    """Every ⟨Z⟩ at 200 times up to 5, against QuTiP."""
    times, observables = np.linspace(0.025, 5, 200), sites("Z", 6)
    for name, pairs in [("chain", square(1, 6)), ("all pairs", list(combinations(range(6), 2)))]:
        system, state = ising(pairs, loss=0.25)
        result, seconds = cpu_timed(simulate, system, state, times, observables)
        error = np.abs(result.evs - solved(system, state, times, observables)).max()
        yield {
            "couplings": name,
            "steps": max(result.metadata["steps"]),
            "seconds": seconds,
            "error": f"{error:.0e}",
        }


def reach():
    """One ⟨Z⟩ in the middle, at later and later times."""
    heavy_hex = list(CouplingMap.from_heavy_hex(7, bidirectional=False).get_edges())
    for name, (system, state), site, times in [
        ("XXZ chain", xxz(100, loss=0.2), 50, (3, 4)),
        ("transverse Ising chain", ising(square(1, 100), loss=0.25), 50, (4,)),
        ("transverse Ising, heavy hexagons", ising(heavy_hex, loss=0.25), 24, (1, 2)),
        ("transverse Ising, 10 by 10", ising(square(10, 10), loss=0.25), 55, (1, 2)),
    ]:
        for duration in times:
            start = time.process_time()
            try:
                result = simulate(system, state, duration, pauli("Z", [site], len(state)))
                error = f"{result.metadata['simulation_error']:.0e}"
            except KrausSeriesError:
                error = "refused"
            seconds = time.process_time() - start
            yield {"system": name, "t": duration, "seconds": seconds, "simulation_error": error}


def by_yaqs(label, time, trajectories):
    from mqt import yaqs  # Only this section needs it.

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
    """Every ⟨Z⟩ of an XX chain of 30 sites, with gain and loss at its ends, against free fermions.

    mqt.yaqs simulates quantum trajectories of matrix product states, so its error falls as the root
    of their number. Aer's Sampler runs our circuits as a matrix product state, at precision 0.05.
    """
    label = "01" * 15

    def by_circuits(duration, **options):
        system, _ = free_fermions(label, 0.01)
        return simulate(system, label, duration, sites("Z", 30), **options).evs[:, 0]

    on_aer = {"estimator": AerSampler(seed=1, options=MPS), "precision": 0.05}
    by_yaqs("0101", 0.1, 1)  # It compiles on its first run.
    for duration, name, run in [
        (0.3, "default Estimator", by_circuits),
        (0.3, "mqt.yaqs, 20 trajectories", partial(by_yaqs, label, trajectories=20)),
        (1.0, "default Estimator", by_circuits),
        (1.0, "mqt.yaqs, 5 trajectories", partial(by_yaqs, label, trajectories=5)),
        (0.3, "Aer's Sampler", partial(by_circuits, **on_aer)),
    ]:
        values, seconds = cpu_timed(run, duration)
        error = np.sqrt(np.mean((values - free_fermions(label, duration)[1]) ** 2))
        yield {"t": duration, "by": name, "rms error": f"{error:.1e}", "seconds": seconds}
