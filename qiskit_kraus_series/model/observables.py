"""Observables as sums of Pauli words, whose letters may also be projectors.

The letters are those of Qiskit's ``SparseObservable``: X, Y and Z, and 0, 1, +, -, r and l for the
projectors on their eigenstates. A projector on n qubits is one word and is read from one
measurement, where it would take 2ⁿ Pauli strings.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from itertools import product
from typing import Any, TypeVar

import numpy as np
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from .. import limits
from ..exceptions import InputError, KrausSeriesError
from .forms import Entries
from .reading import PAULI_FORMS, check_tensor_order, read_operator, read_sparse_observable
from .sites import pad, qubits_for, total_qubits

Word = tuple[tuple[int, str], ...]
"""A tensor product of letters, as pairs (qubit, letter) by ascending qubit. () is the identity."""
Observable = dict[Word, float]
"""A Hermitian operator, as the coefficient of each word."""
Number = TypeVar("Number", float, complex)

PROJECTORS = {
    "0": ("Z", 1),
    "1": ("Z", -1),
    "+": ("X", 1),
    "-": ("X", -1),
    "r": ("Y", 1),
    "l": ("Y", -1),
}
"""The Pauli whose eigenspace each letter projects on, and the eigenvalue."""
PAULIS = {
    "X": np.array([[0, 1], [1, 0]]),
    "Y": np.array([[0, -1j], [1j, 0]]),
    "Z": np.diag([1, -1]),
}
_MOST_EXPANDED_PROJECTORS = 3
"""A word with up to this many projectors is expanded in Pauli strings.

The identity among those needs no circuit, but each further projector doubles their number.
"""


@cache
def letter_matrix(letter: str) -> np.ndarray:
    """The 2 by 2 matrix of a Pauli or a projector."""
    if letter in PAULIS:
        return PAULIS[letter]
    pauli, sign = PROJECTORS[letter]
    return (np.eye(2) + sign * PAULIS[pauli]) / 2


def basis_of(word: Word) -> dict[int, str]:
    """The Pauli that each qubit is measured in."""
    return {qubit: PROJECTORS.get(letter, letter)[0] for qubit, letter in word}


def projectors_of(word: Word) -> Word:
    """The factors of a word that are projectors."""
    return tuple(factor for factor in word if factor[1] in PROJECTORS)


def collect(terms: Iterable[tuple[Word, Number]]) -> dict[Word, Number]:
    """Add up the coefficients of equal words, and drop those that cancel."""
    sums: dict[Word, Any] = defaultdict(float)
    for word, coefficient in terms:
        sums[word] += coefficient
    return {word: coefficient for word, coefficient in sums.items() if coefficient}


def in_paulis(word: Word) -> list[tuple[Word, float]]:
    """Expand the projectors of a word, and return the Pauli words with their coefficients."""
    choices = [
        [((), 0.5), (((qubit, PROJECTORS[letter][0]),), PROJECTORS[letter][1] / 2)]
        if letter in PROJECTORS
        else [(((qubit, letter),), 1.0)]
        for qubit, letter in word
    ]
    return [
        (sum((factor for factor, _ in picked), ()), math.prod(weight for _, weight in picked))
        for picked in product(*choices)
    ]


def moved(observable: Mapping[Word, Number], positions: Any) -> dict[Word, Number]:
    """The observable with qubit q at ``positions[q]``."""
    return {tuple(sorted((positions[q], p) for q, p in w)): c for w, c in observable.items()}


def to_sparse(observable: Mapping[Word, Any], num_qubits: int) -> SparseObservable:
    """Convert a sum of words to a ``SparseObservable``."""
    terms = [("".join(p for _, p in w), [q for q, _ in w], c) for w, c in observable.items()]
    return SparseObservable.from_sparse_list(terms, num_qubits)


def to_matrix(observable: Mapping[Word, Any], num_qubits: int, *, sparse: bool = False) -> Any:
    """Convert a sum of words to a matrix, dense or sparse."""
    return SparsePauliOp.from_sparse_observable(to_sparse(observable, num_qubits)).to_matrix(sparse)


def norm_bound(observable: Mapping[Word, Any]) -> float:
    """Bound the norm of a sum of words by the sizes of its coefficients."""
    return float(sum(map(abs, observable.values())))


def words_of(observable: SparseObservable) -> list[tuple[Word, complex]]:
    """The terms of a ``SparseObservable`` as they stand, each as (word, coefficient)."""
    return [(tuple(zip(qubits, letters)), c) for letters, qubits, c in observable.to_sparse_list()]


def from_sparse(observable: SparseObservable) -> dict[Word, complex]:
    """Convert a ``SparseObservable`` to a sum of words, expanding those with few projectors."""
    terms = words_of(observable)
    # Qiskit numbers Z, X and Y as 1 to 3, and the projectors higher.
    if set(np.unique(observable.bit_terms).tolist()) <= {1, 2, 3}:
        return collect(terms)
    return collect(
        (new, coefficient * weight)
        for word, coefficient in terms
        for new, weight in (
            in_paulis(word)
            if len(projectors_of(word)) <= _MOST_EXPANDED_PROJECTORS
            else [(word, 1.0)]
        )
    )


def from_matrix(operator: Entries) -> dict[Word, complex]:
    """Convert a matrix on whole qubits to a sum of words, keeping projectors that factor out."""
    matrix, factored = operator.dense(), []
    rest: list[int] = []
    for qubit in reversed(range(qubits_for(operator.dim))):
        high, low = 1 << len(rest), 1 << qubit
        blocks = matrix.reshape(high, 2, low, high, 2, low)
        corners = [[blocks[:, a, :, :, b, :] for b in (0, 1)] for a in (0, 1)]
        trace = corners[0][0] + corners[1][1]
        letter = next(
            (p for p in PROJECTORS if _is_product(corners, p, trace, operator.size)), None
        )
        if letter is None:
            rest.insert(0, qubit)
        else:
            factored.append((qubit, letter))
            matrix = trace.reshape(high * low, -1)
    if len(factored) <= _MOST_EXPANDED_PROJECTORS:
        return from_sparse(SparseObservable(operator.pauli_op()))
    others: dict[Word, complex] = {(): complex(matrix[0, 0])}
    if rest:
        others = moved(from_sparse(SparseObservable(Entries.from_dense(matrix).pauli_op())), rest)
    return collect((tuple(sorted((*word, *factored))), c) for word, c in others.items())


def _is_product(
    corners: list[list[np.ndarray]], letter: str, trace: np.ndarray, size: float
) -> bool:
    """Whether a matrix is this projector on one qubit, times ``trace`` on the others.

    ``corners[a][b]`` is the matrix's block ⟨a|·|b⟩ on that qubit, and ``size`` its largest entry.
    """
    factor = letter_matrix(letter)
    return all(
        np.abs(corners[a][b] - factor[a, b] * trace).max() <= 1e-15 * size
        for a, b in ((0, 1), (0, 0), (1, 0))
    )


def read_measured(value: Any, dims: tuple[int, ...], name: str) -> Entries | dict[Word, complex]:
    """Read an operator that is to be measured on a system with these ``dims``.

    A matrix may be on the system's levels or on its qubits, and is returned on the qubits. An
    operator in Pauli form is returned as a sum of words.
    """
    size, levels = total_qubits(dims), math.prod(dims)
    if isinstance(value, PAULI_FORMS):
        observable = read_sparse_observable(value, name)
        if observable.num_qubits == size:
            return from_sparse(observable)
        found = f"on {observable.num_qubits} qubit(s)"
    else:
        reading = read_operator(value, name)
        check_tensor_order(value, dims, name)
        if isinstance(reading.form, Entries) and reading.dim in (levels, 2**size):
            return pad(reading.form, dims) if reading.dim == levels else reading.form
        found = reading.describe()
    raise InputError(f"{name} is {found}, but the system has dims {dims} on {size} qubit(s).")


def check_matrix_size(operator: Entries, name: str) -> Entries:
    """Return the matrix, unless it is too large to be expanded in Pauli strings."""
    if (size := qubits_for(operator.dim)) > limits.OPERATOR_QUBITS:
        raise KrausSeriesError(
            f"{name} is a matrix on {size} qubits; the limit is {limits.OPERATOR_QUBITS}. "
            "Give it as a SparsePauliOp."
        )
    return operator


def as_words(operator: Entries | dict[Word, complex], name: str) -> dict[Word, complex]:
    """Convert either result of ``read_measured`` to a sum of words."""
    if isinstance(operator, Entries):
        return from_matrix(check_matrix_size(operator, name)) if operator.size else {}
    return operator


def commuting_groups(strings: list[dict[int, str]]) -> tuple[list[dict[int, str]], list[int]]:
    """Group Pauli strings that commute qubit by qubit, so that they share a measurement.

    A string is a letter for each of its qubits. Returns the measurement bases in that form, and for
    each string the number of its basis. Qiskit's own grouping builds a graph over all pairs of
    dense strings, which is too slow on many qubits.
    """
    bases: list[dict[int, str]] = []
    homes = [0] * len(strings)
    for index in sorted(range(len(strings)), key=lambda index: -len(strings[index])):
        letters = strings[index].items()
        fitting = (
            n for n, basis in enumerate(bases) if all(basis.get(q, p) == p for q, p in letters)
        )
        homes[index] = next(fitting, len(bases))
        if homes[index] == len(bases):
            bases.append({})
        bases[homes[index]].update(letters)
    return bases, homes
