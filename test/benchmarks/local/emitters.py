"""Emitters with hopping and collective decay of neighbors, on FakeBoston with its noise."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit.library import XXPlusYYGate
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem

from ...circuits import pauli
from ...device.forecast.devices import evolved
from ...spins import sites, solved
from ..scheduled import ScheduledSampler

SITES, TIME, PRECISION = 6, 1.0, 0.004


def emitters():
    """Hopping ½ and the jumps (σ⁻ᵢ + σ⁻ᵢ₊₁)/√2."""
    lower = [(x + 1j * y) / 2 for x, y in zip(sites("X", SITES), sites("Y", SITES))]
    bonds = [[n, n + 1] for n in range(SITES - 1)]
    hopping = sum(pauli(pair, bond, SITES) for bond in bonds for pair in ("XX", "YY")) / 4
    return LindbladSystem(hopping, [(lower[a] + lower[b]) / np.sqrt(2) for a, b in bonds])


def direct_circuit(steps):
    """Strang steps on the line site, ancilla, site, with one collision for each jump."""
    circuit, used = QuantumCircuit(2 * SITES - 1), set()

    def apply_layer(first, duration):
        for left in range(2 * first, 2 * SITES - 2, 4):
            ancilla, right = left + 1, left + 2
            if ancilla in used:
                circuit.reset(ancilla)
            used.add(ancilla)
            # With the ancilla in 0, two cx move the site next to its partner.
            circuit.cx([left, ancilla], [ancilla, left])
            circuit.append(XXPlusYYGate(duration), [ancilla, right])
            circuit.swap(left, ancilla)
            for site, share in ((left, 0.5), (right, 1), (left, 0.5)):
                circuit.append(XXPlusYYGate(share * np.sqrt(2 * duration)), [site, ancilla])

    circuit.x(range(0, 2 * SITES, 2))
    for step in range(steps + 1):
        apply_layer(1, TIME / steps / (2 if step in (0, steps) else 1))
        if step < steps:
            apply_layer(0, TIME / steps)
    circuit.add_register(ClassicalRegister(SITES, "sites"))
    circuit.measure(range(0, 2 * SITES, 2), range(SITES))
    return circuit


def rows():
    """The worst error of ⟨Z⟩, from all 1. The direct circuit has the steps that err least."""
    backend, system = FakeBoston(), emitters()
    truth = solved(system, "1" * SITES, [TIME], sites("Z", SITES))[:, 0]
    sampler = ScheduledSampler(backend, seed=1, shots_per_trajectory=8)
    pub = evolved(system, "1" * SITES), sites("Z", SITES), [TIME]
    job = KrausSeriesEstimator(sampler, seed=1, progress=False).run([pub], precision=PRECISION)
    attempts = []
    for steps in (2, 3, 4):
        circuit = transpile(direct_circuit(steps), backend, optimization_level=2, seed_transpiler=1)
        (result,) = sampler.run([circuit], shots=round(PRECISION**-2)).result()
        values = 1 - 2 * result.data.sites.to_bool_array(order="little").mean(axis=0)
        attempts.append((float(np.abs(values - truth).max()), circuit.count_ops()["cz"]))
    yield {
        "system": "6 emitters",
        "gates": job.plan.two_qubit_gates,
        "error": float(np.abs(job.result()[0].data.evs - truth).max()),
        "direct gates": min(attempts)[1],
        "direct error": min(attempts)[0],
    }
