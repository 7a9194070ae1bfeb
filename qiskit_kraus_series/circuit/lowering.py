"""Rewriting a circuit, exactly, in the gates that every simulator knows."""

from __future__ import annotations

from functools import cache
from threading import RLock

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Instruction
from qiskit.circuit.equivalence_library import SessionEquivalenceLibrary
from qiskit.quantum_info import Kraus, SuperOp
from qiskit.transpiler import PassManager, TranspilerError
from qiskit.transpiler.passes import BasisTranslator, HighLevelSynthesis

from ..exceptions import KrausSeriesError
from .dense import DENSE_INSTRUCTIONS

NOISE_INSTRUCTIONS = frozenset({"kraus", "superop", "quantum_channel"})
DIAGONAL_GATES = frozenset(
    ["id", "z", "s", "sdg", "t", "tdg", "p", "u1", "rz", "cz", "cp", "crz", "rzz"]
)
"""Standard gates that are diagonal in the computational basis, and so change no population."""
MISBOUND_GATES = frozenset({"cp", "crx", "cry", "crz", "cu1", "cu3", "mcphase"})
"""Aer 0.18 runs these, but silently ignores the values bound to their parameters."""
SIMULATOR_GATES = NOISE_INSTRUCTIONS | frozenset(
    {"id", "x", "y", "z", "h", "s", "sdg", "t", "tdg", "sx", "sxdg", "rx", "ry", "rz", "p", "u"}
    | {"cx", "cy", "cz", "swap", "rxx", "ryy", "rzz", "ecr", "ccx", "unitary"}
    | {"measure", "reset", "barrier", "delay"}
    | {"store", "if_else", "for_loop", "while_loop", "switch_case"}
)
"""The instructions that Aer and Qiskit's reference primitives run, whatever values are bound."""
_KNOWN = SIMULATOR_GATES | DENSE_INSTRUCTIONS
TRANSPILER_LOCK = RLock()
"""Held while any pass manager runs, since those keep state and jobs are planned in threads."""


@cache
def _pass_manager() -> PassManager:
    basis = sorted(_KNOWN)
    synthesis = HighLevelSynthesis(
        basis_gates=basis,
        equivalence_library=SessionEquivalenceLibrary,
        qubits_initially_zero=False,
    )
    return PassManager([synthesis, BasisTranslator(SessionEquivalenceLibrary, basis)])


def kraus_operators(noise: Instruction) -> np.ndarray:
    """The Kraus operators of one of the ``NOISE_INSTRUCTIONS``, by (operator, row, column)."""
    return np.array(Kraus(SuperOp(noise.params[0]) if noise.name == "superop" else noise).data)


def may_be_misbound(circuit: QuantumCircuit) -> bool:
    """Whether a circuit with parameters holds any ``MISBOUND_GATES``, even in control flow."""
    if not circuit.parameters:
        return False
    flows = [item.operation for item in circuit.data] if circuit.has_control_flow_op() else []
    blocks = (block for op in flows for block in getattr(op, "blocks", ()))
    return bool(MISBOUND_GATES & set(circuit.count_ops())) or any(map(may_be_misbound, blocks))


def lower(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit in ``SIMULATOR_GATES`` and dense instructions, or itself if it has no others."""
    if _KNOWN.issuperset(circuit.count_ops()) and not circuit.has_control_flow_op():
        return circuit
    with TRANSPILER_LOCK:
        try:
            return _pass_manager().run(circuit)
        except TranspilerError as error:
            raise KrausSeriesError(
                f"The circuit holds an instruction that simulators cannot run: {error.message} "
                "Replace it, or give a pass_manager for a backend that has it."
            ) from error
