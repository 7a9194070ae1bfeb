"""What the jumps of one site do in an Ising model, beyond the evolution under H.

A *star* is a site with its neighbors. With B = Σ J·Z over the neighbors, a quantum trajectory that
spends the time y in the other state than it started in gains the phase exp(∓2iBy). The upper sign
is for a start in |1⟩.
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import ive, roots_legendre

from .. import limits
from ..model.forms import parity_signs
from .kraus import factor_choi
from .operators import Family, Ladders

_legendre = cache(roots_legendre)


class Star(NamedTuple):
    """A site of an Ising model with its couplings, at some points.

    Attributes:
        times: The duration at each point.
        rates: The rates of leaving |0⟩ and |1⟩, by (state, point).
        couplings: J by (neighbor, point).
    """

    times: np.ndarray
    rates: np.ndarray
    couplings: np.ndarray


def star_operators(star: Star) -> list[Family]:
    """The Kraus operators on the neighbors and then the site, which is the highest qubit."""
    count, half = len(star.times), 1 << len(star.couplings)
    fields = star.couplings.T @ parity_signs(
        1 << np.arange(len(star.couplings))[:, None] & np.arange(half)
    )
    # By (point, neighbors on the left, neighbors on the right).
    gaps = fields[:, :, None] - fields[:, None]
    times, (gain, loss) = star.times[:, None, None], star.rates[:, :, None, None]
    # The exponential of [[-gain - i·gap, loss], [gain, -loss + i·gap]], on the site's populations.
    mean, split = -(gain + loss) / 2, (loss - gain) / 2 - 1j * gaps
    root = np.sqrt(split**2 + gain * loss)
    top, spread = np.exp((mean + root) * times), 2 * root * times
    cosh = top * (1 + np.exp(-spread)) / 2
    sinh = (
        top
        * times
        * np.where(spread == 0, 1, -np.expm1(-spread) / np.where(spread == 0, 1, spread))
    )
    undo = np.exp(1j * gaps * times)
    coherence = np.broadcast_to(np.exp(mean * times), gaps.shape)
    staying = np.block(
        [[(cosh + split * sinh) * undo, coherence], [coherence, (cosh - split * sinh) / undo]]
    )
    levels, energies = np.arange(2 * half), np.zeros(2 * half)
    families: list[Family] = [Ladders(levels, factor_choi(staying), energies)]
    for state, choi in enumerate([gain * sinh * undo, loss * sinh / undo]):
        if choi.any():
            vectors, own = factor_choi(choi), levels // half == state
            values = np.zeros((len(vectors), count, 2 * half), dtype=complex)
            values[..., own] = vectors
            families.append(Ladders(np.where(own, levels ^ half, -1), values, energies))
    return families


def histories(star: Star, state: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A Gauss-Legendre quadrature over the site's trajectories that start in this state and jump.

    Returns:
        Three arrays by (node, point): the probability given that there is a jump, the time y
        spent in the other state, and whether the site ends there.
    """
    away, back, times = star.rates[state], star.rates[1 - state], star.times
    # With no way back, the jump comes within 40 lifetimes, but for a chance of 4e-18.
    span = np.where(back > 0, times, np.minimum(times, 40 / np.where(away > 0, away, 1e-300)))
    radians = ((4 * np.abs(star.couplings).sum(axis=0) + away + back) * span).max()
    limits.check_table(
        2048.0 * radians * len(times),
        "The histories of a site",
        "Use a shorter time.",
        times=len(times),
    )
    # One node for three radians, and 32 at least. Multiples of 8 let calls share their rule.
    nodes, weights = _legendre(8 * int(radians / 24 + 4))
    stayed = np.outer(nodes + 1, span / 2)
    left = times - stayed
    z = 2 * np.sqrt(away * back * stayed * left)
    common = weights[:, None] * np.exp(z - away * stayed - back * left)
    shares = [common * ive(0, z)]
    if back.any():
        shares.append(
            common * back * stayed * np.where(z > 0, 2 * ive(1, z) / np.where(z > 0, z, 1), 1)
        )
    probabilities = np.concatenate(shares)
    flipped = np.broadcast_to(
        np.arange(len(probabilities))[:, None] < len(nodes), probabilities.shape
    )
    return probabilities / probabilities.sum(axis=0), np.concatenate([left] * len(shares)), flipped


def paired(shares: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """One random choice that samples several distributions, each by (node, point), at once.

    Returns:
        The choice's probabilities, and for each distribution the node that the choice stands for,
        all by (choice, point).
    """
    if len(shares) == 1:
        return shares[0], [np.broadcast_to(np.arange(len(shares[0]))[:, None], shares[0].shape)]
    sums = [share.cumsum(axis=0) for share in shares]
    edges = np.sort(np.concatenate(sums), axis=0)
    widths = np.diff(edges, axis=0, prepend=0)
    nodes = [
        np.array([*map(np.searchsorted, own.T, (edges - widths / 2).T)]).T.clip(max=len(own) - 1)
        for own in sums
    ]
    return widths, nodes
