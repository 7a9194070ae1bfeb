"""Combining many filter qubits into two, since k filters cost an Estimator 2^k Pauli strings."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit


def fold_filters(circuit: QuantumCircuit, filters: Sequence[int], flag: int) -> tuple[int, int]:
    """Add gates, and return two qubits that both read 0 exactly when all the filters would.

    There must be four or more filters. Only the ancilla ``flag`` must be clean. A pair of filters
    that reads 0 is clean as well, and any other shot is discarded anyway (the conditionally clean
    ancillas of Khattar and Gidney, arXiv:2407.17966).
    """
    pairs = list(zip(filters[::2], filters[1::2]))
    holders = [flag, *(second for _, second in pairs[:-1])]
    for pair, holder in zip(pairs, holders):
        _add_or(circuit, *pair, holder)
    *rest, result = [*holders[1:], *filters[2 * len(pairs) :]]
    for holder, (spare, _) in reversed(list(zip(rest, pairs))):
        _add_or(circuit, holder, result, spare)
        result = spare
    return flag, result


def _add_or(circuit: QuantumCircuit, first: int, second: int, target: int) -> None:
    """Apply |a, b, t⟩ → ±|a, b, t ⊕ (a or b)⟩ with three CZ gates. No filter sees the signs."""
    circuit.ry(3 * np.pi / 4, target)
    for control in (first, second, first):
        circuit.cz(control, target)
        circuit.ry(-np.pi / 4, target)
