"""Direct circuits for a chain of 8 sites, written without this package, as a baseline.

First-order Trotter steps, in which every site meets an ancilla that is then reset. A heavy-hex
lattice has room for an ancilla beside the ends and beside every second site, so each of the other
sites borrows its neighbor's.
"""

from typing import NamedTuple

import numpy as np
import rustworkx
from qiskit import ClassicalRegister, QuantumCircuit, transpile

from .scheduled import microseconds

SITES = 8
ANCILLA_OF = {0: 8, 1: 9, 3: 10, 5: 11, 7: 12}
LENDING_BONDS = [(1, 2), (3, 4), (5, 6)]
OTHER_BONDS = [(0, 1), (2, 3), (4, 5), (6, 7)]
WIDTH = SITES + len(ANCILLA_OF)
STEPS = (3, 4, 5, 6, 7, 9, 12)


class Attempt(NamedTuple):
    """One run, with the rms error of all ⟨Z⟩."""

    error: float
    steps: int
    gates: int
    microseconds: float


def lossy_xxz(time, steps, rate):
    """½Σ(XX + YY + ½ZZ) from 1 on the even sites. A borrower swaps into its neighbor's place."""
    circuit, dt = QuantumCircuit(WIDTH), time / steps
    turn = np.arcsin(np.sqrt(-np.expm1(-rate * dt)))

    def couple(bond):
        circuit.rxx(dt, *bond)
        circuit.ryy(dt, *bond)
        circuit.rzz(dt / 2, *bond)

    def lose(site):
        ancilla = ANCILLA_OF[site]
        circuit.reset(ancilla)
        circuit.ry(turn, ancilla)
        circuit.cz(site, ancilla)
        circuit.ry(-turn, ancilla)
        circuit.cx(ancilla, site)

    circuit.x(range(0, SITES, 2))
    for _ in range(steps):
        for bond in OTHER_BONDS:
            couple(bond)
        for site in ANCILLA_OF:
            lose(site)
        for lender, borrower in LENDING_BONDS:
            # This swap is free: with the coupling, it is still one gate on two qubits.
            couple((lender, borrower))
            circuit.swap(lender, borrower)
            lose(lender)
            circuit.swap(lender, borrower)
    return circuit


def dephasing_ising(time, steps, rate):
    """ΣZZ + 0.9ΣX from all 0. A borrower's Z is the bond's parity times its neighbor's Z."""
    circuit, dt = QuantumCircuit(WIDTH), time / steps
    turn = np.arccos(np.exp(-2 * rate * dt))

    def dephase(site):
        ancilla = ANCILLA_OF[site]
        circuit.reset(ancilla)
        circuit.ry(turn, ancilla)
        circuit.cz(site, ancilla)

    # The rest of the first step does nothing to the initial state.
    circuit.rx(1.8 * dt, range(SITES))
    for _ in range(steps - 1):
        for bond in OTHER_BONDS:
            circuit.rzz(2 * dt, *bond)
        for site in ANCILLA_OF:
            dephase(site)
        for lender, borrower in LENDING_BONDS:
            dephase(lender)
            circuit.cx(borrower, lender)
            circuit.rz(2 * dt, lender)
            circuit.cz(lender, ANCILLA_OF[lender])
            circuit.cx(borrower, lender)
        circuit.rx(1.8 * dt, range(SITES))
    return circuit


def best_layout(circuit, target):
    """Of all the ways to lay the circuit without routing, that with the least summed error."""
    errors = {pair: properties.error for pair, properties in target["cz"].items()}
    lattice = target.build_coupling_map().graph.to_undirected(multigraph=False)
    comb = rustworkx.PyGraph()
    comb.extend_from_edge_list([*LENDING_BONDS, *OTHER_BONDS, *ANCILLA_OF.items()])
    mappings = rustworkx.vf2_mapping(lattice, comb, subgraph=True, induced=False, id_order=False)
    layouts = [sorted(mapping, key=mapping.__getitem__) for mapping in mappings]

    sample = lowered(circuit, target, layouts[0])
    seconds = 1e-6 * microseconds(sample, target)
    pairs, resets = [], []
    for item in sample.data:
        if item.name in ("cz", "reset"):
            qubits = [layouts[0].index(sample.find_bit(qubit).index) for qubit in item.qubits]
            (pairs if item.name == "cz" else resets).append(qubits)
    lifetimes = target.qubit_properties

    def summed_error(layout):
        total = sum(errors[layout[a], layout[b]] for a, b in pairs)
        total += sum(target["measure"][(layout[qubit],)].error for (qubit,) in resets)
        for qubit in layout[:SITES]:
            t1, t2 = lifetimes[qubit].t1 or 1e-6, lifetimes[qubit].t2 or 1e-6
            total += seconds * (1 / t1 + 2 / t2) / 6
        return total

    return min(layouts, key=summed_error)


def lowered(circuit, target, layout):
    """The circuit in the device's gates, with its sites measured and its fastest reset."""
    measured = circuit.copy()
    measured.add_register(ClassicalRegister(SITES, "sites"))
    measured.barrier(range(SITES))
    measured.measure(range(SITES), range(SITES))
    options = {"initial_layout": layout, "routing_method": "none", "seed_transpiler": 1}
    translated = transpile(measured, target=target, optimization_level=2, **options)
    result, used = translated.copy_empty_like(), set()
    for item in translated.data:
        if item.name == "reset" and item.qubits[0] not in used:
            continue
        if item.name == "reset" and "reset_2" in target:
            item = item.replace(operation=target.operation_from_name("reset_2"))
        used.update(item.qubits)
        result.append(item)
    return result


def tripled(circuit):
    result = circuit.copy_empty_like()
    for item in circuit.data:
        for _ in range(3 if item.name == "cz" else 1):
            result.append(item)
    return result


def best_attempts(build, sampler, truth, shots):
    """The best with readout corrected, and the best if each ``cz`` is tripled to extrapolate too.

    ``build`` gives the circuit for a number of steps. The true readout errors are used, and the
    steps are picked after seeing the answer.
    """
    target = sampler.backend.target
    layout = best_layout(build(5), target)
    misread = np.array([target["measure"][(qubit,)].error for qubit in layout[:SITES]])

    def z_bits(circuit, count):
        (result,) = sampler.run([circuit], shots=count).result()
        return (1 - 2 * result.data.sites.to_bool_array(order="little")) / (1 - 2 * misread)

    plain, extrapolated = [], []
    for steps in STEPS:
        circuit = lowered(build(steps), target, layout)
        once = z_bits(circuit, shots)
        thrice = z_bits(tripled(circuit), shots // 4)
        line = 1.5 * once[shots // 4 :].mean(axis=0) - 0.5 * thrice.mean(axis=0)
        cost = (steps, circuit.count_ops()["cz"], microseconds(circuit, target))
        plain.append(Attempt(rms(once.mean(axis=0) - truth), *cost))
        extrapolated.append(Attempt(rms(line - truth), *cost))
    return min(plain), min(extrapolated)


def rms(misses):
    return float(np.sqrt(np.mean(np.square(misses))))
