"""The Liouvillian on a set of density-matrix entries that it keeps among themselves."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...systems.numbers import EPS


class Sector(NamedTuple):
    """The equation of the entries ρ[rows, cols], with at most ``order`` jumps.

    The jumps carry the square roots of the sizes of their rates, whose ``signs`` stand apart.
    ``eps`` is the rounding of the input.
    """

    hamiltonian: np.ndarray
    jumps: list[np.ndarray]
    signs: np.ndarray
    rows: np.ndarray
    cols: np.ndarray
    order: int | None
    eps: float = EPS


def mirror_of(sector: np.ndarray, dim: int) -> np.ndarray | None:
    """Where the transpose of each entry of ρ stands in the sector, if all are in it."""
    transposed, order = sector % dim * dim + sector // dim, np.argsort(sector)
    if not np.array_equal(sector[order], np.sort(transposed)):
        return None
    return order[np.searchsorted(sector[order], transposed)]


def on_real_numbers(generator: Any, mirror: np.ndarray) -> Any:
    """The generator on Re ρ + Im ρ, which holds the same. Real products take a quarter as long."""
    return generator.real + generator.imag[:, mirror]


def _product(
    a: np.ndarray, b: np.ndarray, times: Callable[..., np.ndarray] = np.matmul
) -> np.ndarray:
    return times(a, b)


def _half(a: np.ndarray) -> np.ndarray:
    return a / 2


def liouvillian(
    sector: Sector,
    product: Callable[..., np.ndarray] = _product,
    half: Callable[[np.ndarray], np.ndarray] = _half,
) -> np.ndarray:
    """The Liouvillian in the arithmetic of ``product`` and ``half``, one copy per jump count."""
    hamiltonian, jumps, signs, rows, cols, order, _ = sector

    def at(matrix: np.ndarray, index: np.ndarray) -> np.ndarray:
        return matrix[..., index[:, None], index]

    effective: Any = -1j * hamiltonian
    jumping: Any = np.zeros_like(at(effective, rows))
    for jump, sign in zip(jumps, signs):
        effective = effective - sign * half(product(jump.conj().swapaxes(-1, -2), jump))
        jumping = jumping + sign * product(at(jump, rows), at(jump, cols).conj(), np.multiply)
    waiting = at(effective, rows) * (cols[:, None] == cols)
    waiting += at(effective, cols).conj() * (rows[:, None] == rows)
    if order is None:
        return waiting + jumping
    return np.kron(np.eye(order + 1), waiting) + np.kron(np.eye(order + 1, k=-1), jumping)
