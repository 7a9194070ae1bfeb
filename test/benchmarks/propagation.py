"""Pauli propagation beside monoprop, on the Trotter circuits of closed chains.

Each library gets the same gates, and makes one pass at the largest threshold that meets the error.
The further passes by which the default Estimator estimates its error are left out.
"""

import os
from functools import partial

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector

from qiskit_kraus_series.run.simulator.actions import read_actions
from qiskit_kraus_series.run.simulator.paulis.network import FusedCircuit
from qiskit_kraus_series.run.simulator.paulis.propagation import PauliPropagator
from qiskit_kraus_series.run.simulator.work import Watch

from ..circuits import pauli
from .rehearsal import cpu_timed

SIZE = 16
"""Few enough sites for a statevector to give the exact values."""
READ = (6, 7, 8)
STEP = 0.1
BONDS = [*range(0, SIZE - 1, 2), *range(1, SIZE - 1, 2)]
THRESHOLDS = 1e-2 / 2.0 ** np.arange(20)


def xxz(steps):
    """H = Σ XX + YY + ZZ/2. Returns the circuit, and the sites that start in 1."""
    circuit = QuantumCircuit(SIZE)
    for site in BONDS * steps:
        circuit.rxx(2 * STEP, site, site + 1)
        circuit.ryy(2 * STEP, site, site + 1)
        circuit.rzz(STEP, site, site + 1)
    return circuit, list(range(0, SIZE, 2))


def tilted_ising(steps):
    """H = Σ ZZ + 0.9 X + 0.8 Z, which is not integrable. All sites start in 0."""
    circuit = QuantumCircuit(SIZE)
    for _ in range(steps):
        circuit.rx(1.8 * STEP, range(SIZE))
        circuit.rz(1.6 * STEP, range(SIZE))
        for site in BONDS:
            circuit.rzz(2 * STEP, site, site + 1)
    return circuit, []


def prepared(circuit, ones):
    whole = QuantumCircuit(SIZE)
    for site in ones:
        whole.x(site)
    return whole.compose(circuit)


def ours(circuit, ones):
    actions, _ = read_actions(prepared(circuit, ones), {})

    def values(threshold):
        propagator = PauliPropagator(
            FusedCircuit(actions, READ).transfers({}), set(), is_quench=True
        )
        return [
            propagator.run(((site, "Z"),), threshold, np.inf, Watch(), discounts=True).value
            for site in READ
        ]

    return values


def by_monoprop(circuit, ones):
    os.environ["monoprop_NUM_THREADS"] = "1"  # noqa: SIM112
    import monoprop  # Only this section needs it.
    from monoprop import qiskit_conversion

    gates = qiskit_conversion.from_qiskit_circuit(circuit, ones)
    observables = [qiskit_conversion.from_qiskit_operator(pauli("Z", [q], SIZE)) for q in READ]

    def values(threshold):
        propagated = partial(
            monoprop.PauliPropagator.from_circuit, cutoff=SIZE, lower_atol=threshold
        )
        return [propagated(gates, observable).expectation_value() for observable in observables]

    return values


def seconds_to_reach(values, exact, error):
    """The time at the first threshold that meets the error, if half of it meets the error too."""
    first = None
    for threshold in THRESHOLDS:
        found, seconds = cpu_timed(values, threshold)
        if np.abs(found - exact).max() > error:
            first = None
        elif first is None:
            first = seconds
        else:
            return first
    return np.nan


def closed_chains():
    """CPU seconds, on one thread, for three middle ⟨Z⟩ of 16 sites at equal true error."""
    for name, model, steps, error in [
        ("XXZ", xxz, 5, 1e-4),
        ("XXZ", xxz, 10, 1e-2),
        ("XXZ", xxz, 8, 1e-3),
        ("tilted Ising", tilted_ising, 10, 1e-4),
        ("tilted Ising", tilted_ising, 20, 1e-2),
    ]:
        circuit, ones = model(steps)
        state = Statevector(prepared(circuit, ones))
        exact = np.array([state.expectation_value(pauli("Z", [q], SIZE)).real for q in READ])
        own, peer = (
            seconds_to_reach(method(circuit, ones), exact, error) for method in (ours, by_monoprop)
        )
        row = {"chain": name, "t": steps * STEP, "error": f"{error:.0e}"}
        yield row | {"ours": own, "monoprop": peer, "speed-up": peer / own}
