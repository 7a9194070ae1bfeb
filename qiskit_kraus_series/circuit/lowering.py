"""Rewriting a circuit, exactly, in gates that every simulator knows."""

from __future__ import annotations

from functools import cache
from threading import RLock

from qiskit import QuantumCircuit
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.transpiler import PassManager
from qiskit.transpiler.passes import BasisTranslator, HighLevelSynthesis

SIMULATOR_GATES = frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "rx", "ry", "rz", "p", "u"}
    | {"cx", "cy", "cz", "cp", "swap", "rxx", "ryy", "rzz", "ecr", "ccx", "unitary"}
    | {"measure", "reset", "barrier", "delay", "kraus", "superop", "quantum_channel"}
    | {"store", "if_else", "for_loop", "while_loop", "switch_case"}
)
TRANSPILER_LOCK = RLock()
"""A pass manager keeps state while it runs, and jobs are planned in threads."""


@cache
def _pass_manager() -> PassManager:
    basis = sorted(SIMULATOR_GATES)
    synthesis = HighLevelSynthesis(
        basis_gates=basis,
        equivalence_library=SessionEquivalenceLibrary,
        qubits_initially_zero=False,
    )
    return PassManager([synthesis, BasisTranslator(SessionEquivalenceLibrary, basis)])


def lower(circuit: QuantumCircuit) -> QuantumCircuit:
    if SIMULATOR_GATES.issuperset(circuit.count_ops()) and not circuit.has_control_flow_op():
        return circuit
    with TRANSPILER_LOCK:
        return _pass_manager().run(circuit)
