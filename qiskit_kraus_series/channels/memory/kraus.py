"""Kraus operators of maps that are known only as matrices, and only to some error."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kraus import choi_tensor, kraus_norm, kraus_sum, signed_kraus_operators
from ..operators import Dense, Family
from ..truncation import NEGLIGIBLE


class Operators(NamedTuple):
    """By time, ``change`` bounds how far they are from the maps, in the diamond norm.

    ``negative`` is the weight that the maps have in terms with a negative sign.
    """

    families: list[Family]
    change: np.ndarray
    negative: np.ndarray


def kraus_operators(maps: np.ndarray, levels: np.ndarray, dim: int, allowed: float) -> Operators:
    """On ``dim`` basis states, from ``maps[time]`` on the ``levels`` among them.

    They keep the trace exactly. Negative terms are dropped wherever that changes a map by no more
    than is ``allowed``.
    """
    values, operators = signed_kraus_operators(choi_tensor(maps))
    values[np.abs(values) < 16 * NEGLIGIBLE * len(levels)] = 0
    negative = kraus_norm(np.minimum(values, 0), operators)
    is_dropped = 2 * negative <= allowed
    values[is_dropped] = np.maximum(values[is_dropped], 0)
    totals, vectors = np.linalg.eigh(kraus_sum(values, operators))
    scaling = (vectors / np.sqrt(totals)[:, None]) @ vectors.conj().swapaxes(1, 2)
    weight = kraus_norm(values, operators)
    change = negative * is_dropped + weight * np.abs(1 / totals - 1).max(axis=1)
    operators = np.sqrt(np.abs(values))[..., None, None] * operators @ scaling[:, None]

    families: list[Family] = []
    for sign in (1, -1):
        # The heaviest come first at every time.
        count = (sign * values > 0).sum(axis=1).max()
        order = np.argsort(-sign * values, axis=1)[:, :count]
        times = np.arange(len(maps))[:, None]
        own = operators[times, order] * (sign * values[times, order] > 0)[..., None, None]
        if count:
            families.append(Dense(_padded(own.swapaxes(0, 1), levels, dim, sign), sign))
    return Operators(families, change, negative)


def _padded(operators: np.ndarray, levels: np.ndarray, dim: int, sign: int) -> np.ndarray:
    """Positive terms keep the padding in place, each a share that adds nothing to its norm."""
    if len(levels) == dim:
        return operators
    padded = np.zeros((*operators.shape[:2], dim, dim), dtype=complex)
    padded[..., levels[:, None], levels] = operators
    if sign > 0:
        weights = Dense(operators).weights
        unused = np.setdiff1d(np.arange(dim), levels)
        padded[..., unused, unused] = np.sqrt(weights / weights.sum(axis=0))[..., None]
    return padded
