"""The closed blockade chain on a noisy device, beside a direct circuit."""

from itertools import pairwise

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem, simulate

from ...constrained import BLOCKADE, chain
from ...spins import sites, solved
from ..scheduled import ScheduledSampler

SITES, TIME, SHOTS = 8, 2.4, 10_000


def direct_circuit(steps):
    """Strang steps over the even and the odd sites, with four cz to a site's neighbors."""
    circuit = QuantumCircuit(SITES)
    circuit.x(range(0, SITES, 2))
    edges = np.clip(np.arange(-1, 2 * steps + 2), 0, 2 * steps) * TIME / steps / 2
    for layer, lengths in enumerate(pairwise(np.diff(edges))):
        for site in range(layer % 2, SITES, 2):
            neighbors = [other for other in (site - 1, site + 1) if 0 <= other < SITES]
            for other in 2 * neighbors:
                circuit.rx(sum(lengths) / len(neighbors), site)
                circuit.cz(other, site)
    circuit.measure_all()
    return circuit


def direct_run(backend, steps, truth):
    """The worst error of ⟨Z⟩, and the two-qubit gates."""
    circuit = transpile(direct_circuit(steps), backend, seed_transpiler=1)
    result = ScheduledSampler(backend, seed=1).run([circuit], shots=SHOTS).result()[0]
    values = 1 - 2 * result.data.meas.to_bool_array(order="little").mean(axis=0)
    return float(np.abs(values - truth).max()), circuit.count_ops()["cz"]


def rows():
    backend, system = FakeBoston(), LindbladSystem(chain(SITES, BLOCKADE), [])
    problem = system, "01" * (SITES // 2), [TIME], sites("Z", SITES)
    truth = solved(*problem)[:, 0]
    estimator = KrausSeriesEstimator(ScheduledSampler(backend, seed=1), mitigate=False, seed=1)
    options = {"estimator": estimator, "precision": SHOTS**-0.5}
    # The direct circuit's steps are picked after seeing the answer.
    error, gates = min(direct_run(backend, steps, truth) for steps in (3, 4, 5))
    yield {
        "system": f"The blockade chain of {SITES}",
        "gates": simulate(*problem, **options, dry_run=True).two_qubit_gates,
        "error": float(np.abs(simulate(*problem, **options).evs[:, 0] - truth).max()),
        "direct gates": gates,
        "direct error": error,
    }
