"""The probabilities of a Pauli channel's errors.

A Pauli string is an integer with two bits per qubit, so that multiplying is exclusive or.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError


def flip_probabilities(exposures: np.ndarray) -> np.ndarray:
    """The probability (1 - exp(-2∫γ dt))/2 of each Pauli jump's error, by (jump, time).

    ``exposures`` holds ∫γ dt. Where it is negative, as in an inverse channel, so is the result.
    """
    exponents = -2 * exposures
    if np.maximum(exponents, 0).sum(axis=0).max() > 600:
        raise KrausSeriesError("The inverse channel's weights overflow. Use a time closer to 0.")
    return -np.expm1(exponents) / 2


def independent(strings: Iterable[int]) -> list[int]:
    """A basis of the group that the strings generate, with distinct leading bits, highest first."""
    basis: dict[int, int] = {}
    for string in strings:
        while string and string.bit_length() in basis:
            string ^= basis[string.bit_length()]
        if string:
            basis[string.bit_length()] = string
    return sorted(basis.values(), reverse=True)


def distribution(rates: Mapping[int, np.ndarray], count: int) -> tuple[list[int], np.ndarray]:
    """The distinct errors and their weights by (error, time).

    ``rates`` holds, for each jump's Pauli string, ∫γ dt at ``count`` times.
    """
    basis = independent(rates)
    limits.check_table(2.0 ** len(basis) * count, "The weights", times=count)
    errors = [0]
    for string in basis:
        errors += [error ^ string for error in errors]
    position = {error: index for index, error in enumerate(errors)}
    weights = np.zeros((len(errors), count))
    weights[0] = 1
    for string, flip in zip(rates, flip_probabilities(np.reshape([*rates.values()], (-1, count)))):
        weights = (1 - flip) * weights + flip * weights[np.arange(len(errors)) ^ position[string]]
    return errors, weights


def distribution_to_order(
    rates: Mapping[int, float], times: np.ndarray, order: int
) -> tuple[list[int], np.ndarray]:
    """The errors of at most ``order`` jumps, and their weights by (error, time)."""
    total = sum(rates.values())
    shares: dict[int, float] = {0: 1.0}
    weights: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(len(times)))
    mean = total * times
    logs = -mean
    for m in range(order + 1):
        for error, share in shares.items():
            weights[error] += share * np.exp(logs)
        # Past its peak, a Poisson weight below exp(-45) is lost in rounding.
        if m == order or (m > mean.max() and logs.max() < -45):
            break
        following: dict[int, float] = defaultdict(float)
        for error, share in shares.items():
            for string, rate in rates.items():
                following[error ^ string] += share * rate / total
            if len(following) > limits.TERMS:
                raise KrausSeriesError(
                    f"order={order} gives too many terms: more than the limit of {limits.TERMS}. "
                    "Lower it, or leave it out so that light cones and sampling apply."
                )
        shares = following
        with np.errstate(divide="ignore"):
            logs = logs + np.log(mean / (m + 1))
    return list(weights), np.array(list(weights.values()))
