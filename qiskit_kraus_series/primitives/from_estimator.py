"""Expectation values through an Estimator, which applies the filter as part of each observable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ..systems.forms import PauliString, letters_of
from .assembly import Assembler, Built
from .fanout import fan_out, positions_by_value
from .requests import Requests
from .results import Results
from .selection import Selection
from .slots import Slots
from .tally import Tally, check_trace

Pieces = dict[int, dict[PauliString, float]]
"""The Pauli terms that one cone contributes to each observable."""

_MOST_FILTERS = 6
"""More filters than this are folded into two."""
_EXACT_STRINGS = 512
"""Pauli strings per cone in one exact PUB; Aer's time grows with their square."""


@dataclass(frozen=True, eq=False)
class EstimatorTally(Tally):
    """An entry's values stand in its row from ``columns[entry]`` on, divided by ``scales``."""

    columns: np.ndarray
    scales: np.ndarray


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
    selections = [selection for selection, _ in cones]
    filters = [slots.num_filters(selection.cone) for selection in selections]
    tallies, chunks = [], []
    for number, (selection, pieces) in enumerate(cones):
        strings = (
            _EXACT_STRINGS >> min(filters[number], _MOST_FILTERS) if precision == 0 else np.inf
        )
        own = []
        for chunk in _chunks(pieces, strings):
            scales = np.array([sum(map(abs, terms.values())) for terms in chunk.values()])
            scaled = [
                {s: c / n for s, c in terms.items()} for terms, n in zip(chunk.values(), scales)
            ]
            # With no filter the trace is known, and Runtime has nothing to measure for it.
            trace = renormalize and filters[number] > 0
            rows, columns = np.zeros((2, len(selection.terms)), dtype=int)
            tally = EstimatorTally(
                number, np.array(list(chunk)), rows, selection.bindings, selection.coefficients,
                selection.totals, selection.draws, trace, columns, scales,
            )  # fmt: skip
            own.append((tally, scaled + [{(0, 0): 1.0}] * trace))
            tallies.append(tally)
        chunks.append(own)
    needs = [_needs(s, precision, requests.traits.independent) for s in selections]

    for group in fan_out(slots, selections, [count > _MOST_FILTERS for count in filters], warm):
        built = assembler.build(slots.slots, group)
        for index in range(max((len(chunks[number]) for number in group.served), default=0)):
            observables: list[SparseObservable] = []
            need, served = np.full(len(group.values), np.nan), []
            for number, (entries, rows) in group.served.items():
                if index < len(chunks[number]):
                    tally, scaled = chunks[number][index]
                    tally.columns[entries] = len(observables)
                    observables += _filtered(scaled, built, selections[number].cone)
                    np.fmax.at(need, rows, needs[number][entries])
                    served.append((tally, entries, rows))
            used = np.unique(np.concatenate([rows for _, _, rows in served]))
            array = ObservablesArray(observables, validate=False)
            ids = requests.add(
                built.circuit, group.values[used][:, built.columns], need[used], array
            )
            for tally, entries, rows in served:
                tally.rows[entries] = ids[np.searchsorted(used, rows)]
    return tallies


def _chunks(pieces: Pieces, most_strings: float) -> list[Pieces]:
    chunks: list[Pieces] = [{}]
    strings: set[PauliString] = set()
    for number, terms in pieces.items():
        if len(strings) >= most_strings and not strings.issuperset(terms):
            chunks.append({})
            strings = set()
        chunks[-1][number] = terms
        strings.update(terms)
    return chunks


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
    observables: list[dict[PauliString, float]], built: Built, cone: tuple[int, ...]
) -> list[SparseObservable]:
    """Each observable times the projector on the filters, in Paulis: few Estimators take more."""
    filters = [qubit for slot in cone for qubit in built.filters[slot]]
    result = []
    for terms in observables:
        triples = []
        for string, coefficient in terms.items():
            letters = letters_of(string)
            qubits = [*(built.wires[wire] for wire in letters), *filters]
            triples.append(("".join(letters.values()) + "0" * len(filters), qubits, coefficient))
        result.append(
            SparseObservable.from_sparse_list(triples, built.circuit.num_qubits).as_paulis()
        )
    return result


def combine_estimates(
    tallies: list[EstimatorTally], results: Results, shape: tuple[int, int], independent: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Values, and upper bounds on their standard errors, by (binding, observable)."""
    values, stds = np.zeros((2, *shape))
    for tally in tallies:
        width = len(tally.observables) + tally.renormalize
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
        values[:, tally.observables] += tally.scales * total
        # Cones share circuits, and an Estimator does not say how their errors are correlated.
        stds[:, tally.observables] += tally.scales * std
    return values, stds
