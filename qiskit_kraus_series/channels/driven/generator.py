"""The Liouvillian of a driven block, as a sum of constant matrices with time-dependent weights."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ...model.varying.drive import Drive
from ..liouvillian import driven_terms
from ..propagation import Exponential

DENSE_ENTRIES = 64
"""The most entries of ρ, and the most terms, for which the Liouvillian is a dense matrix. Below
it the overhead of a sparse product outweighs its savings, and above it the zeros do."""


class DrivenGenerator:
    """A driven Liouvillian on the entries of some sectors of ρ, one sector after another.

    Attributes:
        coefficients: The values of the drive's coefficients at the time last asked, and then a 1.
        functions: The coefficients that depend on time, each after its position in that array.
        shared_frequencies: For each sector, the imaginary constant that is taken out of its
            diagonal. The caller puts it back as a phase.
    """

    def __init__(self, drive: Drive, sectors: list[np.ndarray]) -> None:
        sizes, entries = [len(sector) for sector in sectors], np.concatenate(sectors)
        self._sectors = [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]))]
        position_of = {f: position for position, f in enumerate(drive.coefficients)}
        constants = [0 if f.is_function else f.value for f in position_of]
        self.coefficients = np.array([*constants, 1], dtype=complex)
        self.functions = [(position_of[f], f) for f in drive.functions]
        terms, positions = [], []
        for factors, matrix in driven_terms(drive):
            terms.append(matrix[entries][:, entries])
            positions.append([position_of.get(f, -1) for f in factors])
        # By (factor, term): the positions of the three coefficients that weigh each term.
        self._factors = np.array(positions).T
        # A constant frequency that a whole sector shares is a plain phase, however fast.
        weighted = zip(self.weights(self.coefficients), terms)
        diagonal = sum((weight * term.diagonal() for weight, term in weighted), 0j * entries)
        self.shared_frequencies = [1j * diagonal[own].imag.mean() for own in self._sectors]
        terms.append(sparse.diags_array(-np.repeat(self.shared_frequencies, sizes)).tocsr())
        self._factors = np.pad(self._factors, ((0, 0), (0, 1)), constant_values=-1)
        self._matrix, self._table = _on_one_pattern(terms)
        self._rows, self._cols = self._matrix.nonzero()
        self._dense = None
        if len(entries) <= DENSE_ENTRIES and len(terms) <= DENSE_ENTRIES:
            self._dense = np.array([term.toarray().ravel() for term in terms], dtype=complex)
        self._norms = np.array([abs(term).sum(axis=0).max(initial=0) for term in terms])

    @property
    def is_dense(self) -> bool:
        """Whether the Liouvillian is small enough to be held as a dense matrix."""
        return self._dense is not None

    def weights(self, coefficients: np.ndarray) -> np.ndarray:
        """The weight of each constant term, at these values of the coefficients."""
        first, second, third = coefficients[self._factors]
        return first * second * third.conj()

    def apply(self, time: float, state: np.ndarray) -> np.ndarray:
        """The Liouvillian at this time, applied to ``state[entry, column]``."""
        return self._at(self._weights_at(time)) @ state

    def rotating_frame(self, time: float) -> np.ndarray | None:
        """The frequencies on the diagonal at this time, if their frame allows far longer steps.

        In that frame an entry oscillates only at the difference of the two frequencies that it
        joins. An oscillator of many levels gains by that, and a qubit does not.
        """
        if self.is_dense:
            return None
        matrix = self._at(self._weights_at(time))
        frequencies = matrix.diagonal().imag
        rest = abs(matrix - sparse.diags_array(1j * frequencies)).sum(axis=0).max()
        beats = np.abs(frequencies[self._rows] - frequencies[self._cols]).max(initial=0)
        return frequencies if np.abs(frequencies).max() > rest + 2 * beats else None

    def apply_in_frame(
        self, frequencies: np.ndarray, time: float, state: np.ndarray, elapsed: float
    ) -> np.ndarray:
        """The derivative of a state whose entries are held without exp(i·frequencies·elapsed)."""
        matrix, phases = self._at(self._weights_at(time)), np.exp(1j * elapsed * frequencies)
        matrix.data *= phases.conj()[self._rows] * phases[self._cols]
        matrix.data[self._rows == self._cols] -= 1j * frequencies
        return matrix @ state

    def _weights_at(self, time: float) -> np.ndarray:
        for position, function in self.functions:
            self.coefficients[position] = function.at(time)
        return self.weights(self.coefficients)

    def evolve(self, weights: np.ndarray, state: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The state by (time, entry, column) after these rising durations at constant weights."""
        matrix = self._at(weights)
        if self.is_dense:
            return Exponential(matrix)(state, times)
        parts = [Exponential(matrix[own, own])(state[own], times) for own in self._sectors]
        return np.concatenate(parts, axis=1)

    def largest_entry(self, weights: np.ndarray) -> float:
        """The largest absolute entry of the Liouvillian at these weights."""
        return np.abs(self._table @ weights).max(initial=0)

    def largest_change(self, sizes: np.ndarray, shifts: np.ndarray) -> float:
        """A bound on the Liouvillian's change in norm, if coefficients of these sizes shift so."""
        a, b, c = sizes[self._factors]
        da, db, dc = shifts[self._factors]
        return float(self._norms @ (da * (b + db) * (c + dc) + a * db * (c + dc) + a * b * dc))

    def _at(self, weights: np.ndarray) -> Any:
        """The Liouvillian at these weights. A sparse one is overwritten by the next call."""
        if self._dense is not None:
            return (weights @ self._dense).reshape(self._matrix.shape)
        self._matrix.data = self._table @ weights
        return self._matrix


def _on_one_pattern(terms: list[Any]) -> tuple[Any, Any]:
    """A sparse matrix with the diagonal and every term's entries, and a table by (entry, term).

    The table times the terms' weights is the ``data`` of their sum, so no sum is ever rebuilt.
    """
    diagonal = sparse.eye_array(terms[0].shape[0], dtype=complex)
    matrix = sparse.csr_array(sum((abs(term).astype(bool) for term in terms), diagonal))
    matrix.sort_indices()

    def flat_indices(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return rows.astype(np.int64) * matrix.shape[1] + cols

    pattern = flat_indices(*matrix.nonzero())
    table = []
    for term in (term.tocoo() for term in terms):
        is_nonzero = term.data != 0
        positions = np.searchsorted(pattern, flat_indices(term.row, term.col)[is_nonzero])
        places = np.zeros_like(positions), positions
        table.append(sparse.csr_array((term.data[is_nonzero], places), shape=(1, len(pattern))))
    return matrix, sparse.vstack(table).T.tocsr()
