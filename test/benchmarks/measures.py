"""How circuits and time are counted."""

import time

import numpy as np
from qiskit import transpile

TIME = 1.3


def uniform(size):
    return np.ones(2**size) / 2 ** (size / 2)


def timed(call, *arguments, **options):
    start = time.perf_counter()
    return call(*arguments, **options), time.perf_counter() - start


def spread(items, count):
    """At most `count` of the items, from the second on, where the dearest terms are."""
    items = list(items)
    return (
        items if len(items) <= count else items[1 :: 2 * (len(items) // (2 * count)) or 1][:count]
    )


def costs(circuits):
    """The worst of the circuits in cz, rz, sx and x, all to all, at optimization level 2."""
    basis = ["cz", "rz", "sx", "x"]
    lowered = [
        transpile(
            c,
            basis_gates=basis,
            optimization_level=2,
            qubits_initially_zero=False,
            seed_transpiler=1,
        )
        for c in circuits
    ]
    return {
        "2q gates": max(circuit.num_nonlocal_gates() for circuit in lowered),
        "depth": max(circuit.depth() for circuit in lowered),
        "qubits": max(circuit.num_qubits for circuit in lowered),
    }


def series_costs(series, most=64):
    return costs([term.circuit for term in spread(series, most)]) | {"circuits": len(series)}
