"""Expectation values through a wrapped Estimator.

The ancilla filter becomes part of each observable, as a projector on 0. For k filters that is a
factor of 2^k in Pauli strings, so a few gates *fold* many filters, and an observable's own
projectors, into two qubits that are 0 only if all of them pass.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from qiskit.primitives import ObservablesArray
from qiskit.quantum_info import SparseObservable

from ... import signed_sums
from ...device.target.description import Instructions
from ...model.observables import Observable, Word, moved, norm_bound, projectors_of, to_sparse
from ...results.records import EstimatorTally
from ..circuits.assembly import AssembledCircuit, Blueprint
from ..packing.draft import Demand
from ..selection import Selection
from ..slots import Cone
from .observables import mixed_value, split_observables
from .runs import EntryDemand, MeasuredCone, RunRequester

_MOST_FILTERS = 6
"""The most filters that are left unfolded, at 64 Pauli strings for each string of an observable.

Folding fewer would add two-qubit gates to more circuits. Leaving more would slow the Estimator.
"""
_MOST_PROJECTORS = 12
"""The most projectors that ever stay in a string, which then stands for 4096 Pauli strings."""
_EXACT_STRINGS = 512
"""The most Pauli strings of a light cone in one exact PUB. Aer's time grows with their square."""


class _ObservableBatch:
    """Observables of one light cone that are sent in one PUB, and the tally of their values."""

    def __init__(self, tally: EstimatorTally, observables: list[Observable]) -> None:
        self.tally, self._observables = tally, observables
        self._wires = sorted({wire for terms in observables for s in terms for wire, _ in s})
        # By the circuit's width, its filter qubits, and the qubits of the wires that are read.
        self._cache: dict[tuple[int, tuple[int, ...], tuple[int, ...]], list[SparseObservable]] = {}

    def filtered(
        self, built: AssembledCircuit, cone: Cone, allowed: Instructions
    ) -> list[SparseObservable]:
        """Return the observables on a circuit's qubits, times the projector on 0 of each filter.

        They are expanded in Pauli strings unless the Estimator takes their projectors.
        """
        filters, width = built.folded, built.circuit.num_qubits
        if filters is None:
            filters = [qubit for slot in cone for qubit in built.filters[slot]]
        key = width, tuple(filters), tuple(built.wires[wire] for wire in self._wires)
        if key not in self._cache:
            self._cache[key], passed = [], [(qubit, "0") for qubit in filters]
            for terms in self._observables:
                whole = {(*string, *passed): c for string, c in moved(terms, built.wires).items()}
                sparse = to_sparse(whole, width)
                if not allowed.takes_projectors or any(p in "+-rl" for s in terms for _, p in s):
                    sparse = sparse.as_paulis().simplify(0)
                self._cache[key].append(sparse)
        return self._cache[key]


class _FoldedCone(NamedTuple):
    """The observables of a light cone that share circuits, since the same projectors are folded.

    ``folded`` is as in a ``Blueprint``, and ``needs`` is 1/precision² for each entry.
    """

    selection: Selection
    folded: Word | None
    batches: list[_ObservableBatch]
    needs: np.ndarray


def request_estimates(
    runs: RunRequester, cones: list[MeasuredCone], precision: float | None
) -> list[EstimatorTally]:
    """Add the runs of each light cone's terms to the draft, and return how to sum their values."""
    target = runs.context.target
    parts = [part for cone in cones for part in _split_by_folding(runs, cone, precision)]
    observed = frozenset(wire for cone in cones for wire in cone.wires)
    for sweep in runs.sweeps([part.selection for part in parts], [part.folded for part in parts]):
        built = runs.build(Blueprint(sweep.templates, sweep.folded, observed=observed))
        # PUB number k holds batch k of every light cone that the sweep serves.
        observables: dict[int, list[SparseObservable]] = defaultdict(list)
        demands: dict[int, list[EntryDemand]] = defaultdict(list)
        for number, (entries, rows) in sweep.entries_and_rows.items():
            selection, _, batches, needs = parts[number]
            pools = selection.pools(entries) if target.has_independent_errors else None
            demand = Demand(rows, needs[entries], pools)
            for k, batch in enumerate(batches):
                batch.tally.columns[entries] = len(observables[k])
                observables[k] += batch.filtered(built, selection.cone, target.instructions)
                demands[k].append(EntryDemand(demand, batch.tally.rows, entries))
        for k, own in observables.items():
            array = ObservablesArray(np.fromiter(own, dtype=object), validate=False)
            runs.request(built, sweep.values, demands[k], array)
    return [batch.tally for part in parts for batch in part.batches]


def _split_by_folding(
    runs: RunRequester, cone: MeasuredCone, precision: float | None
) -> Iterator[_FoldedCone]:
    """Split a light cone's observables by the projectors that are folded, and then into batches."""
    slots, target, selection = runs.slots, runs.context.target, cone.selection
    allowed, filters = target.instructions, slots.num_filters(selection.cone)
    needs = _needs(selection, precision, target.has_independent_errors)
    doubts = slots.doubts(selection.cone, selection.options)[selection.terms]
    # With no filter the trace is known, and Runtime has nothing to measure for it.
    needs_trace = bool(runs.context.mitigate) and not slots.truncated and filters > 0
    # In one circuit, commuting factors would widen each other's light cones in the simulator.
    # Folding, even of nothing, gives each light cone circuits of its own.
    alone = allowed.cuts_light_cones and any(e.commuting for e in slots.expansions.values())
    max_strings = None
    if precision == 0 and not allowed.takes_projectors:
        max_strings = _EXACT_STRINGS >> min(filters, _MOST_FILTERS)
    for folded, own in _by_folded_projectors(cone, filters, allowed, needs_trace).items():
        renormalize, batches = needs_trace and not folded, []
        for observables, scales, sent in _in_batches(own, max_strings):
            tally = EstimatorTally(
                **vars(cone.tally(observables, renormalize)),
                columns=np.zeros(len(selection.terms), dtype=int),
                scales=scales,
                doubts=selection.coefficients * doubts if doubts.any() else None,
                mixed=np.array([mixed_value(terms) for terms in sent]) if renormalize else None,
            )
            batches.append(_ObservableBatch(tally, [*sent, {(): 1.0}] if renormalize else sent))
        yield _FoldedCone(selection, () if folded is None and alone else folded, batches, needs)


def _by_folded_projectors(
    cone: MeasuredCone, filters: int, allowed: Instructions, needs_trace: bool
) -> dict[Word | None, dict[int, Observable]]:
    """Split the observables by the projectors to fold with the filters, and take those out.

    The key ``None`` stands for no folding. Each projector or filter that stays in an observable
    doubles its Pauli strings, while each set of projectors that is folded needs its own circuits.
    """
    kinds = set(map(projectors_of, cone.strings)) - {()}
    filters_left = filters if filters <= _MOST_FILTERS else 2

    def to_fold(string: Word) -> Word | None:
        projectors = projectors_of(string)
        is_taken = allowed.takes_projectors and all(p in "01" for _, p in projectors)
        # The trace cannot be read once projectors are folded with the filters.
        stays = (is_taken or needs_trace) and len(projectors) <= _MOST_PROJECTORS
        is_cheap = 2 ** (len(projectors) + filters_left) <= 2**_MOST_FILTERS * len(kinds)
        if not projectors or stays or is_cheap:
            return () if filters > _MOST_FILTERS else None
        return projectors

    found = split_observables(cone.observables, to_fold)
    for folded in filter(None, found):
        for number, terms in found[folded].items():
            found[folded][number] = {
                tuple(factor for factor in string if factor not in folded): coefficient
                for string, coefficient in terms.items()
            }
    return found


def _in_batches(
    observables: dict[int, Observable], max_strings: int | None
) -> Iterator[tuple[np.ndarray, np.ndarray, list[Observable]]]:
    """Yield for each batch the numbers of its observables, a tally's ``scales``, and what is sent.

    Usually there is one batch, of the observables scaled to a norm of at most 1. If they have more
    than ``max_strings`` strings, or repeat many, each distinct string is sent once instead.
    """
    strings = list(dict.fromkeys(chain(*observables.values())))
    if max_strings is None or (
        len(strings) <= max_strings and sum(map(len, observables.values())) <= 2 * len(strings)
    ):
        scales = np.array([norm_bound(terms) for terms in observables.values()])
        sent = [
            {w: c / n for w, c in terms.items()} for terms, n in zip(observables.values(), scales)
        ]
        yield np.array(list(observables)), scales, sent
        return
    users = defaultdict(list)
    for number, terms in observables.items():
        for string in terms:
            users[string].append(number)
    for start in range(0, len(strings), max_strings):
        batch = strings[start : start + max_strings]
        numbers = sorted({number for string in batch for number in users[string]})
        matrix = np.array(
            [[observables[number].get(string, 0.0) for number in numbers] for string in batch]
        )
        yield np.array(numbers), matrix, [{string: 1.0} for string in batch]


def _needs(selection: Selection, precision: float | None, independent: bool) -> np.ndarray:
    """Return 1/precision² for each entry: infinite for exact values, and NaN for the default.

    With weights w, the entries' precisions ε_i meet Σ w²ε_i² ≤ ε² if their errors are
    ``independent``. Those of a seeded or unknown Estimator may add linearly, so there Σ |w| ε_i ≤
    ε.
    """
    if not precision:
        return np.full(len(selection.terms), np.nan if precision is None else np.inf)
    # Sampling the terms has used half of the variance.
    variance = precision**2 / (2 if selection.draws.any() else 1)
    needs = signed_sums.needs(selection.coefficients, selection.bindings, independent)
    return needs * selection.efforts / variance
