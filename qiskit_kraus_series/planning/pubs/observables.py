"""Reading a PUB's observables as sums of operator strings, however small their coefficients."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import Pauli, PauliList, SparseObservable, SparsePauliOp

from ...exceptions import InputError
from ...model.observables import Observable, Word, collect, from_sparse, projectors_of, words_of

_Group = TypeVar("_Group")


@dataclass(frozen=True)
class InProjectors:
    """An observable whose projectors are measured as they stand, not expanded in Pauli strings."""

    observable: SparseObservable


def read_observables(value: Any) -> tuple[list[Observable], ObservablesArray, np.ndarray]:
    """Return a PUB's distinct observables, the array of all, and the number of each in that array.

    Qiskit's own coercion is avoided because it drops coefficients below 1e-8, which is all of an
    energy in joules.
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
        terms_of_leaves.append(_hermitian_terms(leaves[-1], keeps_projectors))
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


def _hermitian_terms(observable: SparseObservable, keeps_projectors: bool) -> Observable:
    """Return an observable's real coefficients, and refuse one that is zero or not Hermitian."""
    if not np.isfinite(np.asarray(observable.coeffs)).all():
        raise InputError("observables holds NaN or infinity; every coefficient must be finite.")
    terms = collect(words_of(observable)) if keeps_projectors else from_sparse(observable)
    if not terms:
        raise InputError("Empty observable was detected: all its coefficients are zero.")
    size, skew = max(map(abs, terms.values())), max(abs(c.imag) for c in terms.values())
    if skew > 1e-8 * size:
        raise InputError("Non-Hermitian input observable. Measure its two parts, or use simulate.")
    return {string: c.real for string, c in terms.items() if c.real}


def split_observables(
    observables: Mapping[int, Observable], group_of: Callable[[Word], _Group]
) -> dict[_Group, dict[int, Observable]]:
    """Split numbered observables by the group of each operator string, keeping their numbers."""
    groups: dict[_Group, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
    for number, terms in observables.items():
        for string, coefficient in terms.items():
            groups[group_of(string)][number][string] = coefficient
    return groups


def mixed_value(terms: Observable) -> float:
    """Return the expectation value of an observable in the fully mixed state."""
    diagonal = (string for string in terms if len(projectors_of(string)) == len(string))
    return float(sum(terms[string] * 0.5 ** len(string) for string in diagonal))
