"""Decomposing a gate by a named method, or by whichever is cheapest on the target."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.transpiler import CouplingMap, Target

from ...circuit.decompositions import adders
from ...circuit.diagonal_gates import DiagonalGateBase, diagonal_circuit
from ...circuit.subtract_gate import SubtractGate, subtract_circuit

DIAGONAL_METHODS = ("default", "gray", "binary")
SUBTRACT_METHODS = ("default", "ripple", "qft")

_ROUTINGS = 3
"""Routing is random, so one trial could pick by luck."""


@dataclass(frozen=True)
class GateSurroundings:
    """What a gate's decomposition may use: clean ancillas, and the device's couplers and gates."""

    num_ancillas: int = 0
    edges: tuple[tuple[int, int], ...] = ()
    names: frozenset[str] = frozenset()
    target: Target | None = field(default=None, compare=False)

    @classmethod
    def of(
        cls, num_ancillas: int, coupling_map: CouplingMap | None, target: Target | None
    ) -> GateSurroundings:
        pairs = coupling_map.get_edges() if coupling_map and coupling_map.is_connected() else []
        edges = tuple(sorted({pair for a, b in pairs for pair in ((a, b), (b, a))}))
        names = target.operation_names if target is not None else ()
        return cls(num_ancillas, edges, frozenset(names), target)

    def cost(self, circuit: QuantumCircuit, num_qubits: int) -> int:
        """The two-qubit gates of a decomposition, summed over trial transpilations.

        ``num_qubits`` is the width of the gate that the circuit decomposes.
        """
        padded = QuantumCircuit(num_qubits + min(self.num_ancillas, num_qubits))
        # Qiskit's own synthesis borrows untouched qubits as clean, which only the ancillas are.
        padded.h(range(num_qubits))
        padded.compose(_with_plain_parameters(circuit), range(circuit.num_qubits), inplace=True)
        routed = len({a for a, _ in self.edges}) >= padded.num_qubits
        device: dict[str, Any] = {"basis_gates": ["cz", "rz", "sx", "x"]}
        if routed and self.names:
            device = {"target": self.target}
        elif routed:
            device["coupling_map"] = CouplingMap(self.edges)
        trials = (
            transpile(padded, optimization_level=2, seed_transpiler=seed, **device)
            for seed in range(_ROUTINGS if routed else 1)
        )
        return sum(trial.num_nonlocal_gates() for trial in trials)


def _with_plain_parameters(circuit: QuantumCircuit) -> QuantumCircuit:
    """The circuit with a fresh parameter for each expression, which transpiles far faster."""
    plain = circuit.copy_empty_like()
    plain.global_phase = 0
    for number, item in enumerate(circuit.data):
        operation = item.operation
        if item.is_parameterized():
            operation = operation.to_mutable()
            operation.params = [Parameter(f"_{number}_{k}") for k in range(len(item.params))]
        plain.append(operation, item.qubits)
    return plain


def decompose(
    gate: DiagonalGateBase | SubtractGate, method: str, setting: GateSurroundings
) -> QuantumCircuit:
    """A circuit for the gate, on the gate's qubits followed by any ancillas that it uses."""
    if isinstance(gate, SubtractGate):
        named = {"ripple": adders.ripple, "qft": adders.qft}
        adder = named.get(method) or _cheapest_adder(gate.num_qubits, gate.amount, setting)
        return subtract_circuit(gate.num_qubits, gate.amount, adder, setting.num_ancillas)
    if method != "default":
        return diagonal_circuit(gate, method)
    by_gray, by_binary = (diagonal_circuit(gate, name) for name in ("gray", "binary"))
    # The binary encoding can win only where few of its terms are left.
    if by_binary.num_nonlocal_gates() >= by_gray.num_nonlocal_gates():
        return by_gray
    return min(by_gray, by_binary, key=lambda circuit: setting.cost(circuit, gate.num_qubits))


@lru_cache(maxsize=1024)
def _cheapest_adder(num_qubits: int, amount: int, setting: GateSurroundings) -> adders.Adder:
    def cost(adder: adders.Adder) -> int:
        return setting.cost(
            subtract_circuit(num_qubits, amount, adder, setting.num_ancillas), num_qubits
        )

    return min(adders.ADDERS, key=cost)
