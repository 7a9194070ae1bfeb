"""exp(tA)·V at many times, for a few vectors V.

SciPy's ``expm_multiply`` takes only even grids, and its work grows with ‖A‖t however long that is.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import expm

_STEP, _TERMS = 4.0, 32
"""‖A‖t in one step of a march, and the terms of Taylor's series that this takes."""
_REST, _REST_TERMS = 0.25, 12
"""The same for what is left after leaps."""
_DENSE = 64
_MOST_DENSE = 2500
_CALL = 1e5
"""The operations that take as long as one call of NumPy."""


def without_shared_phase(generator: sparse.csr_array) -> tuple[sparse.csr_array, float]:
    """The generator less its entries' mean frequency, real where possible, and that mean."""
    phase = float(generator.diagonal().imag.mean())
    centered = generator - 1j * phase * sparse.eye_array(generator.shape[0], format="csr")
    return centered if centered.data.imag.any() else centered.real, phase


class Flow:
    """It marches through Taylor series, or leaps by squared exponentials if that is less work."""

    def __init__(self, generator: sparse.csr_array) -> None:
        self.size = generator.shape[0]
        self.speed = float(abs(generator).sum(axis=0).max())
        self._matrix = generator.toarray() if self.size <= _DENSE else generator
        # A sparse product does far fewer operations in a second.
        self._product = 2.0 * self.size**2 if self.size <= _DENSE else 16.0 * generator.nnz

    def work(self, times: np.ndarray, columns: int) -> float:
        """About the operations of a call."""
        factor = 4 if np.iscomplexobj(self._matrix) else 1
        return factor * min(self._works(times, columns))

    def __call__(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """By (time, entry, column), at rising times from 0 on."""
        vectors = vectors.astype(self._matrix.dtype)
        if not self.speed * times[-1]:
            return np.repeat(vectors[None], len(times), axis=0)
        marching, leaping = self._works(times, vectors.shape[1])
        return self._march(vectors, times) if marching < leaping else self._leap(vectors, times)

    def _works(self, times: np.ndarray, columns: int) -> tuple[float, float]:
        angle, product = self.speed * times[-1], self._product * columns
        marching = (1 + angle / _STEP) * _TERMS * (product + 2 * _CALL)
        marching += 2.0 * _TERMS * len(times) * self.size * columns
        if self.size > _MOST_DENSE:
            return marching, np.inf
        leaps = np.log2(2 + angle / _REST)
        leaping = 2.0 * self.size**3 * (leaps + 6) + leaps * 8 * _CALL
        leaping += len(times) * (leaps * self.size**2 * columns + 2 * _REST_TERMS * product)
        return marching, leaping

    def _march(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        count = int(np.ceil(self.speed * times[-1] / _STEP))
        step = times[-1] / count
        matrix = self._matrix * step
        bounds = np.searchsorted(times, step * np.arange(count + 1))
        bounds[-1] = len(times)
        found = np.empty((len(times), vectors.size), dtype=vectors.dtype)
        terms = np.empty((_TERMS, *vectors.shape), dtype=vectors.dtype)
        for number in range(count):
            terms[0], floor, used = vectors, 1e-17 * np.abs(vectors).max(), 1
            while used < _TERMS and (used % 4 or np.abs(terms[used - 1]).max() > floor):
                np.divide(matrix @ terms[used - 1], used, out=terms[used])
                used += 1
            inside = slice(bounds[number], bounds[number + 1])
            powers = np.vander(times[inside] / step - number, used, increasing=True)
            found[inside] = powers @ terms[:used].reshape(used, -1)
            vectors = terms[:used].sum(axis=0)
        return found.reshape(len(times), *vectors.shape)

    @cached_property
    def _first_leap(self) -> np.ndarray:
        dense = self._matrix if self.size <= _DENSE else self._matrix.toarray()
        return expm(dense * (_REST / self.speed))

    def _leap(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        step = _REST / self.speed
        counts = np.floor(times / step).astype(np.int64)
        # By (entry, time, column).
        found = np.repeat(vectors[:, None], len(times), axis=1)

        def times_matrix(matrix: np.ndarray, stack: np.ndarray) -> np.ndarray:
            return (matrix @ stack.reshape(self.size, -1)).reshape(stack.shape)

        leap = self._first_leap
        for bit in range(int(counts[-1]).bit_length()):
            if bit:
                leap = leap @ leap
            (chosen,) = np.nonzero(counts >> bit & 1)
            if len(chosen):
                found[:, chosen] = times_matrix(leap, found[:, chosen])
        rests, start = (times - counts * step)[:, None], found
        for term in range(_REST_TERMS, 0, -1):
            found = times_matrix(self._matrix, found)
            found *= rests / term
            found += start
        return found.swapaxes(0, 1)
