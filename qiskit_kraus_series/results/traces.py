"""Giving a measured sum the trace 1 that it has without noise.

Noise on a filter loses shots that should pass, and lets others pass that should not. The first
lowers the trace and all values alike, which dividing undoes. The second, which heavy terms with
little to pass suffer most, adds to the trace shots that carry no signal. Dividing by that would
shrink the signal once more, so the excess is taken out as a fully mixed state instead.
"""

from __future__ import annotations

import numpy as np

from ..exceptions import KrausSeriesError

_CLEAR = 2
"""Standard errors. To divide by every trace that chance has lowered would bias the values."""


def has_fallen(trace: np.ndarray | float, std: np.ndarray | float) -> np.ndarray:
    """Whether the trace is below 1 by more than chance."""
    return np.less(trace, 1 - _CLEAR * std)


def restore_trace(
    values: np.ndarray, traces: np.ndarray, divides: np.ndarray | bool, mixed: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values by (case, observable), and their ``slopes`` and ``scales``.

    Errors δ move a value by scale·(δ value - slope·δ trace). ``traces`` has one column. Where it
    does not divide, it takes out the state with the values ``mixed``.
    """
    divisors = np.where(divides, traces, 1.0)
    if not divisors.min() > 0:
        raise KrausSeriesError(
            "The measured trace is not positive, so nothing can be renormalized. Ask for more "
            "precision, or use mitigate=False."
        )
    slopes = np.where(divides, values / divisors, 0.0 if mixed is None else mixed)
    return values - slopes * (traces - 1), slopes, 1 / divisors
