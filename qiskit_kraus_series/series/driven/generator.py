"""The generator of a block that depends on time, as a weighted sum of constant pieces."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import expm

from ...systems.forms import Entries
from ...systems.varying.drive import Drive

_DENSE = 64
"""Up to this many entries of ρ, the generator is multiplied as a dense matrix."""


class DrivenGenerator:
    """The generator on the entries of some sectors, side by side.

    ``coefficients`` holds the drive's coefficients at the time last asked, and then a 1.
    ``functions`` pairs each function of time with its position there. ``shared_frequencies``
    holds, for each sector, an imaginary constant that is taken out of its diagonal.
    """

    def __init__(self, drive: Drive, sectors: list[np.ndarray]) -> None:
        self._sizes = [len(sector) for sector in sectors]
        entries = np.concatenate(sectors)
        pieces, factors = _pieces(drive)
        pieces = [piece[entries][:, entries] for piece in pieces]
        position_of = {f: position for position, f in enumerate(drive.coefficients)}
        constants = [0 if f.is_function else f.value for f in position_of]
        self.coefficients = np.array([*constants, 1], dtype=complex)
        self.functions = [(position_of[f], f) for f in drive.functions]
        # By (factor, piece): the positions of the three coefficients that weigh it.
        self._picks = np.array([[position_of.get(f, -1) for f in three] for three in factors]).T
        # A constant frequency that a whole sector shares is a plain phase, however fast.
        weighted = zip(self.weights(self.coefficients), pieces)
        diagonal = sum((weight * piece.diagonal() for weight, piece in weighted), 0j * entries)
        by_sector = np.split(diagonal, np.cumsum(self._sizes)[:-1])
        self.shared_frequencies = [1j * part.imag.mean() for part in by_sector]
        pieces.append(sparse.diags_array(-np.repeat(self.shared_frequencies, self._sizes)).tocsr())
        self._picks = np.pad(self._picks, ((0, 0), (0, 1)), constant_values=-1)
        self._matrix, self._table = _on_one_pattern(pieces)
        self._dense = None
        if len(entries) <= _DENSE and len(pieces) <= _DENSE:
            self._dense = np.array([piece.toarray().ravel() for piece in pieces], dtype=complex)
        self._norms = np.array([abs(piece).sum(axis=0).max(initial=0) for piece in pieces])

    @property
    def is_dense(self) -> bool:
        return self._dense is not None

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        """Each piece's factor: a rate or a coefficient, times f_a and the conjugate of f_b."""
        first, second, third = coefficients[self._picks]
        return first * second * third.conj()

    def apply(self, time: float, state: np.ndarray) -> np.ndarray:
        """The generator at this time, times ``state[entry, column]``."""
        for position, function in self.functions:
            self.coefficients[position] = function.at(time)
        weights = self.weights(self.coefficients)
        if self._dense is not None:
            return (weights @ self._dense).reshape(len(state), -1) @ state
        self._matrix.data = self._table @ weights
        return self._matrix @ state

    def largest_entry(self, weights: np.ndarray) -> float:
        return np.abs(self._table @ weights).max(initial=0)

    def change(self, sizes: np.ndarray, shifts: np.ndarray) -> float:
        """How far the generator can move when coefficients of these sizes shift by this much."""
        a, b, c = sizes[self._picks]
        da, db, dc = shifts[self._picks]
        return float(self._norms @ (da * (b + db) * (c + dc) + a * db * (c + dc) + a * b * dc))

    def propagator(self, weights: np.ndarray) -> Callable[[float], Any]:
        """The propagator at constant weights, as a function of the duration."""
        self._matrix.data = self._table @ weights
        if self._dense is None:
            edges = pairwise(np.cumsum([0, *self._sizes]))
            blocks = [self._matrix[begin:end, begin:end].toarray() for begin, end in edges]
            return lambda time: sparse.block_diag([expm(time * block) for block in blocks], "csr")
        matrix = self._matrix.toarray()
        # Even times are only a few different distances apart.
        return lru_cache(64)(lambda time: expm(time * matrix))


def _on_one_pattern(pieces: list[Any]) -> tuple[Any, Any]:
    """A matrix with every entry that any piece has, and their values by (entry, piece)."""
    matrix = sparse.csr_array(sum(abs(piece).astype(bool).astype(complex) for piece in pieces))
    matrix.sort_indices()

    def flat_indices(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) * matrix.shape[1] + cols

    pattern = flat_indices(*matrix.nonzero())
    table = []
    for piece in (piece.tocoo() for piece in pieces):
        is_nonzero = piece.data != 0
        positions = np.searchsorted(pattern, flat_indices(piece.row, piece.col)[is_nonzero])
        places = np.zeros_like(positions), positions
        table.append(sparse.csr_array((piece.data[is_nonzero], places), shape=(1, len(pattern))))
    return matrix, sparse.vstack(table).T.tocsr()


def _pieces(drive: Drive) -> tuple[list[Any], list[tuple[Any, Any, Any]]]:
    """Superoperators on ρ stacked by rows, and the three coefficients that weigh each."""

    def matrix(form: Any) -> Any:
        return sparse.csr_array((form.values, (form.rows, form.cols)), shape=(form.dim,) * 2)

    assert isinstance(drive.zero, Entries)
    identity = sparse.eye_array(drive.zero.dim)

    def sides(op: Any, sign: int) -> Any:
        return sparse.kron(op, identity, "csr") + sign * sparse.kron(identity, op.T, "csr")

    pieces = [-1j * sides(matrix(form), -1) for form, _ in drive.hamiltonian]
    factors: list[tuple[Any, Any, Any]] = [(f, None, None) for _, f in drive.hamiltonian]
    for terms, rate in zip(drive.jumps, drive.rates):
        for (a, first), (b, second) in product([(matrix(form), f) for form, f in terms], repeat=2):
            pieces.append(sparse.kron(a, b.conj(), "csr") - sides(b.conj().T @ a, 1) / 2)
            factors.append((rate, first, second))
    return pieces, factors
