"""Fake devices, systems on their graphs, and what a plan does on them."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import SamplerV2 as RuntimeSampler
from qiskit_ibm_runtime import fake_provider

from qiskit_kraus_series import (
    KrausSeriesEstimator,
    KrausSeriesEvolution,
    LindbladEvolution,
    LindbladSystem,
)

from ...spins import sites


@cache
def fake(name):
    if not hasattr(fake_provider, f"Fake{name}"):
        pytest.skip(f"This version of Runtime has no Fake{name}.")
    return getattr(fake_provider, f"Fake{name}")()


def chain(size):
    return [(q, q + 1) for q in range(size - 1)]


def ising_on(bonds, time=0.1, steps=1):
    """A circuit of Trotter steps of a transverse Ising model."""
    size = int(np.max(bonds)) + 1
    terms = [("ZZ", list(bond), 1.0) for bond in bonds] + [("X", [q], 0.9) for q in range(size)]
    system = LindbladSystem(SparsePauliOp.from_sparse_list(terms, size), [])
    return evolving(system, time, method="steps", steps=steps)


def evolving(system, time, **synthesis):
    circuit = QuantumCircuit(system.num_qubits)
    circuit.ry(1.0, circuit.qubits)
    evolution = LindbladEvolution(system, time, synthesis=KrausSeriesEvolution(**synthesis))
    circuit.append(evolution, circuit.qubits)
    return circuit


def planned(backend, *circuits, manager=None):
    """The circuits that would be sent."""
    estimator = KrausSeriesEstimator(RuntimeSampler(backend), pass_manager=manager, seed=1)
    pubs = [(circuit, sites("Z", circuit.num_qubits)) for circuit in circuits]
    return [pub.circuit for job in estimator.plan(pubs, precision=0.1).jobs for pub in job]


def qubits_of(circuit, name):
    items = circuit.get_instructions(name)
    return [tuple(circuit.find_bit(qubit).index for qubit in item.qubits) for item in items]


def errors(circuit, backend, name="cz"):
    return np.array([backend.target[name][qubits].error for qubits in qubits_of(circuit, name)])


def has_swaps(circuit):
    return circuit.layout.initial_index_layout(True) != circuit.layout.final_index_layout()
