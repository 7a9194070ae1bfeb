"""Pumping a cluster state on a noisy device, beside a direct circuit."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_kraus_series import simulate

from ...pumps import cluster
from ..scheduled import ScheduledSampler

SITES, TIME, SHOTS = 6, 2.0, 40_000


def direct_circuit(parity):
    """Damp each qubit toward +, apply a cz to each bond, and read every second stabilizer."""
    circuit, sites = QuantumCircuit(2 * SITES, SITES), range(SITES)
    turn = np.arcsin(np.sqrt(-np.expm1(-TIME)))
    bonds = [(q, q + 1) for first in (0, 1) for q in range(first, SITES - 1, 2)]
    for site in sites:
        ancilla = SITES + site
        circuit.ry(turn, ancilla)
        circuit.cx(ancilla, site)
        circuit.ry(-turn, ancilla)
        circuit.cz(ancilla, site)
    for bond in bonds:
        circuit.cz(*bond)
    circuit.h(sites[parity::2])
    circuit.measure(sites, sites)
    return circuit


def direct_run(backend):
    """The two-qubit gates, and the value of each stabilizer."""
    values, gates = np.zeros(SITES), 0
    for parity in (0, 1):
        trials = [transpile(direct_circuit(parity), backend, seed_transpiler=n) for n in range(10)]
        circuit = min(trials, key=lambda trial: trial.count_ops()["cz"])
        gates = max(gates, circuit.count_ops()["cz"])
        result = ScheduledSampler(backend).run([circuit], shots=SHOTS).result()[0]
        signs = 1 - 2 * result.data.c.to_bool_array(order="little").astype(int)
        for site in range(parity, SITES, 2):
            values[site] = signs[:, max(site - 1, 0) : site + 2].prod(axis=1).mean()
    return gates, values


def rows():
    backend, truth = FakeBoston(), 1 - np.exp(-TIME)
    system, stabilizers = cluster(SITES)
    arguments = system, "0" * SITES, TIME, stabilizers
    options = {"estimator": ScheduledSampler(backend), "precision": SHOTS**-0.5}
    gates, values = direct_run(backend)
    yield {
        "system": f"Pumping a cluster state of {SITES}",
        "gates": simulate(*arguments, **options, dry_run=True).two_qubit_gates,
        "error": float(np.abs(simulate(*arguments, **options).evs - truth).max()),
        "direct gates": gates,
        "direct error": float(np.abs(values - truth).max()),
    }
