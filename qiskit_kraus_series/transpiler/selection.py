"""Decomposing a gate by a named method, or by whichever is cheapest on the target."""

from __future__ import annotations

from functools import lru_cache

from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap

from ..circuit import adders
from ..circuit.diagonal_gates import DiagonalGateBase, diagonal_circuit
from ..circuit.subtract_gate import SubtractGate, subtract_circuit

DIAGONAL_METHODS = ("default", "gray", "binary")
SUBTRACT_METHODS = ("default", "ripple", "qft")

_Edges = tuple[tuple[int, int], ...]


def decompose_diagonal(
    gate: DiagonalGateBase, method: str, coupling_map: CouplingMap | None = None
) -> QuantumCircuit:
    if method != "default":
        return diagonal_circuit(gate, method)
    by_gray = diagonal_circuit(gate, "gray")
    # The binary encoding wins only where few of its terms are left.
    by_binary = diagonal_circuit(gate, "binary")
    if by_binary.num_nonlocal_gates() >= by_gray.num_nonlocal_gates():
        return by_gray
    return min(by_gray, by_binary, key=lambda circuit: _cost(circuit, _edges(coupling_map)))


def decompose_subtract(
    gate: SubtractGate, method: str, num_ancillas: int, coupling_map: CouplingMap | None = None
) -> QuantumCircuit:
    """The decomposition, on the gate's qubits and then up to ``num_ancillas`` clean ones."""
    if method == "default":
        ancillas = min(num_ancillas, gate.num_qubits)
        adder = _cheapest_adder(gate.num_qubits, gate.amount, ancillas, _edges(coupling_map))
    else:
        adder = adders.ripple if method == "ripple" else adders.qft
    return subtract_circuit(gate.num_qubits, gate.amount, adder, num_ancillas)


@lru_cache(maxsize=1024)
def _cheapest_adder(num_qubits: int, amount: int, num_ancillas: int, edges: _Edges) -> adders.Adder:
    def cost(adder: adders.Adder) -> int:
        return _cost(subtract_circuit(num_qubits, amount, adder, num_ancillas), edges)

    return min(adders.ADDERS, key=cost)


def _edges(coupling_map: CouplingMap | None) -> _Edges:
    if coupling_map is None or not coupling_map.is_connected():
        return ()
    return tuple(sorted({pair for a, b in coupling_map.get_edges() for pair in ((a, b), (b, a))}))


def _cost(circuit: QuantumCircuit, edges: _Edges) -> int:
    """Two-qubit gates after a trial transpilation, routed if the device has edges."""
    coupling_map = CouplingMap(edges) if edges else None
    if coupling_map is not None and coupling_map.size() < circuit.num_qubits:
        coupling_map = None
    trial = transpile(
        circuit,
        basis_gates=["cz", "rz", "sx", "x"],
        coupling_map=coupling_map,
        optimization_level=2,
        qubits_initially_zero=False,
        seed_transpiler=0,
    )
    return int(trial.num_nonlocal_gates())
