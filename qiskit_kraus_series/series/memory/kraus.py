"""Kraus operators of maps that are known only as matrices, and only to some error."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..operators import Dense, Family
from ..truncation import NEGLIGIBLE


class Operators(NamedTuple):
    """By time, ``change`` bounds how far they are from the maps, in the diamond norm.

    ``negative`` is the weight that the maps have in terms with a negative sign.
    """

    families: list[Family]
    change: np.ndarray
    negative: np.ndarray


def distance(changes: np.ndarray) -> float:
    """A bound on the largest diamond norm of these differences between maps."""
    values, operators = _eigenoperators(changes)
    return float(_norms(_gram(np.abs(values), operators)).max())


def kraus_operators(maps: np.ndarray, levels: np.ndarray, dim: int, allowed: float) -> Operators:
    """On ``dim`` basis states, from ``maps[time]`` on the ``levels`` among them.

    They keep the trace exactly. Negative terms are dropped wherever that changes a map by no more
    than is ``allowed``.
    """
    values, operators = _eigenoperators(maps)
    values[np.abs(values) < 16 * NEGLIGIBLE * len(levels)] = 0
    negative = _norms(_gram(np.maximum(-values, 0), operators))
    is_dropped = 2 * negative <= allowed
    values[is_dropped] = np.maximum(values[is_dropped], 0)
    totals, vectors = np.linalg.eigh(_gram(values, operators))
    scaling = (vectors / np.sqrt(totals)[:, None]) @ vectors.conj().swapaxes(1, 2)
    weight = _norms(_gram(np.abs(values), operators))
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


def _eigenoperators(maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of the Choi matrices by (time, term), and their eigenvectors as operators."""
    dim = math.isqrt(maps.shape[-1])
    choi = maps.reshape(-1, dim, dim, dim, dim).swapaxes(2, 3).reshape(maps.shape)
    values, vectors = np.linalg.eigh((choi + choi.conj().swapaxes(1, 2)) / 2)
    return values, vectors.swapaxes(1, 2).reshape(len(maps), -1, dim, dim)


def _gram(weights: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """Σ weight·K†K, by time."""
    shape = len(operators), -1, operators.shape[-1]
    weighted = (weights[..., None, None] * operators).reshape(shape)
    return operators.reshape(shape).conj().swapaxes(1, 2) @ weighted


def _norms(hermitian: np.ndarray) -> np.ndarray:
    return np.abs(np.linalg.eigvalsh(hermitian)).max(axis=-1)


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
