"""Exact circuits for gates whose Qiskit definition only approximates their matrix.

A ``PauliEvolutionGate``, for one, means exp(-iHt) but is defined by a product formula. Qiskit's
reference primitives use the matrix, so the default primitives must give the same.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import (
    AnnotatedOperation,
    ControlFlowOp,
    ControlledGate,
    Gate,
    Instruction,
    Operation,
)
from qiskit.circuit.library import HamiltonianGate, PauliEvolutionGate
from qiskit.quantum_info import Operator

from .. import limits
from ..exceptions import KrausSeriesError
from ..model.blocks import Block, commute
from ..model.forms import PauliSum
from ..model.reading import read_pauli_sum
from ..model.sites import qubits_for
from ..model.structure.splitting import split_paulis
from .decompositions import gray
from .decompositions.transforms import walsh
from .sketch import Sketch


def by_matrix(op: Operation) -> Operation:
    """An operation that every simulator runs as the matrix of ``op``, or ``op`` if that is one."""
    if isinstance(op, PauliEvolutionGate):
        return _pauli_evolution(op)
    if isinstance(op, HamiltonianGate):
        return _hamiltonian_evolution(*op.params).to_gate()
    if isinstance(op, AnnotatedOperation):
        base = by_matrix(op.base_op)
        return op if base is op.base_op else AnnotatedOperation(base, op.modifiers)
    if isinstance(op, ControlFlowOp):
        blocks = [each_by_matrix(block) for block in op.blocks]
        return op if all(a is b for a, b in zip(blocks, op.blocks)) else op.replace_blocks(blocks)
    is_custom = not getattr(op, "base_class", type(op)).__module__.startswith("qiskit")
    if is_custom and isinstance(op, Gate) and hasattr(op, "__array__"):
        return _custom_gate(op)
    if (is_custom or type(op) in (Gate, ControlledGate, Instruction)) and (
        definition := getattr(op, "definition", None)
    ) is not None:
        exact = each_by_matrix(definition)
        if exact is not definition:
            return exact.to_gate() if isinstance(op, Gate) else exact.to_instruction()
    return op


def each_by_matrix(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with :func:`by_matrix` applied throughout, or itself if that changes nothing."""
    result, changed = circuit.copy_empty_like(), False
    for item in circuit.data:
        op = item.operation
        exact = op if item.is_standard_gate() else by_matrix(op)
        changed |= exact is not op
        result.append(exact, item.qubits, item.clbits)
    return result if changed else circuit


def _hamiltonian_evolution(hamiltonian: np.ndarray, time: Any) -> QuantumCircuit:
    """The circuit for exp(-iHt), in the eigenbasis, where an unbound time sets only phases."""
    energies, basis = np.linalg.eigh(hamiltonian)
    circuit = QuantumCircuit(qubits_for(len(basis)))
    if getattr(time, "parameters", None):
        scale = float(np.abs(energies).max()) or 1.0
        circuit.unitary(basis.conj().T, circuit.qubits)
        sketch, terms = Sketch(circuit.num_qubits), walsh(-energies[None] / scale)
        gray.phases(sketch, range(circuit.num_qubits), terms)
        angles = (angle * scale * time for angle in sketch.angles()[0].tolist())
        sketch.template().append_to(circuit, range(circuit.num_qubits), angles)
        circuit.global_phase = float(terms[0, 0]) * scale * time
        circuit.unitary(basis, circuit.qubits)
    else:
        phases = np.exp(-1j * energies * float(time))
        circuit.unitary((basis * phases) @ basis.conj().T, circuit.qubits)
    return circuit


def _pauli_evolution(gate: PauliEvolutionGate) -> Gate:
    """An exact gate for exp(-iHt), with each set of coupled qubits exponentiated by itself."""
    parts = gate.operator if isinstance(gate.operator, list) else [gate.operator]
    terms = [term for part in parts for term in read_pauli_sum(part, gate.name).sparse_list()]
    hamiltonian = PauliSum.of(gate.num_qubits, terms)
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.global_phase = -hamiltonian.terms.get((0, 0), 0j).real * gate.time
    for block in split_paulis(
        Block(tuple(range(gate.num_qubits)), hamiltonian, (), np.zeros(0), 0.0)
    ):
        local = block.hamiltonian
        assert isinstance(local, PauliSum)
        if commute(list(local.terms), list(local.terms)):
            exact = PauliEvolutionGate(local.pauli_op(), gate.time).definition
        elif block.num_qubits <= limits.OPERATOR_QUBITS:
            exact = _hamiltonian_evolution(local.entries().dense(), gate.time)
        else:
            raise KrausSeriesError(
                f"A PauliEvolutionGate couples {block.num_qubits} qubits by terms that do not "
                f"commute; the limit for its exact matrix is {limits.OPERATOR_QUBITS}. To run its "
                "product formula instead, append gate.definition."
            )
        circuit.compose(exact, block.qubits, inplace=True)
    return circuit.to_gate()


def _custom_gate(gate: Gate) -> Gate:
    """An exact gate for a user's own class of gate, whose definition may be missing or inexact."""
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    if gate.num_qubits > limits.OPERATOR_QUBITS:
        return gate
    # Any generic values serve to compare the definition with the matrix.
    trial = circuit.assign_parameters(0.7 + 0.13 * np.arange(circuit.num_parameters))
    matrix, definition = Operator(trial), trial.data[0].operation.definition
    if not circuit.parameters:
        circuit.clear()
        circuit.unitary(matrix, circuit.qubits)
        return circuit.to_gate()
    if definition is None or not matrix.equiv(Operator(each_by_matrix(definition))):
        raise KrausSeriesError(
            f"The gate {gate.name!r} has unbound parameters, and no definition that equals its "
            "matrix. Bind them first, by assign_parameters."
        )
    return each_by_matrix(gate.definition).to_gate()
