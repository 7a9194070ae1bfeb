"""Renormalizing a measured sum of terms to the trace 1 that it has without noise.

Noise on the ancillas rejects shots that should pass the filter, and passes shots that should not.
The first lowers the trace and all values alike, which dividing by the trace undoes. The second adds
shots without signal to the trace, most of all for terms of large weight that rarely pass. Dividing
would then shrink the signal once more, so the excess is subtracted as a fully mixed state instead.
"""

from __future__ import annotations

import numpy as np

from ..exceptions import KrausSeriesError

_SIGNIFICANCE = 2
"""The standard errors by which a trace must lie below 1 before values are divided by it.

Dividing by every trace that chance has lowered would bias the values. A larger threshold would
leave more real loss uncorrected.
"""


def has_fallen(trace: np.ndarray | float, std: np.ndarray | float) -> np.ndarray:
    """Return whether a trace with the standard error ``std`` is significantly below 1."""
    return np.less(trace, 1 - _SIGNIFICANCE * std)


def restore_trace(
    values: np.ndarray, traces: np.ndarray, divides: np.ndarray | bool, mixed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Correct values by (case, observable) to trace 1, given ``traces`` by (case, 1).

    Where ``divides`` holds, they are divided by the trace. Elsewhere the excess of the trace is
    subtracted as the fully mixed state, in which the observables have the values ``mixed``.

    Returns:
        The corrected values, and the slopes and scales that propagate errors: errors δ move a
        corrected value by scale·(δ value - slope·δ trace).
    """
    divisors = np.where(divides, traces, 1.0)
    if not divisors.min() > 0:
        raise KrausSeriesError(
            "The measured trace is not positive, so nothing can be renormalized. Ask for more "
            "precision, or use mitigate=False."
        )
    slopes = np.where(divides, values / divisors, 0.0 if mixed is None else mixed)
    return values - slopes * (traces - 1), slopes, 1 / divisors
