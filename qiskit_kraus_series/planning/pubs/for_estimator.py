"""Expectation values through an Estimator, which applies the filter as part of each observable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ...results.records import EstimatorTally
from ...systems.observables import Observable, Word, moved, projectors_of, to_sparse
from ..allocation import pooled
from ..circuits.assembly import Built
from ..circuits.fanout import fan_out
from ..draft import Draft
from ..selection import Selection
from ..settings import Capabilities
from ..slots import Cone, Slots

_MOST_FILTERS = 6
"""More filters than this are folded into two."""
_EXACT_STRINGS = 512
"""Pauli strings per cone in one exact PUB; Aer's time grows with their square."""


def fold_projectors(
    pieces: dict[int, Observable], filters: int, primitive: Capabilities, trace: bool
) -> dict[Word | None, dict[int, Observable]]:
    """A cone's words by the projectors to fold with its filters; ``None`` for no folding.

    Each projector or filter that is left in an observable doubles its Pauli strings.
    """
    kinds = {projectors_of(word) for terms in pieces.values() for word in terms} - {()}
    left = filters if filters <= _MOST_FILTERS else 2
    found: dict[Word | None, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
    for number, terms in pieces.items():
        for word, coefficient in terms.items():
            own = projectors_of(word)
            taken = primitive.dense and len(own) <= 12 and all(p in "01" for _, p in own)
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
    draft: Draft,
    slots: Slots,
    cones: list[tuple[Selection, dict[int, Observable]]],
    precision: float | None,
    noise_factor: int,
) -> list[EstimatorTally]:
    """Ask for the runs of each cone's terms."""
    primitive, assembler = draft.primitive, draft.cache.assembler(slots.program, draft.settings)
    renormalize = bool(draft.settings.mitigate) and not slots.truncated
    # Packed together, commuting factors would widen each other's cones in the simulator.
    alone = primitive.dense and any(e.commuting for own in slots.blocks.values() for e in own)
    selections, folded, tallies = [], [], []
    chunks: list[list[tuple[EstimatorTally, list[Observable], dict[Any, Any]]]] = []
    for number, (selection, whole) in enumerate(cones):
        filters = slots.num_filters(selection.cone)
        doubts = slots.doubts(selection.cone, selection.options)[selection.terms]
        strings = _EXACT_STRINGS >> min(filters, _MOST_FILTERS)
        # With no filter the trace is known, and Runtime has nothing to measure for it.
        trace = renormalize and filters > 0
        for projectors, pieces in fold_projectors(whole, filters, primitive, trace).items():
            selections.append(selection)
            traced = trace and not projectors
            folded.append(() if projectors is None and alone else projectors)
            chunks.append([])
            exact = precision == 0 and not primitive.dense
            for observables, scales, sent in _chunks(pieces, strings if exact else None):
                rows, columns = np.zeros((2, len(selection.terms)), dtype=int)
                tally = EstimatorTally(
                    number, observables, rows, selection.bindings, selection.coefficients,
                    selection.totals, selection.draws, traced, columns, scales,
                    selection.coefficients * doubts if doubts.any() else None,
                )  # fmt: skip
                chunks[-1].append((tally, sent + [{(): 1.0}] * traced, {}))
                tallies.append(tally)
    observed = frozenset(
        w for _, own in cones for terms in own.values() for word in terms for w, _ in word
    )
    needs = [_needs(s, precision, primitive.independent) for s in selections]

    for sweep in fan_out(slots, selections, folded, draft.settings.pass_manager is not None):
        built = assembler.build(
            slots.slots, sweep.templates, sweep.folded, observed=observed
        ).amplified(noise_factor)
        for index in range(max((len(chunks[number]) for number in sweep.served), default=0)):
            sparse: list[SparseObservable] = []
            need, served = np.full(len(sweep.values), np.nan), []
            for number, (entries, rows) in sweep.served.items():
                if index < len(chunks[number]):
                    tally, sent, known = chunks[number][index]
                    tally.columns[entries] = len(sparse)
                    sparse += _filtered(sent, built, selections[number].cone, primitive, known)
                    own = needs[number][entries]
                    if primitive.independent and tally.draws.any():
                        own = pooled(
                            own, sweep.values[rows][:, built.columns], tally.bindings[entries]
                        )
                    np.fmax.at(need, rows, own)
                    served.append((tally, entries, rows))
            used = np.unique(np.concatenate([rows for _, _, rows in served]))
            array = ObservablesArray(np.fromiter(sparse, dtype=object), validate=False)
            ids = draft.add(built.circuit, sweep.values[used][:, built.columns], need[used], array)
            for tally, entries, rows in served:
                tally.rows[entries] = ids[np.searchsorted(used, rows)]
    return tallies


def _chunks(
    pieces: dict[int, Observable], most_words: int | None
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
    observables: list[Observable],
    built: Built,
    cone: Cone,
    primitive: Capabilities,
    known: dict[Any, Any],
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
            taken = primitive.dense and not any(p in "+-rl" for word in terms for _, p in word)
            known[key].append(sparse if taken else sparse.as_paulis().simplify(0))
    return known[key]
