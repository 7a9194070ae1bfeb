"""The bias of sums over narrow circuits, which are followed in full at many bindings."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...pauli.tensors import PauliTensor
from ...pauli.transfer import ZERO_STATE
from .channels import Channel
from .findings import FEWEST_BINDINGS, Finding
from .observables import Column
from .sources import Outline, Source
from .sums import Case, Sum, Term, add_up

_MOST_QUBITS = 9
_DEAREST_ROW = 0.3
_MOST_BINDINGS = 48
_MOST_TERMS, _FEWEST_TERMS = 64, 6
_MOST_NUMBERS = 2**21
_FLOOR = 0.05
"""The share of one qubit's errors that is counted even where their effects cancel."""


def is_narrow(outline: Outline) -> bool:
    return len(outline.listing.qubits) <= _MOST_QUBITS and _effort(outline) <= _DEAREST_ROW


def follow_narrow(
    sums: Sequence[Sum], bindings: Sequence[int], outlines: Sequence[Outline], effort: float
) -> list[Finding]:
    """At the first bindings, as many as about ``effort`` seconds pay for."""
    each = max(map(_effort, outlines))
    most = int(np.clip(effort / each / len(sums), _FEWEST_TERMS, _MOST_TERMS))
    findings, chosen, cases, spent = [], [], set[Case](), 0.0
    # Shuffled, in case there is no time for all the bases of even one binding.
    shuffled = np.random.default_rng(0).permutation(len(sums))
    for count, binding in enumerate(bindings[:_MOST_BINDINGS]):
        if spent > (3 * effort if count < FEWEST_BINDINGS else effort) and count > 1:
            break
        for number in shuffled:
            if not (terms := sums[number].terms(binding, most)):
                continue
            findings.append(Finding.blank(sums[number], binding))
            if spent > 4 * effort:
                continue
            chosen.append((findings[-1], terms))
            for case in {term.case for term in terms} - cases:
                cases.add(case)
                spent += _effort(case.source.outline) + 3e-3 * bool(case.shares)
    values = _values([term for _, terms in chosen for term in terms])
    for finding, terms in chosen:
        totals, of_value, of_bias = add_up(terms, np.array([values[id(term)] for term in terms]))
        listing = terms[0].case.source.outline.listing
        floor = -_FLOOR * np.expm1(-listing.total_error / max(len(listing.qubits), 1))
        finding.values[:], finding.hidden[:] = totals[:, 0], of_value
        finding.biases[:] = totals[:, 1] - totals[:, 0]
        finding.doubts[:] = of_bias + floor
    return findings


def _effort(outline: Outline) -> float:
    """About the seconds that one row takes. A count, so that plans do not depend on the clock."""
    listing = outline.listing
    gates = listing.two_qubit_gates + 1
    return 1e-4 + 5e-7 * len(listing.ops) + gates * (3e-6 + 2e-9 * 4.0 ** len(listing.qubits))


class _Whole:
    """The Pauli components at the circuit's end, for each row of its channels."""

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
        """By (row, ideal or noisy)."""
        total = np.zeros(self._state.shape[:2])
        for product in column:
            places, coefficients = np.zeros(1, dtype=int), np.ones(1)
            for factor in product:
                strides = np.array([self._strides[qubit] for qubit in factor.qubits], dtype=int)
                places = np.add.outer(places, factor.letters @ strides).ravel()
                coefficients = np.outer(coefficients, factor.coefficients).ravel()
            total += self._state[..., places] @ coefficients
        return total


def _values(terms: list[Term]) -> dict[int, np.ndarray]:
    """For the id of each term, its values by (column, ideal or noisy)."""
    by_case: dict[Case, list[Term]] = defaultdict(list)
    for term in terms:
        by_case[term.case].append(term)
    batches: list[list[Case]] = []
    by_source: dict[Source, list[Case]] = defaultdict(list)
    for case in by_case:
        if case.source.is_drawn:
            # Each has a schedule of its own.
            batches.append([case])
        else:
            by_source[case.source].append(case)
    for source, cases in by_source.items():
        listing = source.outline.listing
        size = max(_MOST_NUMBERS // (4 ** len(listing.qubits) + 256 * listing.two_qubit_gates), 1)
        batches += [cases[start : start + size] for start in range(0, len(cases), size)]
    values = {}
    for cases in batches:
        together = cases[0]._replace(rows=tuple(row for case in cases for row in case.rows))
        whole, read = _Whole(together.channels()), {}
        for row, case in enumerate(cases):
            for term in by_case[case]:
                if id(term.columns) not in read:
                    read[id(term.columns)] = np.array([whole.read(own) for own in term.columns])
                values[id(term)] = read[id(term.columns)][:, row]
    return values
