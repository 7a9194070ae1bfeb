"""Trial runs, which find whether a circuit fits a matrix product state and what it costs as one."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from ... import limits
from .aer import MPS, run_aer
from .work import OVERHEAD, PER_SECOND, Watch, check_work, mps_work

_PIECE_GATES = 256
"""The most gates between two looks at the bond dimensions."""
_PIECE_WORK = 1.25e9
"""The most work of a piece, if all its bonds were at the limit."""


def try_mps(
    circuit: QuantumCircuit,
    columns: dict[Any, np.ndarray],
    watch: Watch,
    *,
    bond_bits: float,
    rival_work: float,
    trial_budget: float,
    runs: int = 1,
) -> float | None:
    """Return the work of one run as a matrix product state, or ``None`` if that does not serve.

    The circuit is tried piece by piece, at the row of parameter values that rotates the most. The
    real run never truncates a bond, so the trial fails once a bond dimension passes the limit.

    Args:
        circuit: The circuit to try.
        columns: Each parameter's value by row.
        watch: Counts the trial's work.
        bond_bits: A bound on log₂ of the bond dimensions. If it is low, no trial is needed.
        rival_work: The work of the best other method, beyond which the trial fails too.
        trial_budget: If finite, only an estimate is wanted. After this much work, or the time that
            it should take, the rest is estimated from the bond dimensions so far.
        runs: The number of runs by which the caller will multiply the estimate.
    """
    gates = _qubits_by_gate(circuit)
    if bond_bits <= np.log2(limits.BOND):
        # The bound is often far too high, which matters only to an estimate that is large.
        typical = OVERHEAD + _work(gates, [2 ** (bond_bits / 2)] * circuit.num_qubits)
        highest = OVERHEAD + _work(gates, [2.0**bond_bits] * circuit.num_qubits)
        if highest < 2 * typical or highest * runs <= trial_budget:
            return typical
        rival_work = np.inf
    if circuit.parameters:
        # By (parameter, row).
        angles = np.array([columns[parameter] for parameter in circuit.parameters])
        hardest_row = np.abs(np.sin(angles)).sum(axis=0).argmax()
        circuit = circuit.assign_parameters(angles[:, hardest_row])
    state = None
    bonds = [1] * circuit.num_qubits
    spent = 0.0
    largest_bond = 0
    deadline = time.monotonic() + trial_budget / PER_SECOND
    for piece in _pieces(gates):
        budget_is_spent = spent >= trial_budget or time.monotonic() > deadline
        # The state seldom gets simpler, so the rest costs at least what it would at these bonds.
        if max(bonds) > largest_bond or budget_is_spent:
            largest_bond = max(bonds)
            expected = spent + _work(gates[piece.start :], bonds)
            if expected > rival_work:
                return None
            if budget_is_spent:
                return expected
            check_work(expected)
        with watch.doing(_work(gates[piece], bonds)):
            state = _advance(state, circuit, piece)
        _, singular_values = state
        bonds = [len(values) for values in singular_values] + [1]
        if max(bonds) > limits.BOND:
            return None
        spent += _work(gates[piece], bonds)
    return spent


def needs_swaps(circuit: QuantumCircuit) -> bool:
    """Whether any gate acts on qubits that are not side by side."""
    gates = filter(None, _qubits_by_gate(circuit))
    return any(max(qubits) - min(qubits) >= len(qubits) for qubits in gates)


def run_as_tried(circuit: QuantumCircuit, columns: dict[Any, np.ndarray]) -> list[dict[str, Any]]:
    """Run the circuit in the trial's pieces, and return what it saved for each row of values.

    Aer leaves qubits where it has swapped them until the state is saved. In one long run the bond
    dimensions could therefore be far larger than any that the trial saw.
    """
    pieces = list(_pieces(_qubits_by_gate(circuit)))
    saved = []
    for row in zip(*columns.values()) if columns else [()]:
        bound = circuit.assign_parameters(dict(zip(columns, row)))
        data: dict[str, Any] = {"state": None}
        for piece in pieces:
            data |= run_aer(_continued(data["state"], bound, piece), {}, MPS)[0]
        del data["state"]
        saved.append(data)
    return saved


def _qubits_by_gate(circuit: QuantumCircuit) -> list[list[int]]:
    """Return each instruction's qubits, or none if it is not applied as one matrix."""
    index_of = {qubit: index for index, qubit in enumerate(circuit.qubits)}
    return [
        [] if item.is_directive() or item.is_control_flow() else [index_of[q] for q in item.qubits]
        for item in circuit.data
    ]


def _pieces(gates: list[list[int]]) -> Iterator[slice]:
    """Yield runs of gates so short that a bond beyond the limit is seen within about a second."""
    start = 0
    work = 0.0
    for end, qubits in enumerate(gates, 1):
        work += mps_work(qubits, limits.BOND)
        if work >= _PIECE_WORK or end - start == _PIECE_GATES or end == len(gates):
            yield slice(start, end)
            start = end
            work = 0.0


def _work(gates: list[list[int]], bonds: Sequence[float]) -> float:
    """Return the gates' work, where ``bonds[q]`` is the bond dimension after qubit q."""
    total = 0.0
    for qubits in filter(None, gates):
        crossed = bonds[min(qubits) : max(qubits)]
        total += OVERHEAD + mps_work(qubits, sum(crossed) / max(len(crossed), 1))
    return total


def _advance(state: Any, circuit: QuantumCircuit, piece: slice) -> Any:
    """Return Aer's matrix product state after this piece. A ``state`` of ``None`` is |0…0⟩."""
    cap = {"matrix_product_state_max_bond_dimension": limits.BOND + 1}
    return run_aer(_continued(state, circuit, piece), {}, MPS, **cap)[0]["state"]


def _continued(state: Any, circuit: QuantumCircuit, piece: slice) -> QuantumCircuit:
    """Return a circuit that sets the state, applies the piece, and saves the new state."""
    from qiskit_aer.library import SaveMatrixProductState, SetMatrixProductState

    trial = circuit.copy_empty_like()
    if state is not None:
        trial.append(SetMatrixProductState(state), trial.qubits)
    for item in circuit.data[piece]:
        trial.append(item, copy=False)
    trial.append(SaveMatrixProductState(trial.num_qubits, label="state"), trial.qubits)
    return trial
