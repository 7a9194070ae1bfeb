"""A derivative at 0 as a weighted sum of values at a few nodes."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

_MOST_NODES = 14
_LENGTHS = np.geomspace(1e-8, 40, 240)
"""The spans of nodes that are tried, in units of 1 over the speed."""


class Rule(NamedTuple):
    """f′(0) is Σ weight·f(node), to within ``error``."""

    nodes: np.ndarray
    weights: np.ndarray
    error: float = 0.0

    @property
    def total(self) -> float:
        """The sum of absolute weights. Its square multiplies the shots."""
        return float(np.abs(self.weights).sum())


class Bias(NamedTuple):
    """The most that a derivative may be off: by itself, and beside the most that it can be."""

    absolute: float
    relative: float

    def allowed(self, largest: float) -> float:
        return min(self.absolute, self.relative * largest)


class Smoothness(NamedTuple):
    """A bound on all derivatives of an expectation value f, for an observable of norm 1.

    Wherever the evolution is a channel, each derivative puts the generator's slope between two
    channels once more. So f's Taylor coefficients there are at most those of
    exp(speed·s + bend·(speed·s)²), whatever else the circuit holds. If it ``grows``, a negative
    rate lets f itself rise by that factor.

    An infinite time has no such bound. There |f| ≤ ``disc`` for complex |s| < 1/speed.
    """

    speed: float
    bend: float = 0.0
    grows: bool = False
    disc: float = 0.0

    def taylor(self, order: int, reach: np.ndarray) -> np.ndarray:
        """A bound on the coefficient of this order within each reach of 0, at a speed of 1."""
        if self.disc:
            distance = np.maximum(1 - reach, 1e-9)
            return self.disc / distance ** (order + 1)
        slope = 1 + 2 * self.bend * reach
        before, found = np.zeros(len(reach)), np.ones(len(reach))
        for n in range(1, order + 1):
            before, found = found, (slope * found + 2 * self.bend * before) / n
        if self.grows:
            return found * np.exp(np.minimum(reach + self.bend * reach**2, 200))
        return found


def shift_rule(frequency: float, harmonics: int) -> Rule:
    """The exact rule, of the least weight, for so many multiples of one frequency."""
    angles = (2 * np.arange(harmonics) + 1) * np.pi / (2 * harmonics)
    weights = (-1.0) ** np.arange(harmonics) / (4 * harmonics * np.sin(angles / 2) ** 2)
    return Rule(np.append(angles, -angles) / frequency, np.append(weights, -weights) * frequency)


def bounded_rule(smoothness: Smoothness, room: float, error: float, *, is_lean: bool) -> Rule:
    """A rule within this error, with no node below ``-room``.

    If it ``is_lean`` it takes the fewest shots, and otherwise few circuits.
    """
    speed = smoothness.speed
    # Each number is rounded to the safe side, so that the places of a sweep share their rules.
    shape = smoothness._replace(
        speed=1.0, bend=_rounded_up(smoothness.bend), disc=_rounded_up(smoothness.disc)
    )
    room = min(room * speed, _LENGTHS[-1])
    room = 1 / _rounded_up(1 / room) if room > 1e-6 else 0.0
    unit = _best_rule(shape, room, 1 / _rounded_up(speed / error), is_lean)
    return Rule(unit.nodes / speed, unit.weights * speed, unit.error * speed)


def _rounded_up(value: float) -> float:
    return 2 ** (math.ceil(2 * math.log2(value)) / 2) if value else 0.0


@lru_cache(maxsize=1024)
def _best_rule(smoothness: Smoothness, room: float, error: float, is_lean: bool) -> Rule:
    def cost(rule: Rule) -> tuple[bool, float]:
        count = len(rule.nodes)
        return rule.error > error, rule.total**2 * (count + 4 if is_lean else 4**count)

    counts = range(2, _MOST_NODES + 1)
    return min((_widest_rule(smoothness, room, error, count) for count in counts), key=cost)


def _widest_rule(smoothness: Smoothness, room: float, error: float, count: int) -> Rule:
    """The slope of the polynomial through Chebyshev's nodes, centered as far as there is room."""
    points = chebyshev.chebpts2(count)
    lowest = -np.minimum(_LENGTHS / 2, room)
    # By (length, node).
    nodes = lowest[:, None] + _LENGTHS[:, None] * (points + 1) / 2
    # With ω = Π(s − node), the error is ω′(0)·f[nodes, 0] + ω(0)·f[nodes, 0, 0].
    value, slope = np.ones(len(nodes)), np.zeros(len(nodes))
    for node in nodes.T:
        value, slope = -node * value, value - node * slope
    errors = np.abs(slope) * smoothness.taylor(count, nodes[:, -1])
    errors += np.abs(value) * smoothness.taylor(count + 1, nodes[:, -1])
    best = np.flatnonzero(errors <= error).max(initial=0)
    length = _LENGTHS[best]
    slopes = chebyshev.chebval(-1 - 2 * lowest[best] / length, chebyshev.chebder(np.eye(count)))
    weights = np.linalg.solve(chebyshev.chebvander(points, count - 1).T, slopes) * 2 / length
    counts = np.abs(weights) > 1e-14 * np.abs(weights).max()
    return Rule(nodes[best, counts], weights[counts], float(errors[best]))
