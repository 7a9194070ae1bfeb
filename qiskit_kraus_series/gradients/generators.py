"""A constant block's generator along a move, on ρ stacked by rows."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..channels.liouvillian import commutator, dissipator
from ..model.forms import as_entries
from .equations import Equation, Terms

_DENSE_LEVELS = 16


class Generators(NamedTuple):
    """The generator is value + s·slope + s²·bend. They are dense if small, and else sparse."""

    value: Any
    slope: Any
    bend: Any

    def at(self, node: float) -> Any:
        return self.value + node * self.slope + node**2 * self.bend


def generators(
    equation: Equation, levels: np.ndarray, values: np.ndarray, direction: np.ndarray
) -> Generators:
    """On these levels, for a move of H, of the rates or of the jumps."""
    size = len(levels)
    is_dense = size <= _DENSE_LEVELS
    one: Any = np.eye(size, dtype=complex) if is_dense else sparse.eye_array(size, dtype=complex)

    def operator_and_slope(terms: Terms) -> tuple[Any, Any]:
        operator, slope = 0 * one, 0 * one
        for form, factor in terms:
            entries = as_entries(form).renumbered(levels)
            matrix = entries.dense() if is_dense else sparse.csr_array(entries.matrix())
            operator = operator + factor.at(values) * matrix
            slope = slope + factor.along(direction) * matrix
        return operator, slope

    value, slope = map(commutator, operator_and_slope(equation.hamiltonian))
    bend = 0 * value
    for terms, rate in zip(equation.jumps, equation.rates):
        jump, turn = operator_and_slope(terms)
        plain, strength = dissipator(jump, jump), rate.at(values)
        value = value + strength * plain
        slope = slope + rate.along(direction) * plain
        if abs(turn).sum():
            slope = slope + strength * (dissipator(turn, jump) + dissipator(jump, turn))
            bend = bend + strength * dissipator(turn, turn)
    return Generators(value, slope, bend)
