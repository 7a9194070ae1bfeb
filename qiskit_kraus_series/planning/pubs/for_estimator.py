"""Expectation values through an Estimator, which applies the filter as part of each observable."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ... import signed_sums
from ...device.target.description import Instructions
from ...model.observables import Observable, Word, moved, projectors_of, to_sparse
from ...results.records import EstimatorTally
from ..circuits.assembly import Blueprint, Built
from ..circuits.sweeps import Sweep, fan_out
from ..packing.draft import Demand
from ..packing.marked import MarkedCircuit
from ..selection import Selection
from ..slots import Cone, Slots
from .base import Context
from .observables import mixed_value

_MOST_FILTERS = 6
"""More filters than this are folded into two."""
_MOST_PROJECTORS = 12
_EXACT_STRINGS = 512
"""Pauli strings per cone in one exact PUB; Aer's time grows with their square."""


class _Placement(NamedTuple):
    """Where a circuit has the qubits that some observables read."""

    num_qubits: int
    filters: tuple[int, ...]
    wires: tuple[int, ...]


class _Chunk:
    """Observables that are sent together, and the tally of their values."""

    def __init__(self, tally: EstimatorTally, observables: list[Observable]) -> None:
        self.tally, self._observables = tally, observables
        self._wires = sorted({wire for terms in observables for word in terms for wire, _ in word})
        self._placed: dict[_Placement, list[SparseObservable]] = {}

    def filtered(self, built: Built, cone: Cone, allowed: Instructions) -> list[SparseObservable]:
        """Each times the projector on the filters; in Paulis, unless projectors are taken."""
        filters, width = built.folded, built.circuit.num_qubits
        if filters is None:
            filters = [qubit for slot in cone for qubit in built.filters[slot]]
        place = _Placement(width, tuple(filters), tuple(built.wires[w] for w in self._wires))
        if place not in self._placed:
            self._placed[place], tail = [], [(qubit, "0") for qubit in filters]
            for terms in self._observables:
                whole = {(*word, *tail): c for word, c in moved(terms, built.wires).items()}
                sparse = to_sparse(whole, width)
                if not allowed.takes_projectors or any(p in "+-rl" for w in terms for _, p in w):
                    sparse = sparse.as_paulis().simplify(0)
                self._placed[place].append(sparse)
        return self._placed[place]


class _Ending(NamedTuple):
    """The circuits of a cone that end alike: with the projectors ``folded``, or with none."""

    selection: Selection
    folded: Word | None
    chunks: list[_Chunk]
    needs: np.ndarray


def request_estimates(
    context: Context,
    slots: Slots,
    cones: list[tuple[Selection, dict[int, Observable]]],
    precision: float | None,
    noise_factor: int,
    *,
    only: frozenset[int] | None,
) -> list[EstimatorTally]:
    """Ask for the runs of each cone's terms. ``only`` is the blueprint's."""
    endings: list[_Ending] = []
    for number, (selection, pieces) in enumerate(cones):
        endings += _endings(context, slots, selection, pieces, number=number, precision=precision)
    words = (word for _, pieces in cones for terms in pieces.values() for word in terms)
    observed = frozenset(wire for word in words for wire, _ in word)
    assembler = context.cache.assembler(slots.program, context.target)
    selections, folded = [e.selection for e in endings], [e.folded for e in endings]
    for sweep in fan_out(slots, selections, folded, context.target.compiler is not None):
        blueprint = Blueprint(sweep.templates, sweep.folded, observed=observed, only=only)
        built = assembler.build(slots.slots, blueprint)
        circuit = built.runnable(context.target, noise_factor)
        for index in range(max((len(endings[n].chunks) for n in sweep.served), default=0)):
            _request_chunk(context, sweep, built, endings, circuit=circuit, index=index)
    return [chunk.tally for ending in endings for chunk in ending.chunks]


def _request_chunk(
    context: Context,
    sweep: Sweep,
    built: Built,
    endings: list[_Ending],
    *,
    circuit: QuantumCircuit | MarkedCircuit,
    index: int,
) -> None:
    """One PUB, with the chunk of this number from every ending that the sweep serves."""
    target, observables, demands, served = context.target, list[SparseObservable](), [], []
    for number, (entries, rows) in sweep.served.items():
        selection, _, chunks, needs = endings[number]
        if index >= len(chunks):
            continue
        chunks[index].tally.columns[entries] = len(observables)
        observables += chunks[index].filtered(built, selection.cone, target.instructions)
        pools = selection.pools(entries) if target.has_independent_errors else None
        demands.append(Demand(rows, needs[entries], pools))
        served.append((chunks[index].tally, entries))
    array = ObservablesArray(np.fromiter(observables, dtype=object), validate=False)
    numbers = context.draft.add(circuit, sweep.values[:, built.columns], demands, array)
    for (tally, entries), rows in zip(served, numbers):
        tally.rows[entries] = rows


def _endings(
    context: Context,
    slots: Slots,
    selection: Selection,
    pieces: dict[int, Observable],
    *,
    number: int,
    precision: float | None,
) -> Iterator[_Ending]:
    allowed, filters = context.target.instructions, slots.num_filters(selection.cone)
    needs = _needs(selection, precision, context.target.has_independent_errors)
    doubts = slots.doubts(selection.cone, selection.options)[selection.terms]
    # With no filter the trace is known, and Runtime has nothing to measure for it.
    needs_trace = bool(context.mitigate) and not slots.truncated and filters > 0
    # Packed together, commuting factors would widen each other's cones in the simulator.
    alone = allowed.cuts_light_cones and any(e.commuting for e in slots.expansions.values())
    most_words = None
    if precision == 0 and not allowed.takes_projectors:
        most_words = _EXACT_STRINGS >> min(filters, _MOST_FILTERS)
    for folded, own in _by_folded_projectors(pieces, filters, allowed, needs_trace).items():
        renormalize, chunks = needs_trace and not folded, []
        for observables, scales, sent in _chunks(own, most_words):
            tally = EstimatorTally(
                cone=number,
                observables=observables,
                rows=np.zeros(len(selection.terms), dtype=int),
                bindings=selection.bindings,
                coefficients=selection.coefficients,
                totals=selection.totals,
                draws=selection.draws,
                renormalize=renormalize,
                columns=np.zeros(len(selection.terms), dtype=int),
                scales=scales,
                batches=selection.batches,
                doubts=selection.coefficients * doubts if doubts.any() else None,
                mixed=np.array([mixed_value(terms) for terms in sent]) if renormalize else None,
            )
            chunks.append(_Chunk(tally, [*sent, {(): 1.0}] if renormalize else sent))
        yield _Ending(selection, () if folded is None and alone else folded, chunks, needs)


def _by_folded_projectors(
    pieces: dict[int, Observable], filters: int, allowed: Instructions, needs_trace: bool
) -> dict[Word | None, dict[int, Observable]]:
    """A cone's words by the projectors to fold with its filters; ``None`` for no folding.

    Each projector or filter that is left in an observable doubles its Pauli strings.
    """
    kinds = {projectors_of(word) for terms in pieces.values() for word in terms} - {()}
    filters_left = filters if filters <= _MOST_FILTERS else 2
    found: dict[Word | None, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
    for number, terms in pieces.items():
        for word, coefficient in terms.items():
            projectors = projectors_of(word)
            is_taken = allowed.takes_projectors and all(p in "01" for _, p in projectors)
            # The trace cannot be read once projectors are folded with the filters.
            stays = (is_taken or needs_trace) and len(projectors) <= _MOST_PROJECTORS
            is_cheap = 2 ** (len(projectors) + filters_left) <= 64 * len(kinds)
            if not projectors or stays or is_cheap:
                found[() if filters > _MOST_FILTERS else None][number][word] = coefficient
            else:
                rest = tuple(factor for factor in word if factor not in projectors)
                found[projectors][number][rest] = coefficient
    return found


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
    """For each entry, 1 over the square of the precision to ask for."""
    if not precision:
        return np.full(len(selection.terms), np.nan if precision is None else np.inf)
    # Sampling the terms has used half of the variance.
    variance = precision**2 / (2 if selection.draws.any() else 1)
    needs = signed_sums.needs(selection.coefficients, selection.bindings, independent)
    return needs * selection.efforts / variance
