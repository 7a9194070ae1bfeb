"""Fitted circuits for the dense Kraus operators of a block of three qubits, on a noisy device.

Only the shots in which the filter reads 0 count, so only a quarter of the circuit's matrix must be
right. That takes 34 ``cz`` on a line, where the exact decomposition takes 94 after routing.
"""

from __future__ import annotations

import numpy as np

from ...circuit.sketch import Sketch
from ..noise_estimate import is_noisy
from ..request import Request
from .search import MOST_WIDE_FITS, Line, fit_all, random_start, tolerances

_QUBITS = 3
_STATES = tuple(range(2**_QUBITS))
_COARSEST = 0.01
"""The largest residual, even for a term whose weight is so small that any would do."""
_FEWEST_TERMS = 8
"""The heaviest terms that must be affordable at every point. The others have little weight."""


def line_of_terms(num_qubits: int, has_filter: bool, request: Request) -> Line | None:
    """Return the line on which a block's dense terms are fitted, or ``None`` if they are not."""
    points = request.deciding.points
    is_affordable = points is None or _FEWEST_TERMS * len(points) <= MOST_WIDE_FITS
    if num_qubits != _QUBITS or request.options.paper or not (is_noisy(request) and is_affordable):
        return None
    return Line(tuple(range(_QUBITS + has_filter)), _STATES, _STATES)


def heaviest_terms(weights: np.ndarray) -> np.ndarray:
    """Return the indices of as many terms as can be fitted, given ``weights[term, point]``."""
    order = np.argsort(-weights.max(axis=1), kind="stable")
    counts = np.count_nonzero(weights[order], axis=1)
    return order[(counts > 0) & (counts.cumsum() <= MOST_WIDE_FITS)]


def fitted_term(line: Line, operators: np.ndarray, weight: float, request: Request) -> Sketch:
    """Return the dilation of ``operators[point]``, which have norm 1 and at most this weight."""
    # At a singular value of 1 the fit converges only linearly, so it stops as soon as it may.
    residual = min(tolerances(request)[1] / weight, _COARSEST)
    sketch = fit_all(random_start(line), operators, residual, residual).sketch(_QUBITS)
    sketch.filters += range(_QUBITS, len(line.qubits))
    return sketch
