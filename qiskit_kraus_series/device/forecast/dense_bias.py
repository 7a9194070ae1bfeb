"""The bias of narrow circuits, from their whole density matrix without and with noise."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...pauli.tensors import PauliTensor
from ...pauli.transfer import ZERO_STATE
from ...results.rows import row_batches
from .channels import Channel
from .observables import Column
from .sources import Outline, Source
from .sums import FEWEST_BINDINGS, CircuitCase, ColumnBiases, Sum, WeightedCase, add_up

_MOST_QUBITS = 9
"""Each further qubit takes four times as long. Wider circuits go to ``ranked_bias``, which is less
exact."""
_MOST_SECONDS_PER_ROW = 0.3
"""A narrow circuit that is so deep as to take longer also goes to ``ranked_bias``."""
_MOST_BINDINGS = 48
"""The most bindings that are followed. The others are taken to be like them."""
_MOST_TERMS, _FEWEST_TERMS = 64, 6
"""The range of the number of rows that stand for one sum. Fewer widen its sampling margin."""
_FLOOR = 0.05
"""The share of one qubit's errors that is counted as bias even where their effects cancel."""


def is_narrow(outline: Outline) -> bool:
    """Tell whether a circuit's density matrix is cheap enough to follow."""
    return len(outline.listing.qubits) <= _MOST_QUBITS and _effort(outline) <= _MOST_SECONDS_PER_ROW


def dense_biases(
    sums: Sequence[Sum], bindings: Sequence[int], outlines: Sequence[Outline], effort: float
) -> list[ColumnBiases]:
    """Return the biases at the first bindings, as many as about ``effort`` seconds pay for."""
    each = max(map(_effort, outlines))
    most = int(np.clip(effort / each / len(sums), _FEWEST_TERMS, _MOST_TERMS))
    estimates, chosen, cases, spent = [], [], set[CircuitCase](), 0.0
    # Shuffled, in case there is no time for all the bases of even one binding.
    shuffled = np.random.default_rng(0).permutation(len(sums))
    for count, binding in enumerate(bindings[:_MOST_BINDINGS]):
        if spent > (3 * effort if count < FEWEST_BINDINGS else effort) and count > 1:
            break
        for number in shuffled:
            if not (terms := sums[number].terms(binding, most)):
                continue
            estimates.append(ColumnBiases.blank(sums[number], binding))
            if spent > 4 * effort:
                continue
            chosen.append((estimates[-1], terms))
            for case in {term.case for term in terms} - cases:
                cases.add(case)
                spent += _effort(case.source.outline) + 3e-3 * bool(case.shares)
    values = _values([term for _, terms in chosen for term in terms])
    for estimate, terms in chosen:
        totals, of_value, of_bias = add_up(terms, np.array([values[id(term)] for term in terms]))
        listing = terms[0].case.source.outline.listing
        floor = -_FLOOR * np.expm1(-listing.total_error / max(len(listing.qubits), 1))
        estimate.values[:], estimate.value_margins[:] = totals[:, 0], of_value
        estimate.biases[:] = totals[:, 1] - totals[:, 0]
        estimate.bias_margins[:] = of_bias + floor
    return estimates


def _effort(outline: Outline) -> float:
    """Estimate the seconds that it takes to follow one row."""
    listing = outline.listing
    gates = listing.two_qubit_gates + 1
    return 1e-4 + 5e-7 * len(listing.ops) + gates * (3e-6 + 2e-9 * 4.0 ** len(listing.qubits))


class _FinalStates:
    """The ideal and the noisy state at a circuit's end, for each row of its channels."""

    def __init__(self, channels: Sequence[Channel]) -> None:
        count = len(channels[0].matrices) if channels else 1
        state = PauliTensor(np.ones((count, 2, 1), dtype=np.float32))
        for qubits, matrices in channels:
            for qubit in qubits:
                if qubit not in state.qubits:
                    state = state.extended([qubit], ZERO_STATE)
            state = state.applied(matrices, qubits)
        # By (row, ideal or noisy, string).
        self._state = state.array
        self._strides = {qubit: 4**place for place, qubit in enumerate(state.qubits)}

    def read(self, column: Column) -> np.ndarray:
        """Return a column's expectation values, by (row, ideal or noisy)."""
        total = np.zeros(self._state.shape[:2])
        for product in column:
            places, coefficients = np.zeros(1, dtype=int), np.ones(1)
            for factor in product:
                strides = np.array([self._strides[qubit] for qubit in factor.qubits], dtype=int)
                places = np.add.outer(places, factor.letters @ strides).ravel()
                coefficients = np.outer(coefficients, factor.coefficients).ravel()
            total += self._state[..., places] @ coefficients
        return total


def _values(terms: list[WeightedCase]) -> dict[int, np.ndarray]:
    """Return, for the id of each term, its values by (column, ideal or noisy)."""
    by_case: dict[CircuitCase, list[WeightedCase]] = defaultdict(list)
    for term in terms:
        by_case[term.case].append(term)
    batches: list[list[CircuitCase]] = []
    by_source: dict[Source, list[CircuitCase]] = defaultdict(list)
    for case in by_case:
        if case.source.is_drawn:
            # Each has a schedule of its own.
            batches.append([case])
        else:
            by_source[case.source].append(case)
    for source, cases in by_source.items():
        listing = source.outline.listing
        numbers = 4 ** len(listing.qubits) + 256 * listing.two_qubit_gates
        batches += [cases[rows] for rows in row_batches(len(cases), numbers)]
    values = {}
    for cases in batches:
        together = cases[0]._replace(rows=tuple(row for case in cases for row in case.rows))
        states, read = _FinalStates(together.channels()), {}
        for row, case in enumerate(cases):
            for term in by_case[case]:
                if id(term.columns) not in read:
                    read[id(term.columns)] = np.array([states.read(own) for own in term.columns])
                values[id(term)] = read[id(term.columns)][:, row]
    return values
