"""Names for the rows of a result, and long values shortened for messages."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any

from qiskit.quantum_info import Pauli, SparseObservable, SparsePauliOp

_TERMS_SHOWN, _FACTORS_SHOWN = 3, 6
"""The most terms, and factors of a term, in a label, so that it fits a legend or a table."""


def shortened(text: str, width: int = 60) -> str:
    """Cut a text to at most ``width`` characters, with an ellipsis and never inside a number."""
    if len(text) <= width:
        return text
    start = text[: width - 1]
    # Only a first word that fills the whole width is cut, and then before any number at its end.
    words = re.sub(r"[^\s,(\[{]*$", "", start)
    return (words or re.sub(r"[\d.][\d.eE+-]*$", "", start)) + "…"


def labels_of(observables: Mapping[Any, Any] | Sequence[Any]) -> tuple[str, ...]:
    """Name each observable, for the rows of a result.

    The keys of a mapping and labels given as strings are kept. An operator in Pauli form is written
    by its qubits, as in ``"X0 Z3"``, and any other is numbered. A repeated name gets its number.
    """
    if isinstance(observables, Mapping):
        return tuple(map(str, observables))
    labels: dict[str, None] = {}
    for number, operator in enumerate(observables):
        label = f"observable {number}"
        if isinstance(operator, str):
            label = operator
        elif isinstance(operator, (Pauli, SparsePauliOp, SparseObservable)):
            label = _sum(SparseObservable(operator))
        labels[f"{label} ({number})" if label in labels else label] = None
    return tuple(labels)


def by_qubits(label: str) -> str:
    """Write a label such as ``"ZIIX"`` as ``"X0 Z3"``. Any other text is returned as it is."""
    if not re.fullmatch("[IXYZ]+", label):
        return label
    return _sum(SparseObservable(label))


def _sum(operator: SparseObservable) -> str:
    """Write an operator as a sum of its first few terms."""
    terms = operator.to_sparse_list()
    text = " + ".join(_term(*term) for term in terms[:_TERMS_SHOWN]).replace("+ -", "- ")
    if len(terms) > _TERMS_SHOWN:
        return f"{text} + … ({len(terms)} terms)"
    return text or "0"


def _term(letters: str, qubits: Sequence[int], coefficient: complex) -> str:
    factors = [
        f"{letter}{qubit}" if letter in "XYZ" else f"|{letter}⟩⟨{letter}|{qubit}"
        for letter, qubit in zip(letters, qubits)
    ]
    if len(factors) > _FACTORS_SHOWN:
        factors = [*factors[:2], "…", factors[-1]]
    string = " ".join(factors) or "I"
    if coefficient in (1, -1):
        return string if coefficient == 1 else f"-{string}"
    if not coefficient.imag:
        return f"{coefficient.real:.4g} {string}"
    if not coefficient.real:
        return f"{coefficient.imag:.4g}j {string}"
    return f"({coefficient:.4g}) {string}"
