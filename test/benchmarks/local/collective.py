"""Dicke and chiral decay of six emitters, on FakeBoston with its noise."""

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit.library import SwapGate, UnitaryGate, XXPlusYYGate
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem

from ...device.forecast.devices import evolved
from ...emitters import cascade, emitters
from ...spins import sites, solved
from ..scheduled import ScheduledSampler

SITES, TIME, PRECISION = 6, 0.3, 0.01


def direct_circuit(steps, is_chiral):
    """An ancilla that swaps its way along the line and back, with one reset in each step."""
    circuit = QuantumCircuit(SITES + 1)
    angle = np.sqrt(TIME / steps) * (2 if is_chiral else 1)
    merged = UnitaryGate(SwapGate().to_matrix() @ XXPlusYYGate(angle).to_matrix())
    circuit.x(range(1, SITES + 1))
    for step in range(steps):
        if step:
            circuit.reset(0)
        for place in range(SITES - 1):
            circuit.append(merged, [place, place + 1])
            # Without it, the transpiler would take the swap out and route the circuit anew.
            circuit.barrier(place, place + 1)
        circuit.append(XXPlusYYGate(angle if is_chiral else 2 * angle), [SITES - 1, SITES])
        if is_chiral:
            circuit.reset(SITES - 1)
        for place in reversed(range(SITES - 1)):
            if is_chiral:
                circuit.cx([place, place + 1], [place + 1, place])
            else:
                circuit.append(merged, [place, place + 1])
    circuit.add_register(ClassicalRegister(SITES, "sites"))
    circuit.measure(range(1, SITES + 1), range(SITES))
    return circuit


def rows():
    """The worst error of ⟨Z⟩, from all 1. The direct circuit has the steps that err least."""
    backend, lowering = FakeBoston(), emitters(np.ones(SITES))
    sampler = ScheduledSampler(backend, seed=1, shots_per_trajectory=8)
    for name, hamiltonian in (("Dicke", None), ("chiral", cascade(lowering))):
        system = LindbladSystem(hamiltonian, [sum(lowering)])
        truth = solved(system, "1" * SITES, [TIME], sites("Z", SITES))[:, 0]
        pub = evolved(system, "1" * SITES), sites("Z", SITES), [TIME]
        job = KrausSeriesEstimator(sampler, seed=1, progress=False).run([pub], precision=PRECISION)
        attempts = []
        for steps in (4, 6, 9):
            circuit = direct_circuit(steps, hamiltonian is not None)
            circuit = transpile(circuit, backend, optimization_level=2, seed_transpiler=1)
            (result,) = sampler.run([circuit], shots=round(PRECISION**-2)).result()
            values = 1 - 2 * result.data.sites.to_bool_array(order="little").mean(axis=0)
            attempts.append((float(np.abs(values - truth).max()), circuit.count_ops()["cz"]))
        yield {
            "system": f"{name} decay of 6",
            "gates": job.plan.two_qubit_gates,
            "error": float(np.abs(job.result()[0].data.evs - truth).max()),
            "direct gates": min(attempts)[1],
            "direct error": min(attempts)[0],
        }
