"""A channel that is given by its Kraus operators, such as a noise instruction."""

from __future__ import annotations

import numpy as np

from ..channels.operators import Dense, Family, Ladders
from ..channels.truncation import NEGLIGIBLE
from ..model.forms import Entries
from ..model.sites import qubits_for
from .dilation import dilation_of
from .factors import Expansion
from .request import Request


def expand_channel(operators: np.ndarray, request: Request) -> Expansion:
    """One factor at one time, from ``operators[term]``."""
    qubits = tuple(range(qubits_for(operators.shape[-1])))
    operators = operators[np.abs(operators).max(axis=(1, 2)) ** 2 > NEGLIGIBLE]
    families = [_family(operator) for operator in operators]
    return Expansion([dilation_of(qubits, families, request)], np.zeros(1))


def _family(operator: np.ndarray) -> Family:
    entries = Entries.from_dense(operator * (np.abs(operator) > NEGLIGIBLE))
    if not entries.is_ladder:
        return Dense(operator[None, None])
    targets, values = np.full(entries.dim, -1), np.zeros(entries.dim, dtype=complex)
    targets[entries.cols], values[entries.cols] = entries.rows, entries.values
    return Ladders(targets, values[None, None], np.zeros(entries.dim))
