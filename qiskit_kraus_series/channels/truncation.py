"""Making a set of Kraus operators smaller, and measuring what that loses."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from functools import reduce

import numpy as np

from .operators import Family, Ladders, keep_only

NEGLIGIBLE = 1e-15
"""A probability that is lost in rounding: a few times the precision of a double."""


def deficit(kept: np.ndarray) -> np.ndarray:
    """‖I - Σ K†K‖ by time, from the sum or its diagonal.

    The dropped terms form a completely positive map, so this is exactly their diamond norm.
    """
    values = kept if kept.ndim == 2 else np.linalg.eigvalsh(kept)
    return np.abs(1 - values).max(axis=-1)


def dropped_probability(families: list[Family]) -> np.ndarray:
    """The largest probability that these Kraus operators leave out for any state, by time."""
    return deficit(reduce(np.add, (family.kept() for family in families)))


def heavy_terms(weights: np.ndarray, allowance: np.ndarray | float) -> np.ndarray:
    """Which of ``weights[term, time]`` to keep: all but the lightest that fit in the allowance."""
    order = np.argsort(weights, axis=0)
    heavy = np.cumsum(np.take_along_axis(weights, order, axis=0), axis=0) > allowance
    heavy[-1] = True
    keep = np.empty_like(heavy)
    np.put_along_axis(keep, order, heavy, axis=0)
    return keep


def prune(families: list[Family], tolerance: float) -> list[Family]:
    """Drop, at each time, the lightest terms that the rest of the tolerance pays for."""
    allowance = np.maximum(tolerance - dropped_probability(families), NEGLIGIBLE)
    keep = heavy_terms(np.concatenate([family.weights for family in families]), allowance)
    return _kept(families, keep)


def merge(families: list[Family]) -> list[Family]:
    """Mix terms of the same pattern down to their rank, wherever that makes fewer of them."""
    groups = defaultdict(list)
    for family in families:
        groups[_pattern(family)].append(family)
    merged = []
    for group in groups.values():
        if len(group) == 1 and len(group[0].values) == 1:
            merged += group
            continue
        values = np.concatenate([family.values for family in group])
        rows = values.reshape(*values.shape[:2], -1).swapaxes(0, 1)
        _, sizes, vectors = np.linalg.svd(rows, full_matrices=False)
        rank = max(int((sizes**2 > NEGLIGIBLE).sum(axis=1).max()), 1)
        if rank >= (np.abs(rows).max(axis=2) ** 2 > NEGLIGIBLE).sum(axis=1).max():
            merged += group
            continue
        mixed = (sizes[..., None] * vectors)[:, :rank].swapaxes(0, 1)
        family = replace(group[0], values=mixed.reshape(rank, *values.shape[1:]))
        if isinstance(family, Ladders):
            targets = np.max([part.targets for part in group if isinstance(part, Ladders)], axis=0)
            family = replace(family, targets=targets, values=family.values * (targets >= 0))
        merged.append(family)
    return merged


def _pattern(family: Family) -> int | bytes | None:
    """A key shared by families that can be mixed: their shift or targets; ``None`` if dense."""
    if not isinstance(family, Ladders):
        return None
    (sources,) = np.nonzero(family.targets >= 0)
    shifts = sources - family.targets[sources]
    return int(shifts[0]) if (shifts == shifts[0]).all() else family.targets.tobytes()


def prune_signed(families: list[Family], tolerance: float) -> tuple[list[Family], np.ndarray]:
    """Drop the lightest terms of either sign, and give the sum of their weights by time."""
    weights = np.concatenate([family.weights for family in families])
    keep = heavy_terms(weights, tolerance)
    return _kept(families, keep), (weights * ~keep).sum(axis=0)


def _kept(families: list[Family], keep: np.ndarray) -> list[Family]:
    ends = np.cumsum([len(family.values) for family in families])
    parts = zip(families, np.split(keep, ends[:-1]))
    return [keep_only(family, part) for family, part in parts if part.any()]
