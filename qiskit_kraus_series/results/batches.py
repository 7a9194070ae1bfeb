"""The error from drawing terms, where only whole batches of draws are independent."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from .records import Tally


def batch_scatter(tally: Tally, entries: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The variance of the sum of ``means[entry, observable]``, from how its batches scatter."""
    sums = _coefficients(tally, entries, np.arange(len(entries))) @ means
    return len(sums) * sums.var(axis=0, ddof=1)


def noise_in_scatter(tally: Tally, entries: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The part of that scatter which comes from the means' own ``variances[entry, observable]``.

    A row that several batches share moves them together, and adds less.
    """
    _, first, row_of = np.unique(tally.rows[entries], return_index=True, return_inverse=True)
    coefficients = _coefficients(tally, entries, row_of)
    count = coefficients.shape[0]
    spreads = coefficients.power(2).sum(axis=0) - coefficients.sum(axis=0) ** 2 / count
    return count / (count - 1) * spreads @ variances[first]


def _coefficients(tally: Tally, entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
    """By (batch, column), with each entry's in the column given."""
    assert tally.batches is not None
    return sparse.csr_array((tally.coefficients[entries], (tally.batches[entries], columns)))
