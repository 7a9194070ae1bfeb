"""A Rydberg chain with all its couplings on FakeBoston with its noise, beside a direct circuit."""

from unittest import mock

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import KrausSeriesEstimator, limits

from ...spins import sites, solved
from ...trotter.test_tails import evolution, rydberg
from ..scheduled import ScheduledSampler

SITES, TIME, PRECISION, DRAWS = 7, 2.0, 0.01, 100
"""Each draw of resets is a noisy simulation of its own, so the chain is short and the draws few."""


def direct_circuit(steps, rng):
    """Strang steps with the nearest neighbors alone, and one draw of resets for the loss."""
    circuit, duration = QuantumCircuit(SITES), TIME / steps
    for _ in range(steps):
        circuit.rx(duration / 2, range(SITES))
        for site in (*range(0, SITES - 1, 2), *range(1, SITES - 1, 2)):
            circuit.cp(-5 * duration, site, site + 1)
        for site in np.flatnonzero(rng.random(SITES) < 0.1 * duration):
            circuit.reset(site)
        circuit.rx(duration / 2, range(SITES))
    circuit.measure_all()
    return circuit


def direct_run(steps, backend, truth):
    """The worst error of ⟨Z⟩, and the two-qubit gates."""
    sampler, rng = ScheduledSampler(backend, seed=1), np.random.default_rng(1)
    draws = [direct_circuit(steps, rng) for _ in range(DRAWS)]
    layout = transpile(draws[0], backend, seed_transpiler=1).layout.final_index_layout()
    draws = transpile(draws, backend, initial_layout=layout, seed_transpiler=1, num_processes=1)
    results = sampler.run(draws, shots=round(PRECISION**-2 / DRAWS)).result()
    bits = np.vstack([own.data.meas.to_bool_array(order="little") for own in results])
    return float(np.abs(1 - 2 * bits.mean(axis=0) - truth).max()), draws[0].count_ops()["cz"]


def rows():
    """The worst error of ⟨Z⟩, from all 0. The direct circuit has the steps that err least."""
    backend, system = FakeBoston(), rydberg(SITES)
    truth = solved(system, "0" * SITES, [TIME], sites("Z", SITES))[:, 0]
    sampler = ScheduledSampler(backend, seed=1)
    estimator = KrausSeriesEstimator(sampler, seed=1, progress=False)
    with mock.patch.object(limits, "DRAWS", DRAWS):
        job = estimator.run([(evolution(system, TIME), sites("Z", SITES))], precision=PRECISION)
        error = float(np.abs(job.result()[0].data.evs - truth).max())
    direct_error, direct_gates = min(direct_run(steps, backend, truth) for steps in (10, 14, 20))
    yield {
        "system": f"{SITES} Rydberg atoms with 5/r⁶",
        "gates": job.plan.two_qubit_gates,
        "error": error,
        "direct gates": direct_gates,
        "direct error": direct_error,
    }
