"""Which terms of a light cone are run: all that matter, or a sample drawn by weight."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import limits, signed_sums
from ..channels.truncation import heavy_terms
from ..exceptions import KrausSeriesError, TooManyTimes
from ..results.rows import distinct_rows
from ..synthesis.factors import multiply_out
from .slots import Cone, Slots, largest_cones

_SKIPPED = 0.1
"""The share of the precision that the weights of terms too light to run may add up to.

A bias of a tenth of the standard error adds 1% to the mean squared error.
"""
_ALWAYS_LISTED = 1024
"""Up to this many terms in a light cone are all run.

Sampling so few would add variance and save little, while listing many more takes a circuit for
each.
"""
_WAY_OUT = 'Use dilation="stinespring", which needs one circuit'


@dataclass(frozen=True, eq=False)
class Selection:
    """The terms of a light cone that are run, with one *entry* for each term and binding.

    An expectation value is the sum, over its binding's entries, of the coefficient times the
    filtered result.

    Attributes:
        cone: The light cone.
        options: Which circuit each term puts in each slot, by (term, slot of the cone).
        terms: The term of each entry.
        bindings: The binding of each entry.
        coefficients: The signed weight of each entry.
        totals: By binding, the sum of the absolute weights.
        draws: By binding, the size of the sample, or 0 if nothing was sampled.
        skipped: By binding, the weight of the terms that are left out.
        batches: If the draws are correlated, the number of each entry's independent batch.
        slack: By binding, the variance allowed, in units of the precision squared.
    """

    cone: Cone
    options: np.ndarray
    terms: np.ndarray
    bindings: np.ndarray
    coefficients: np.ndarray
    totals: np.ndarray
    draws: np.ndarray
    skipped: np.ndarray
    batches: np.ndarray | None = None
    slack: np.ndarray | None = None

    @property
    def efforts(self) -> np.ndarray | float:
        """For each entry, the share of the shots that the precision alone would ask for."""
        return 1.0 if self.slack is None else 1 / self.slack[self.bindings]

    def pools(self, entries: np.ndarray) -> np.ndarray | None:
        """Return the binding of each of these entries, if a sample forbids them to share shots."""
        return self.bindings[entries] if self.draws.any() else None

    def shots(self, precision: float) -> np.ndarray:
        """Return the shots that each entry of a sample needs, before rounding."""
        if self.batches is None:
            # Each draw is a shot, unless the run is one of several and must be more precise.
            wanted = (self.totals / self.draws / precision**2)[self.bindings]
            return self.counts * np.maximum(wanted * self.efforts, 1)
        # The scatter between draws takes a part of the variance.
        needs = signed_sums.needs(self.coefficients, self.bindings, independent=True)
        return 1.25 * needs * self.efforts / precision**2

    @property
    def counts(self) -> np.ndarray:
        """How often each entry of a sample was drawn, up to rounding."""
        return np.abs(self.coefficients) * (self.draws / self.totals)[self.bindings]


def count_terms(slots: Slots, cone: Cone) -> int:
    """Return the number of terms in a light cone, which is the product over its factors."""
    return math.prod(factor.count(local) for factor, local, _ in slots.factors(cone))


def totals(slots: Slots, cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """Return, by binding, the sum of the absolute weights and their signs' variance factor."""
    product = np.ones((2, len(slots.values)))
    with np.errstate(over="ignore"):
        for factor, local, points in slots.factors(cone):
            product *= np.array(factor.totals(local))[:, points]
    return product[0], product[1]


def _should_sample(slots: Slots, cone: Cone, precision: float) -> bool:
    """Whether a sample takes fewer circuits than all terms would, or those are too many."""
    if precision == 0 or slots.truncated or (count := count_terms(slots, cone)) <= _ALWAYS_LISTED:
        return False
    return min(count, 2**62) > min(
        limits.CIRCUITS, np.prod(totals(slots, cone), axis=0).max() / precision**2
    )


def group_cones(slots: Slots, cones: list[Cone], precision: float) -> list[Cone]:
    """Return for each light cone the cone, at least as large, whose terms are run for it."""
    homes = largest_cones(cones)
    sampled = [cone for cone in set(homes.values()) if _should_sample(slots, cone, precision)]
    if len(sampled) > 1:
        # One sample for all is cheaper than one each, unless it has to be much larger.
        union = tuple(sorted(set().union(*sampled)))
        cost = [np.prod(totals(slots, cone), axis=0).max() for cone in [union, *sampled]]
        if cost[0] <= 2 * max(cost[1:]):
            homes = {cone: union if home in sampled else home for cone, home in homes.items()}
    return [homes[cone] for cone in cones]


def select(
    slots: Slots,
    cone: Cone,
    precision: float,
    variance_share: float | np.ndarray,
    rng: np.random.Generator,
) -> Selection:
    """Return the terms to run, spending ``variance_share`` of precision² on any sampling."""
    if _should_sample(slots, cone, precision):
        return sample(slots, cone, totals(slots, cone)[1] / (variance_share * precision**2), rng)
    options, weights = _list_terms(slots, cone)
    sizes = np.abs(weights)
    if precision == 0 and sizes.sum(axis=0).max() > limits.EXACT_WEIGHT:
        raise KrausSeriesError(
            f"The weights add up to {sizes.sum(axis=0).max():.3g}; past the limit of "
            f'{limits.EXACT_WEIGHT:g} rounding spoils the result. Use method="auto", or a time '
            "closer to 0."
        )
    keep = heavy_terms(sizes, _SKIPPED * precision)
    terms, bindings = np.nonzero(keep)
    return Selection(
        cone,
        options,
        terms,
        bindings,
        weights[keep],
        (sizes * keep).sum(axis=0),
        np.zeros(len(slots.values), dtype=int),
        (sizes * ~keep).sum(axis=0),
    )


def sample(slots: Slots, cone: Cone, rates: np.ndarray, rng: np.random.Generator) -> Selection:
    """Draw terms by weight: for each binding, ``rates`` times its total weight."""
    total = totals(slots, cone)[0]
    if slots.truncated:
        total = np.abs(_list_terms(slots, cone)[1]).sum(axis=0)
    wanted = np.ceil(rates * total * (1 - 1e-12))
    # Where draws outnumber the terms, counting them is cheaper than drawing each.
    listed = slots.truncated or min(count_terms(slots, cone), 2**62) <= min(
        limits.TERMS, max(wanted.max(), _ALWAYS_LISTED)
    )
    largest = limits.SHOTS if listed else min(16 * limits.TERMS, limits.TABLE_ENTRIES / len(cone))
    if not wanted.max() <= largest or not total.min() > 0:
        raise KrausSeriesError(
            f"The weights add up to {total.max():.3g}, so {wanted.max():.3g} terms would have to "
            f"be sampled; the limit is {largest:.3g}. {_WAY_OUT}, or ask for less precision."
        )
    draws = wanted.astype(int)
    if listed:
        options, weights = _list_terms(slots, cone)
        shares = np.abs(weights) / np.abs(weights).sum(axis=0)
        counts = rng.multinomial(draws, shares.T).T * np.sign(weights)
        # Terms that were never drawn need no circuit.
        drawn = counts.any(axis=1) | (len(counts) <= 64)
        options, (terms, bindings) = options[drawn], np.nonzero(counts[drawn])
        net = counts[drawn][terms, bindings]
    else:
        options, terms, bindings, net = _draw(slots, cone, draws, rng)
    coefficients = net * (total / np.maximum(draws, 1))[bindings]
    return Selection(cone, options, terms, bindings, coefficients, total, draws, 0 * total)


def _list_terms(slots: Slots, cone: Cone) -> tuple[np.ndarray, np.ndarray]:
    """Return all terms of a cone: options by (term, slot), and weights by (term, binding)."""
    count = count_terms(slots, cone)
    if count > limits.TERMS:
        raise TooManyTimes(
            f"There are too many terms in a light cone: about 1e{math.log10(count):.0f}, and the "
            f"limit is {limits.TERMS}. {_WAY_OUT}, or ask for a nonzero precision, which samples "
            "the terms."
        )
    limits.check_table(
        float(count) * (len(slots.values) + len(cone)), "The weights", times=len(slots.values)
    )
    parts = []
    for factor, local, points in slots.factors(cone):
        options, weights = factor.terms(local)
        parts.append((options, weights[:, points]))
    return multiply_out(parts, len(slots.values))


def _draw(
    slots: Slots, cone: Cone, draws: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, ...]:
    """Draw terms factor by factor, where they are too many to list.

    Returns:
        The options by (term, slot), and for each entry its term, its binding and its signed count.
        Equal terms of opposite sign stay separate entries.
    """
    found, bindings, net = [], [], []
    factors = slots.factors(cone)
    for binding in np.flatnonzero(draws):
        parts = [
            f.draw(local, points[binding], draws[binding], rng) for f, local, points in factors
        ]
        signs = np.prod([signs for _, signs in parts], axis=0)
        rows = np.column_stack([*(options for options, _ in parts), signs]).astype(np.int32)
        first, inverse = distinct_rows(rows)
        found.append(rows[first, :-1])
        net.append(np.bincount(inverse) * rows[first, -1])
        bindings.append(np.full(len(first), binding))
        if sum(map(len, found)) > limits.TERMS:
            raise TooManyTimes(
                f"The sample has too many terms: more than the limit of {limits.TERMS}. "
                f"{_WAY_OUT}, or ask for less precision."
            )
    options = np.concatenate(found)
    first, terms = distinct_rows(options)
    return options[first], terms, np.concatenate(bindings), np.concatenate(net)
