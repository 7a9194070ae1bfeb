"""The bias of wide circuits: columns are ranked by exposure to noise, and the worst are followed.

A column's *exposure* is the share of it that noise would take, whatever the state.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .observables import Product, size_of
from .sums import (
    FEWEST_BINDINGS,
    TYPICAL_VALUE,
    CircuitCase,
    ColumnBiases,
    Sum,
    WeightedCase,
    add_up,
)
from .windowed_propagation import WindowedPropagator

_MOST_BINDINGS = 12
"""The most bindings that are scored. The others are taken to be like them."""
_MOST_TERMS = 8
"""The rows that stand for one sum. Fewer widen its sampling margin."""
_MOST_PRODUCTS = 6
"""A column with more products is estimated from a sample of this many."""
_FEWEST_COLUMNS = 5
"""This many columns are followed whatever the effort, since the ranking is only a guess."""
_FLOOR = 0.03
"""The share of an exposure that is counted as bias even where the effects of noise cancel."""


class _WindowSettings(NamedTuple):
    """The qubits of a window, and the value assumed of strings of norm 1 that spread beyond it."""

    width: int
    spread: float


# The worst of many columns is hardly ever too low, but a single one may be.
_FOR_MANY, _FOR_FEW = _WindowSettings(7, 0.2), _WindowSettings(8, 0.4)


class _Candidate(NamedTuple):
    """A column of a sum at one binding, which may be chosen to be followed."""

    estimate: ColumnBiases
    terms: list[WeightedCase]
    column: int

    @property
    def has_signal(self) -> bool:
        """Whether the column's value, once followed, may be near the size that was assumed."""
        size = sum(map(size_of, self.terms[0].columns[self.column]))
        signal = abs(self.estimate.values[self.column]) + self.estimate.value_margins[self.column]
        return bool(signal > TYPICAL_VALUE / 2 * size)


def ranked_biases(
    sums: Sequence[Sum], bindings: Sequence[int], norms: np.ndarray, effort: float
) -> list[ColumnBiases]:
    """Score all columns, and follow the worst for about ``effort`` seconds."""
    estimator, estimates, candidates, priorities = _ColumnEstimator(), [], [], []
    for count, binding in enumerate(bindings[:_MOST_BINDINGS]):
        if count >= FEWEST_BINDINGS and estimator.spent > effort / 2:
            break
        found = [
            (ColumnBiases.blank(own, binding), own.terms(binding, _MOST_TERMS)) for own in sums
        ]
        found = [(estimate, terms) for estimate, terms in found if terms]
        estimator.score(found)
        for estimate, terms in found:
            estimates.append(estimate)
            shares = np.abs(estimate.sum.matrix) / norms[estimate.sum.observables, None]
            priorities += list(estimate.scores * shares.max(axis=0))
            candidates += [_Candidate(estimate, terms, n) for n in range(len(estimate.scores))]
    estimator.spent = 0.0
    settings = _FOR_MANY if sum(own.matrix.shape[1] for own in sums) > 3 else _FOR_FEW
    ranked = [candidates[number] for number in np.argsort(np.negative(priorities), kind="stable")]
    followed: list[_Candidate] = []
    for candidate in ranked:
        if len(followed) >= _FEWEST_COLUMNS and estimator.spent > effort:
            break
        estimator.follow(candidate, settings)
        followed.append(candidate)
    if not any(own.has_signal for own in followed):
        for candidate in _elsewhere(ranked[len(followed) :]):
            estimator.follow(candidate, settings)
    return estimates


def _elsewhere(ranked: list[_Candidate]) -> list[_Candidate]:
    """Choose a few more columns at one binding, for when the most exposed ones have no signal.

    Noise biases a value by taking its signal, so the ranking has then misled. These are evenly
    spread over it, and include the least exposed, such as the current at a driven boundary.
    """
    others = [
        own
        for own in ranked
        if own.estimate.binding == ranked[0].estimate.binding
        and own.estimate.scores[own.column] > 0
    ][::-1]
    return others[:2] + others[2 :: max(len(others) // _FEWEST_COLUMNS, 1)][1:_FEWEST_COLUMNS]


def _unseen(lost: float, is_global: bool, settings: _WindowSettings) -> float:
    """Estimate the value of the share ``lost`` of an operator, which left the window.

    Strings that spread add up to little, with signs at random. But where nearly all is lost, as in
    a dense block wider than the window, they may well come together again. So they do for an
    observable that is itself wider, and conserved as a parity is.
    """
    return min(_FLOOR + settings.spread * lost**0.5 + (lost if is_global else 0.7 * lost**8), 1)


class _ColumnEstimator:
    """Scores and follows columns, and adds up the effort of that in ``spent``."""

    def __init__(self) -> None:
        self.spent = 0.0
        self._propagators: dict[CircuitCase, WindowedPropagator] = {}
        self._exposures: dict[tuple[ColumnBiases, int], float] = {}

    def score(self, found: list[tuple[ColumnBiases, list[WeightedCase]]]) -> None:
        """Score each sum's columns from one of its terms, if possible one that others share."""
        by_case: dict[CircuitCase, list[tuple[ColumnBiases, WeightedCase]]] = defaultdict(list)
        for estimate, terms in found:
            term = max(terms, key=lambda term: (term.case in by_case, abs(term.weight)))
            estimate.scores[:] = sum(abs(own.weight) for own in terms)
            by_case[term.case].append((estimate, term))
        for case, members in by_case.items():
            propagator = self._propagator_of(case)
            products = [own for _, term in members for column in term.columns for own in column]
            exposures = iter(propagator.exposures(products))
            for estimate, term in members:
                for number, column in enumerate(term.columns):
                    own = np.array([next(exposures) for _ in column])
                    sizes = np.array([size_of(product) for product in column])
                    guesses = np.abs([propagator.mean_field(product) for product in column])
                    self._exposures[estimate, number] = own @ sizes / sizes.sum()
                    estimate.scores[number] *= own @ (guesses + TYPICAL_VALUE * sizes)
                    estimate.value_margins[number] = (guesses + TYPICAL_VALUE * sizes).sum()

    def follow(self, candidate: _Candidate, settings: _WindowSettings) -> None:
        """Fill in a column's value, its bias and their margins."""
        estimate, terms, number = candidate
        exposure = self._exposures[estimate, number]
        values, value_margins = np.zeros((len(terms), 2)), np.zeros(len(terms))
        for index, term in enumerate(terms):
            values[index], value_margins[index] = self._column(
                term.case, term.columns[number], settings
            )
        (ideal, noisy), _, scatter = add_up(terms, values)
        # What the terms of a signed sum hide cancels as their values do.
        unknown = value_margins.max() * abs(sum(term.weight for term in terms))
        estimate.values[number], estimate.value_margins[number] = ideal, unknown
        estimate.biases[number] = noisy - ideal
        estimate.bias_margins[number] = scatter + exposure * unknown

    def _column(
        self, case: CircuitCase, products: list[Product], settings: _WindowSettings
    ) -> tuple[np.ndarray, float]:
        """Return a column's ideal and noisy values, and the size of what they may miss."""
        propagator, sizes = self._propagator_of(case), np.array([size_of(own) for own in products])
        chosen, scales = np.arange(len(products)), np.ones(len(products))
        if len(products) > _MOST_PRODUCTS:
            chosen = np.random.default_rng(0).choice(chosen, _MOST_PRODUCTS, p=sizes / sizes.sum())
            scales = sizes.sum() / sizes[chosen] / _MOST_PRODUCTS
        seen = [propagator.follow(products[number], settings.width) for number in chosen]
        self.spent += sum(3e-4 + (5e-5 + 7e-9 * 4**settings.width) * own.operations for own in seen)
        values = np.array([own.values for own in seen])
        if len(products) > _MOST_PRODUCTS:
            # A few cannot show how far the biases of all will cancel.
            values = np.column_stack([0 * scales, np.abs(np.diff(values))]) + np.abs(values[:, :1])
        are_global = (sum(len(own.qubits) for own in products[n]) > settings.width for n in chosen)
        value_margins = [
            _unseen(own.lost, is_global, settings) for own, is_global in zip(seen, are_global)
        ]
        return scales @ values, (scales * sizes[chosen]) @ value_margins

    def _propagator_of(self, case: CircuitCase) -> WindowedPropagator:
        if case not in self._propagators:
            self._propagators[case] = WindowedPropagator(case.channels())
            self.spent += 2e-3 + 5e-6 * len(case.source.outline.listing.ops)
        return self._propagators[case]
