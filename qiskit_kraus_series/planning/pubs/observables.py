"""Reading a PUB's observables at any scale."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from ...exceptions import InputError
from ...model.observables import Observable, collect, from_sparse, projectors_of, words_of


@dataclass(frozen=True)
class InProjectors:
    """An observable whose projectors are measured as they stand, and not as Pauli strings."""

    observable: SparseObservable


def read_observables(value: Any) -> tuple[list[Observable], ObservablesArray, np.ndarray]:
    """The distinct observables, the array of all, and the number of the one at each place.

    Qiskit's own coercion drops coefficients below 1e-8, which is all of an energy in joules.
    """
    leaves: list[SparseObservable] = []
    terms_of_leaves: list[Observable] = []

    def walk(item: Any) -> Any:
        if isinstance(item, ObservablesArray):
            item = item.sparse_observables_array()
        if isinstance(item, np.ndarray):
            item = item.tolist()
        if isinstance(item, (list, tuple, PauliList)):
            return [walk(inner) for inner in item]
        keeps_projectors = isinstance(item, InProjectors)
        leaves.append(item.observable if keeps_projectors else _as_sparse(item))
        terms_of_leaves.append(_real(leaves[-1], keeps_projectors))
        return len(leaves) - 1

    places = np.array(walk(value), dtype=int)
    if len({leaf.num_qubits for leaf in leaves}) > 1:
        raise InputError("The number of qubits must be the same for all observables.")
    numbers: dict[Any, int] = {}
    which = [numbers.setdefault(tuple(terms.items()), len(numbers)) for terms in terms_of_leaves]
    array = np.fromiter(leaves, dtype=object, count=len(leaves)).reshape(places.shape)
    distinct = [dict(terms) for terms in numbers]
    return distinct, ObservablesArray(array, validate=False), np.array(which, dtype=int)[places]


def _as_sparse(item: Any) -> SparseObservable:
    if isinstance(item, Mapping):
        parts = [_as_sparse(label) * coefficient for label, coefficient in item.items()]
        if not parts:
            raise InputError("observables holds an empty observable.")
        return sum(parts[1:], parts[0])
    if not isinstance(item, (str, Pauli, SparsePauliOp, SparseObservable)):
        raise TypeError(
            f"observables holds a {type(item).__name__}; a PUB takes labels, Pauli, "
            "SparsePauliOp or SparseObservable. Convert a matrix with system.observable()."
        )
    return item if isinstance(item, SparseObservable) else SparseObservable(item)


def _real(observable: SparseObservable, keeps_projectors: bool) -> Observable:
    if not np.isfinite(np.asarray(observable.coeffs)).all():
        raise InputError("observables holds NaN or infinity; every coefficient must be finite.")
    terms = collect(words_of(observable)) if keeps_projectors else from_sparse(observable)
    if not terms:
        raise InputError("Empty observable was detected: all its coefficients are zero.")
    size, skew = max(map(abs, terms.values())), max(abs(c.imag) for c in terms.values())
    if skew > 1e-8 * size:
        raise InputError("Non-Hermitian input observable. Measure its two parts, or use simulate.")
    return {word: c.real for word, c in terms.items() if c.real}


def mixed_value(terms: Observable) -> float:
    """The observable's value in the fully mixed state."""
    diagonal = (word for word in terms if len(projectors_of(word)) == len(word))
    return float(sum(terms[word] * 0.5 ** len(word) for word in diagonal))
