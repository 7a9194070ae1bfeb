"""Passes for a ``PassManager`` that the user builds."""

from __future__ import annotations

from qiskit.circuit import Operation
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import TransformationPass
from qiskit.transpiler.passes.utils import control_flow

from ...circuit.diagonal_gates import DiagonalGateBase
from ...circuit.subtract_gate import SubtractGate
from ...model.numbers import read_choice
from .decomposition import DIAGONAL_METHODS, SUBTRACT_METHODS, GateSurroundings, decompose


class _Decompose(TransformationPass):
    _gate: type[Operation]
    _method: str

    @control_flow.trivial_recurse
    def run(self, dag: DAGCircuit) -> DAGCircuit:
        """Replace each gate of this pass's kind by its decomposition.

        Args:
            dag: The circuit, which is changed in place.

        Returns:
            The same circuit.
        """
        for node in dag.op_nodes(self._gate):
            circuit = decompose(node.op, self._method, GateSurroundings())
            dag.substitute_node_with_dag(node, circuit_to_dag(circuit))
        return dag


class DecomposeDiagonalGates(_Decompose):
    """Decompose each :class:`.DiagonalPhaseGate` and :class:`.DiagonalContractionGate`.

    Args:
        method: ``"gray"``, ``"binary"``, or ``"default"`` for the cheaper of the two.

    Raises:
        ValueError: If the method is unknown.

    Examples:
        >>> from qiskit import QuantumCircuit
        >>> from qiskit_kraus_series import DecomposeDiagonalGates, DiagonalPhaseGate
        >>> circuit = QuantumCircuit(2)
        >>> _ = circuit.append(DiagonalPhaseGate([0.0, 0.1, 0.2, 0.7]), [0, 1])
        >>> DecomposeDiagonalGates()(circuit).num_nonlocal_gates()
        2
    """

    _gate = DiagonalGateBase

    def __init__(self, method: str = "default") -> None:
        super().__init__()
        self._method = read_choice(method, "method", DIAGONAL_METHODS)


class DecomposeSubtractGates(_Decompose):
    """Decompose each :class:`.SubtractGate` on its own qubits.

    To use idle qubits as ancillas, leave the gate to Qiskit's ``HighLevelSynthesis``.

    Args:
        method: ``"ripple"``, ``"qft"``, or ``"default"`` for the cheapest.

    Raises:
        ValueError: If the method is unknown.
    """

    _gate = SubtractGate

    def __init__(self, method: str = "default") -> None:
        super().__init__()
        self._method = read_choice(method, "method", SUBTRACT_METHODS)
