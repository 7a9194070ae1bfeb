"""The size of a circuit and of its draws, found once from what they share."""

from __future__ import annotations

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.primitives import ObservablesArray

from ..forecast.schedule import depths, durations
from ..forecast.sources import Outline
from ..results.records import CircuitSize

_HEADER_BYTES, _INSTRUCTION_BYTES, _EXPRESSION_BYTES = 20_000, 56, 110
"""In QPY, uncompressed, as some of Runtime's formats send it."""
_TERM_BYTES = 30
"""For each string of an observable, beside its label."""
_BASE64 = 4 / 3
VALUE_BYTES = 8 * _BASE64


def sizes_of(outline: Outline, resets: np.ndarray | None = None) -> list[CircuitSize]:
    """One for each draw of ``resets[draw, marker]``, or for the circuit as it is."""
    listing, device = outline.listing, outline.device
    resets = np.zeros((1, 0)) if resets is None else resets
    is_timed = device is not None and device.is_timed
    seconds = durations(listing, resets).tolist() if is_timed else [None] * len(resets)
    qubits, gates = listing.num_active_qubits, listing.two_qubit_gates
    return [
        CircuitSize(qubits, gates, round(depth), own)
        for depth, own in zip(depths(listing, resets).tolist(), seconds)
    ]


def payload_of(
    outline: Outline, observables: ObservablesArray | None, bound_share: float = 0.0
) -> float:
    """About the bytes of a PUB without its values, once this share of its parameters is bound."""
    ops = outline.listing.ops
    symbolic = sum(isinstance(angle, ParameterExpression) for op in ops for angle in op.params)
    size = _INSTRUCTION_BYTES * len(ops) + _EXPRESSION_BYTES * symbolic * (1 - bound_share)
    strings = 0
    if observables is not None:
        strings = sum(own.num_terms for own in observables.sparse_observables_array().ravel())
    return _BASE64 * (_HEADER_BYTES + size) + strings * (outline.circuit.num_qubits + _TERM_BYTES)
