"""A channel that is given by its Kraus operators, such as a noise instruction."""

from __future__ import annotations

import numpy as np

from ..series.operators import Dense, Family, Ladders
from ..series.truncation import NEGLIGIBLE
from ..systems.forms import Entries
from ..systems.padding import qubits_for
from .factors import Expansion, Terms
from .lowering.stinespring import dilate_together
from .lowering.sz_nagy import dilate
from .request import Goal


def expand_channel(operators: np.ndarray, goal: Goal) -> Expansion:
    """One factor at one time, from ``operators[term]``."""
    dim, times = operators.shape[-1], np.zeros(1)
    operators = operators[np.abs(operators).max(axis=(1, 2)) ** 2 > NEGLIGIBLE]
    families = [_family(operator) for operator in operators]
    if goal.stinespring:
        terms = [dilate_together(families, times, goal)]
    else:
        terms = [term for family in families for term in dilate(family, times, goal)]
    return Expansion([Terms(tuple(range(qubits_for(dim))), terms, None)], times)


def _family(operator: np.ndarray) -> Family:
    entries = Entries.from_dense(operator * (np.abs(operator) > NEGLIGIBLE))
    if not entries.is_ladder:
        return Dense(operator[None, None])
    targets, values = np.full(entries.dim, -1), np.zeros(entries.dim, dtype=complex)
    targets[entries.cols], values[entries.cols] = entries.rows, entries.values
    return Ladders(targets, values[None, None], np.zeros(entries.dim))
