"""The bias of sums over wide circuits: every column is scored, and the worst are followed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .findings import FEWEST_BINDINGS, TYPICAL, Finding
from .observables import Product, qubits_of, size_of
from .sums import Case, Sum, Term, add_up
from .windowed_propagation import Windows

_MOST_BINDINGS = 12
_MOST_TERMS = 8
_MOST_PRODUCTS = 6
_FEWEST_COLUMNS = 5
_FLOOR = 0.03
"""The share of an exposure that is counted even where the effects of noise cancel."""


class _Care(NamedTuple):
    """The qubits of a window, and the value that spread strings of norm 1 are taken to hide."""

    width: int
    spread: float


# The worst of many columns is hardly ever too low, but a single one may be.
_FOR_MANY, _FOR_FEW = _Care(7, 0.2), _Care(8, 0.4)


class _Candidate(NamedTuple):
    finding: Finding
    terms: list[Term]
    column: int

    @property
    def has_signal(self) -> bool:
        """Whether its value, once followed, may be near the size that the ranking assumed."""
        size = sum(map(size_of, self.terms[0].columns[self.column]))
        signal = abs(self.finding.values[self.column]) + self.finding.hidden[self.column]
        return bool(signal > TYPICAL / 2 * size)


def follow_wide(
    sums: Sequence[Sum], bindings: Sequence[int], norms: np.ndarray, effort: float
) -> list[Finding]:
    """The columns that promise the most bias, as many as about ``effort`` seconds pay for."""
    follower, findings, candidates, priorities = _Follower(), [], [], []
    for count, binding in enumerate(bindings[:_MOST_BINDINGS]):
        if count >= FEWEST_BINDINGS and follower.spent > effort / 2:
            break
        found = [(Finding.blank(own, binding), own.terms(binding, _MOST_TERMS)) for own in sums]
        found = [(finding, terms) for finding, terms in found if terms]
        follower.score(found)
        for finding, terms in found:
            findings.append(finding)
            shares = np.abs(finding.sum.matrix) / norms[finding.sum.observables, None]
            priorities += list(finding.scores * shares.max(axis=0))
            candidates += [_Candidate(finding, terms, n) for n in range(len(finding.scores))]
    follower.spent = 0.0
    care = _FOR_MANY if sum(own.matrix.shape[1] for own in sums) > 3 else _FOR_FEW
    ranked = [candidates[number] for number in np.argsort(np.negative(priorities), kind="stable")]
    followed: list[_Candidate] = []
    for candidate in ranked:
        if len(followed) >= _FEWEST_COLUMNS and follower.spent > effort:
            break
        follower.follow(candidate, care)
        followed.append(candidate)
    if not any(own.has_signal for own in followed):
        for candidate in _elsewhere(ranked[len(followed) :]):
            follower.follow(candidate, care)
    return findings


def _elsewhere(ranked: list[_Candidate]) -> list[_Candidate]:
    """A few more columns at one binding, for when those most exposed to noise have no signal.

    Noise biases a value by taking its signal, so the ranking has then misled. These are evenly
    spread over it, and include the least exposed, such as the current at a driven boundary.
    """
    others = [
        own
        for own in ranked
        if own.finding.binding == ranked[0].finding.binding and own.finding.scores[own.column] > 0
    ][::-1]
    return others[:2] + others[2 :: max(len(others) // _FEWEST_COLUMNS, 1)][1:_FEWEST_COLUMNS]


def _unseen(lost: float, is_global: bool, care: _Care) -> float:
    """How large a value may hide in the share of an operator that left the window.

    Strings that spread add up to little, with signs at random. But where nearly all is lost, as in
    a dense block wider than the window, they may well come together again. So they do for an
    observable that is itself wider, and conserved as a parity is.
    """
    return min(_FLOOR + care.spread * lost**0.5 + (lost if is_global else 0.7 * lost**8), 1)


class _Follower:
    """``spent`` is about its seconds: a count, so that plans do not depend on the clock."""

    def __init__(self) -> None:
        self.spent = 0.0
        self._windows: dict[Case, Windows] = {}
        self._exposures: dict[tuple[Finding, int], float] = {}

    def score(self, found: list[tuple[Finding, list[Term]]]) -> None:
        """Each sum by one of its terms, and where it can by one that serves other sums too."""
        by_case: dict[Case, list[tuple[Finding, Term]]] = defaultdict(list)
        for finding, terms in found:
            term = max(terms, key=lambda term: (term.case in by_case, abs(term.weight)))
            finding.scores[:] = sum(abs(own.weight) for own in terms)
            by_case[term.case].append((finding, term))
        for case, members in by_case.items():
            windows = self._windows_of(case)
            products = [own for _, term in members for column in term.columns for own in column]
            exposures = iter(windows.exposures(products))
            for finding, term in members:
                for number, column in enumerate(term.columns):
                    own = np.array([next(exposures) for _ in column])
                    sizes = np.array([size_of(product) for product in column])
                    guesses = np.abs([windows.mean_field(product) for product in column])
                    self._exposures[finding, number] = own @ sizes / sizes.sum()
                    finding.scores[number] *= own @ (guesses + TYPICAL * sizes)
                    finding.hidden[number] = (guesses + TYPICAL * sizes).sum()

    def follow(self, candidate: _Candidate, care: _Care) -> None:
        finding, terms, number = candidate
        exposure = self._exposures[finding, number]
        values, hidden = np.zeros((len(terms), 2)), np.zeros(len(terms))
        for index, term in enumerate(terms):
            values[index], hidden[index] = self._column(term.case, term.columns[number], care)
        (ideal, noisy), _, scatter = add_up(terms, values)
        # What the terms of a signed sum hide cancels as their values do.
        unknown = hidden.max() * abs(sum(term.weight for term in terms))
        finding.values[number], finding.hidden[number] = ideal, unknown
        finding.biases[number] = noisy - ideal
        finding.doubts[number] = scatter + exposure * unknown

    def _column(self, case: Case, products: list[Product], care: _Care) -> tuple[np.ndarray, float]:
        """Its ideal and noisy values, and the size of what those may miss."""
        windows, sizes = self._windows_of(case), np.array([size_of(own) for own in products])
        chosen, scales = np.arange(len(products)), np.ones(len(products))
        if len(products) > _MOST_PRODUCTS:
            chosen = np.random.default_rng(0).choice(chosen, _MOST_PRODUCTS, p=sizes / sizes.sum())
            scales = sizes.sum() / sizes[chosen] / _MOST_PRODUCTS
        seen = [windows.follow(products[number], care.width) for number in chosen]
        self.spent += sum(3e-4 + (5e-5 + 7e-9 * 4**care.width) * own.operations for own in seen)
        values = np.array([own.values for own in seen])
        if len(products) > _MOST_PRODUCTS:
            # A few cannot show how far the biases of all will cancel.
            values = np.column_stack([0 * scales, np.abs(np.diff(values))]) + np.abs(values[:, :1])
        are_global = (len(qubits_of([products[number]])) > care.width for number in chosen)
        hidden = [_unseen(own.lost, is_global, care) for own, is_global in zip(seen, are_global)]
        return scales @ values, (scales * sizes[chosen]) @ hidden

    def _windows_of(self, case: Case) -> Windows:
        if case not in self._windows:
            self._windows[case] = Windows(case.channels())
            self.spent += 2e-3 + 5e-6 * len(case.source.outline.listing.ops)
        return self._windows[case]
