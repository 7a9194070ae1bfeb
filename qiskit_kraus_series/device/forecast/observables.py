"""What is read at the end of a circuit, written in Pauli strings on the device's qubits."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from qiskit.quantum_info import SparseObservable

from ...pauli.transfer import LETTERS
from ...results.records import REGISTER, SamplerTally
from ...results.shots.strings import PARITY, PROJECTOR
from .sources import Outline

_MOST_MERGED = 6
"""A string on more qubits is kept as a product of one-qubit factors, since a factor is made dense
when it is propagated."""


class PauliFactor(NamedTuple):
    """A sum of Pauli strings, ``letters[string, qubit]``, whose norm is at most ``size``."""

    qubits: tuple[int, ...]
    letters: np.ndarray
    coefficients: np.ndarray
    size: float = 1.0


Product = list[PauliFactor]
"""A tensor product of factors on different qubits."""
Column = list[Product]
"""A sum of products, which is one value that is read from a row."""


def sampled_columns(tally: SamplerTally, entry: int, outline: Outline) -> list[Column]:
    """Return the observables that a tally reads from the bits of one of its entries.

    They include the filters, and the table by which that Kraus term relabels its outcomes.
    """
    register = next(own for own in outline.circuit.cregs if own.name == REGISTER)
    measured = outline.listing.measured
    qubit_of = {number: measured[bit] for number, bit in enumerate(register) if bit in measured}
    # A term that needs fewer filters than others leaves their bits at 0.
    filters = [_of_bits([qubit_of[bit]], PROJECTOR[0]) for bit in tally.filters if bit in qubit_of]
    columns = []
    for number, string in enumerate(tally.strings):
        functions = dict.fromkeys(string, PARITY)
        functions |= {bit: PROJECTOR[value] for bit, value in tally.projectors[number]}
        product = list(filters)
        for block, bits in enumerate(tally.blocks):
            table = tally.tables[tally.table_of[entry, block]]
            outcomes, values = np.where(table < 0, -1 - table, table), np.ones(len(table))
            own = [
                (place, functions.pop(bit)) for place, bit in enumerate(bits) if bit in functions
            ]
            for place, function in own:
                values *= function[outcomes >> place & 1]
            if tally.discard:
                values[table < 0] = 0
            if own or tally.discard:
                product.append(_of_bits([qubit_of[bit] for bit in bits], values))
        product += [_of_bits([qubit_of[bit]], function) for bit, function in functions.items()]
        columns.append([product])
    return columns


def bit_columns(outline: Outline) -> list[Column]:
    """Return the Z of each of the user's bits and then the identity, each times the filters."""
    circuit, measured = outline.circuit, outline.listing.measured
    ours = {bit for register in circuit.cregs if register.name == REGISTER for bit in register}
    filters = [_of_bits([measured[bit]], PROJECTOR[0]) for bit in measured if bit in ours]
    theirs = (bit for bit in circuit.clbits if bit not in ours)
    signs = [[_of_bits([measured[bit]], PARITY)] if bit in measured else [] for bit in theirs]
    return [[filters + sign] for sign in [*signs, []]]


def observable_column(observable: SparseObservable) -> Column:
    """Return an Estimator's observable as a column.

    Strings that lie within the qubits of another share a factor, so that an observable is
    propagated together with its filters.
    """
    groups: dict[frozenset[int], list[tuple[dict[int, str], float]]] = {}
    by_qubit: dict[int, list[frozenset[int]]] = {}
    column: Column = []
    terms = sorted(observable.as_paulis().to_sparse_list(), key=lambda term: -len(term[1]))
    for letters, qubits, coefficient in terms:
        if len(qubits) > _MOST_MERGED:
            first, *others = (_of_strings((q,), [({q: p}, 1.0)]) for q, p in zip(qubits, letters))
            scaled = first._replace(coefficients=np.real([coefficient]), size=abs(coefficient))
            column.append([scaled, *others])
            continue
        homes = by_qubit.get(qubits[0], []) if qubits else list(groups)
        home = next((own for own in homes if own.issuperset(qubits)), frozenset(qubits))
        if home not in groups:
            groups[home] = []
            for qubit in home:
                by_qubit.setdefault(qubit, []).append(home)
        groups[home].append((dict(zip(qubits, letters)), coefficient.real))
    return column + [[_of_strings(tuple(home), strings)] for home, strings in groups.items()]


def size_of(product: Product) -> float:
    """Return a bound on the operator norm of a product."""
    return float(np.prod([factor.size for factor in product]))


def _of_strings(
    qubits: tuple[int, ...], strings: list[tuple[dict[int, str], float]]
) -> PauliFactor:
    letters = [[LETTERS.index(string.get(q, "I")) for q in qubits] for string, _ in strings]
    coefficients = np.array([coefficient for _, coefficient in strings])
    return PauliFactor(
        qubits, np.array(letters, dtype=int), coefficients, np.abs(coefficients).sum()
    )


def _of_bits(qubits: Sequence[int], values: np.ndarray) -> PauliFactor:
    """Return the diagonal operator with these values, whose lowest bit is the first qubit."""
    for place in range(len(qubits)):
        values = np.array([[0.5, 0.5], [0.5, -0.5]]) @ values.reshape(-1, 2, 1 << place)
    (strings,) = np.nonzero(values.ravel() != 0) if values.any() else (np.zeros(1, dtype=int),)
    letters = 3 * (strings[:, None] >> np.arange(len(qubits)) & 1)
    return PauliFactor(tuple(qubits), letters, values.ravel()[strings])
