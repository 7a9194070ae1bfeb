"""Multiplying the noise of two-qubit gates by repeating them.

qiskit-mitigation folds and extrapolates within Runtime's Executor programs, for Pauli observables
of one circuit. Here the extrapolation is over filtered, weighted and renormalized sums, on any
primitive, which leaves only this pass in common.
"""

from __future__ import annotations

from qiskit import QuantumCircuit


def amplify(circuit: QuantumCircuit, factor: int) -> QuantumCircuit:
    """Each two-qubit gate G as G·(G†·G)…, ``factor`` gates in all."""
    result = circuit.copy_empty_like()
    for item in circuit.data:
        if item.is_control_flow():
            blocks = [amplify(block, factor) for block in item.operation.blocks]
            item = item.replace(operation=item.operation.replace_blocks(blocks))
        result.append(item, copy=False)
        if item.is_standard_gate() and len(item.qubits) == 2:
            for _ in range(factor // 2):
                if item.name == "rzz":
                    # Devices take no negative angle here, but X on one side negates it.
                    result.x(item.qubits[0])
                    result.append(item)
                    result.x(item.qubits[0])
                else:
                    result.append(item.operation.inverse(), item.qubits)
                result.append(item)
    return result
