"""Expectation values through an Estimator, which applies the filter as part of each observable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ..systems.observables import Observable, Word, moved, projectors_of, to_sparse
from .assembly import Assembler, Built
from .fanout import fan_out, positions_by_value
from .requests import Requests
from .results import Results
from .selection import Selection
from .slots import Cone, Slots
from .tally import Tally, check_trace
from .traits import Traits

Pieces = dict[int, Observable]
"""The words that one cone contributes to each observable."""

_MOST_FILTERS = 6
"""More filters than this are folded into two."""
_EXACT_STRINGS = 512
"""Pauli strings per cone in one exact PUB; Aer's time grows with their square."""


@dataclass(frozen=True, eq=False)
class EstimatorTally(Tally):
    """An entry's values stand in its row from ``columns[entry]`` on.

    ``scales`` turns them into the observables: a factor for each, or a matrix by (value,
    observable).
    """

    columns: np.ndarray
    scales: np.ndarray


def fold_projectors(
    pieces: Pieces, filters: int, traits: Traits, trace: bool
) -> dict[Word | None, Pieces]:
    """A cone's words by the projectors to fold with its filters; ``None`` for no folding.

    Each projector or filter that is left in an observable doubles its Pauli strings.
    """
    kinds = {projectors_of(word) for terms in pieces.values() for word in terms} - {()}
    left = filters if filters <= _MOST_FILTERS else 2
    found: dict[Word | None, Pieces] = defaultdict(lambda: defaultdict(dict))
    for number, terms in pieces.items():
        for word, coefficient in terms.items():
            own = projectors_of(word)
            taken = traits.projectors and len(own) <= 12 and all(p in "01" for _, p in own)
            # The trace cannot be read once projectors are folded with the filters.
            if (
                own
                and not taken
                and not (trace and len(own) <= 12)
                and 2 ** (len(own) + left) > 64 * len(kinds)
            ):
                found[own][number][tuple(f for f in word if f not in own)] = coefficient
            else:
                found[() if filters > _MOST_FILTERS else None][number][word] = coefficient
    return found


def request_estimates(
    requests: Requests,
    assembler: Assembler,
    slots: Slots,
    cones: list[tuple[Selection, Pieces]],
    precision: float | None,
    renormalize: bool,
    warm: bool,
) -> list[EstimatorTally]:
    """Ask for the runs of each cone's terms. ``warm`` is that of :func:`fan_out`."""
    traits = requests.traits
    selections, folded, tallies, chunks = [], [], [], []
    for number, (selection, whole) in enumerate(cones):
        filters = slots.num_filters(selection.cone)
        strings = _EXACT_STRINGS >> min(filters, _MOST_FILTERS)
        # With no filter the trace is known, and Runtime has nothing to measure for it.
        trace = renormalize and filters > 0
        for projectors, pieces in fold_projectors(whole, filters, traits, trace).items():
            selections.append(selection)
            traced = trace and not projectors
            folded.append(projectors)
            chunks.append([])
            exact = precision == 0 and not traits.projectors
            for observables, scales, sent in _chunks(pieces, strings if exact else None):
                rows, columns = np.zeros((2, len(selection.terms)), dtype=int)
                tally = EstimatorTally(
                    number, observables, rows, selection.bindings, selection.coefficients,
                    selection.totals, selection.draws, traced, columns, scales,
                )  # fmt: skip
                chunks[-1].append((tally, sent + [{(): 1.0}] * traced, {}))
                tallies.append(tally)
    needs = [_needs(s, precision, traits.independent) for s in selections]

    for group in fan_out(slots, selections, folded, warm):
        built = assembler.build(slots.slots, group)
        for index in range(max((len(chunks[number]) for number in group.served), default=0)):
            sparse: list[SparseObservable] = []
            need, served = np.full(len(group.values), np.nan), []
            for number, (entries, rows) in group.served.items():
                if index < len(chunks[number]):
                    tally, sent, known = chunks[number][index]
                    tally.columns[entries] = len(sparse)
                    sparse += _filtered(sent, built, selections[number].cone, traits, known)
                    np.fmax.at(need, rows, needs[number][entries])
                    served.append((tally, entries, rows))
            used = np.unique(np.concatenate([rows for _, _, rows in served]))
            array = ObservablesArray(np.fromiter(sparse, dtype=object), validate=False)
            ids = requests.add(
                built.circuit, group.values[used][:, built.columns], need[used], array
            )
            for tally, entries, rows in served:
                tally.rows[entries] = ids[np.searchsorted(used, rows)]
    return tallies


def _chunks(
    pieces: Pieces, most_words: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Observable]]]:
    """The numbers of some observables, their scales, and what is sent for them, of norm 1 at most.

    With ``most_words``, an exact Estimator is sent each word once, and so many at a time.
    """
    words = list(dict.fromkeys(chain(*pieces.values())))
    if most_words is None or (
        len(words) <= most_words and sum(map(len, pieces.values())) <= 2 * len(words)
    ):
        scales = np.array([sum(map(abs, terms.values())) for terms in pieces.values()])
        sent = [{w: c / n for w, c in terms.items()} for terms, n in zip(pieces.values(), scales)]
        yield np.array(list(pieces)), scales, sent
        return
    users = defaultdict(list)
    for number, terms in pieces.items():
        for word in terms:
            users[word].append(number)
    for start in range(0, len(words), most_words):
        chunk = words[start : start + most_words]
        numbers = sorted({number for word in chunk for number in users[word]})
        matrix = np.array([[pieces[number].get(word, 0.0) for number in numbers] for word in chunk])
        yield np.array(numbers), matrix, [{word: 1.0} for word in chunk]


def _needs(selection: Selection, precision: float | None, independent: bool) -> np.ndarray:
    """The 1/ε² per entry that costs the fewest shots for the precision.

    Independent errors need Σ w²ε² ≤ precision², and errors that may be equal Σ wε ≤ precision.
    """
    if not precision:
        return np.full(len(selection.terms), np.nan if precision is None else np.inf)
    shares = np.abs(selection.coefficients) ** (1 if independent else 2 / 3)
    sums = np.bincount(selection.bindings, shares)[selection.bindings]
    # Sampling the terms has used half of the variance.
    variance = precision**2 / (2 if selection.draws.any() else 1)
    return shares * sums ** (1 if independent else 2) / variance


def _filtered(
    observables: list[Observable], built: Built, cone: Cone, traits: Traits, known: dict[Any, Any]
) -> list[SparseObservable]:
    """Each observable times the projector on the filters; in Paulis, unless more is taken.

    ``known`` keeps the result for the circuits that have the same qubits in the same places.
    """
    filters = (
        [q for slot in cone for q in built.filters[slot]] if built.folded is None else built.folded
    )
    if "wires" not in known:
        known["wires"] = sorted(
            {wire for terms in observables for word in terms for wire, _ in word}
        )
    key = built.circuit.num_qubits, *filters, *(built.wires[wire] for wire in known["wires"])
    if key not in known:
        known[key], tail = [], [(qubit, "0") for qubit in filters]
        for terms in observables:
            whole = {(*word, *tail): c for word, c in moved(terms, built.wires).items()}
            sparse = to_sparse(whole, built.circuit.num_qubits)
            taken = traits.projectors and not any(p in "+-rl" for word in terms for _, p in word)
            known[key].append(sparse if taken else sparse.as_paulis().simplify(0))
    return known[key]


def combine_estimates(
    tallies: list[EstimatorTally], results: Results, shape: tuple[int, int], independent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Values, and upper bounds on their standard errors, by (binding, observable)."""
    values, stds = np.zeros((2, *shape))
    for tally in tallies:
        width = len(tally.scales) + tally.renormalize
        means, errors = results.estimates(tally.rows, tally.columns[:, None] + np.arange(width))
        weights = tally.coefficients[:, None]
        total, variance = np.zeros((2, shape[0], width))
        np.add.at(total, tally.bindings, weights * means)
        # Entries that ran as one row have one error, and so has everything under a shared seed.
        keys = np.column_stack([tally.bindings, tally.rows * independent])
        sources, inverse = np.unique(keys, axis=0, return_inverse=True)
        spread = np.zeros((len(sources), width))
        np.add.at(spread, inverse.ravel(), np.abs(weights) * errors)
        np.add.at(variance, sources[:, 0], spread**2)
        for binding, at in positions_by_value(tally.bindings).items() if tally.draws.any() else ():
            variance[binding] += tally.sampling_variance(binding, weights[at, 0], means[at], 0.0)
        std = np.sqrt(variance)
        if tally.renormalize:
            trace = total[:, -1:]
            check_trace(trace)
            total = total[:, :-1] / trace
            std = (std[:, :-1] + np.abs(total) * std[:, -1:]) / trace
        mix = np.multiply if tally.scales.ndim == 1 else np.matmul
        values[:, tally.observables] += mix(total, tally.scales)
        # Cones share circuits, and an Estimator does not say how their errors are correlated.
        stds[:, tally.observables] += mix(std, np.abs(tally.scales))
    return values, stds
