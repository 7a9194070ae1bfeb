"""Parameter-shift and finite-difference rules: f′(0) as a weighted sum of values f(s).

Here f(s) is the expectation value of an observable of norm 1, after the parameters have been
shifted by s along some direction.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_MOST_NODES = 14
"""The most nodes of a finite difference. Each is a circuit. With fewer, a small bias needs closer
nodes and so larger weights. The value is not tuned."""
_SPANS = np.geomspace(1e-8, 40, 240)
"""The distances from the first node to the last that are tried, at a frequency of 1. They are a
tenth apart, and end where even ``_MOST_NODES`` nodes no longer resolve that frequency."""


class DerivativeRule(NamedTuple):
    """The rule f′(0) ≈ Σ weight·f(node), whose bias is at most ``error``."""

    nodes: np.ndarray
    weights: np.ndarray
    error: float = 0.0

    @classmethod
    def zero(cls, error: float) -> DerivativeRule:
        """The rule that runs no circuit, for a derivative that is known to be below ``error``."""
        return cls(np.zeros(0), np.zeros(0), error)

    @property
    def total_weight(self) -> float:
        """The sum of the weights' absolute values. The shots grow as its square."""
        return float(np.abs(self.weights).sum())


class BiasTolerance(NamedTuple):
    """The bias allowed in a derivative: in its own units, and relative to the most it can be."""

    absolute: float
    relative: float

    def allowed(self, largest: float) -> float:
        """The stricter of the two, for a derivative that is at most ``largest``."""
        return min(self.absolute, self.relative * largest)


class DerivativeBound(NamedTuple):
    """A bound on all the derivatives of f, whatever else the circuit holds.

    In a Dyson series, each derivative inserts the derivative of the Liouvillian between two
    channels once more. So wherever the evolution is a channel, the Taylor coefficients of f are at
    most those of exp(ωs + κ(ωs)²) at 0.

    Attributes:
        frequency: The ω above. It bounds |f′|, and is 0 if f is constant.
        curvature: The κ above. Only a shift of a jump operator has one, since the Liouvillian is
            quadratic in those.
        grows: Whether a negative rate or time lets f itself grow by that exponential.
        disc_bound: Nonzero only for an infinite time, where the Dyson series gives no bound.
            Instead |f| is at most this for all complex s with |s| < 1/ω.
    """

    frequency: float
    curvature: float = 0.0
    grows: bool = False
    disc_bound: float = 0.0

    def taylor_coefficient(self, order: int, distances: np.ndarray) -> np.ndarray:
        """A bound on |f⁽ⁿ⁾|/n! for n = ``order``, within each distance of 0, if ω is 1."""
        if self.disc_bound:
            # Cauchy's estimate, on the largest circle that stays inside the disc.
            return self.disc_bound / np.maximum(1 - distances, 1e-9) ** (order + 1)
        slope = 1 + 2 * self.curvature * distances
        previous, current = np.zeros(len(distances)), np.ones(len(distances))
        for n in range(1, order + 1):
            previous, current = current, (slope * current + 2 * self.curvature * previous) / n
        if self.grows:
            return current * np.exp(np.minimum(distances + self.curvature * distances**2, 200))
        return current


def parameter_shift_rule(frequency: float, harmonics: int) -> DerivativeRule:
    """The exact rule of least weight, if f holds only the first few multiples of one frequency."""
    angles = (2 * np.arange(harmonics) + 1) * np.pi / (2 * harmonics)
    weights = (-1.0) ** np.arange(harmonics) / (4 * harmonics * np.sin(angles / 2) ** 2)
    return DerivativeRule(
        np.append(angles, -angles) / frequency, np.append(weights, -weights) * frequency
    )


def finite_difference_rule(
    bound: DerivativeBound, max_backward: float, error: float, *, minimize_weight: bool
) -> DerivativeRule:
    """A finite difference with a bias within ``error``, and no node below ``-max_backward``.

    With ``minimize_weight`` it takes the fewest shots, and otherwise few circuits.
    """
    frequency = bound.frequency
    # Each number is rounded to the safe side, so that the bindings of a sweep share their rules.
    scaled = DerivativeBound(
        1.0, _rounded_up(bound.curvature), bound.grows, _rounded_up(bound.disc_bound)
    )
    backward = min(max_backward * frequency, _SPANS[-1])
    backward = 1 / _rounded_up(1 / backward) if backward > 1e-6 else 0.0
    unit = _cheapest_rule(scaled, backward, 1 / _rounded_up(frequency / error), minimize_weight)
    return DerivativeRule(unit.nodes / frequency, unit.weights * frequency, unit.error * frequency)


def _rounded_up(value: float) -> float:
    """The next power of √2, or 0 for 0."""
    return 2 ** (math.ceil(2 * math.log2(value)) / 2) if value else 0.0


@lru_cache(maxsize=1024)
def _cheapest_rule(
    bound: DerivativeBound, max_backward: float, error: float, minimize_weight: bool
) -> DerivativeRule:
    """The best of the rules with different numbers of nodes, at a frequency of 1."""

    def cost(rule: DerivativeRule) -> tuple[bool, float]:
        # Without shots, one more circuit must at least halve the weight that magnifies rounding.
        count = len(rule.nodes)
        penalty = count + 4 if minimize_weight else 4**count
        return rule.error > error, penalty * rule.total_weight**2

    counts = range(2, _MOST_NODES + 1)
    return min((_widest_rule(bound, max_backward, error, count) for count in counts), key=cost)


def _widest_rule(
    bound: DerivativeBound, max_backward: float, error: float, count: int
) -> DerivativeRule:
    """The derivative of the polynomial through ``count`` Chebyshev nodes, as far apart as may be.

    The nodes are centered on 0 as nearly as ``max_backward`` allows.
    """
    points = chebyshev.chebpts2(count)
    lowest = -np.minimum(_SPANS / 2, max_backward)
    # By (span, node).
    nodes = lowest[:, None] + _SPANS[:, None] * (points + 1) / 2
    # With p(s) = Π(s − node), the error is p′(0)·f[nodes, 0] + p(0)·f[nodes, 0, 0], and a divided
    # difference is at most the largest Taylor coefficient of its order.
    value, slope = np.ones(len(nodes)), np.zeros(len(nodes))
    for node in nodes.T:
        value, slope = -node * value, value - node * slope
    errors = np.abs(slope) * bound.taylor_coefficient(count, nodes[:, -1])
    errors += np.abs(value) * bound.taylor_coefficient(count + 1, nodes[:, -1])
    best = np.flatnonzero(errors <= error).max(initial=0)
    span = _SPANS[best]
    slopes = chebyshev.chebval(-1 - 2 * lowest[best] / span, chebyshev.chebder(np.eye(count)))
    weights = np.linalg.solve(chebyshev.chebvander(points, count - 1).T, slopes) * 2 / span
    is_used = np.abs(weights) > 1e-14 * np.abs(weights).max()
    return DerivativeRule(nodes[best, is_used], weights[is_used], float(errors[best]))
