"""What recombining the terms of a light cone needs, whichever primitive ran them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..exceptions import KrausSeriesError


@dataclass(frozen=True, eq=False)
class Tally:
    """A weighted sum of runs: one entry per term and binding, as in a ``Selection``.

    It contributes to the ``observables`` with these numbers. Tallies with the same ``cone`` hold
    the same entries. With ``renormalize``, the sum is divided by the measured trace.
    """

    cone: int
    observables: np.ndarray
    rows: np.ndarray
    bindings: np.ndarray
    coefficients: np.ndarray
    totals: np.ndarray
    draws: np.ndarray
    renormalize: bool

    def sampling_variance(
        self, binding: int, coefficients: np.ndarray, means: np.ndarray, noise: np.ndarray | float
    ) -> np.ndarray:
        """The variance from having drawn the terms, given ``means[entry, observable]``.

        ``noise`` is the variance of those means that is already counted elsewhere.
        """
        draws = self.draws[binding]
        second = self.totals[binding] * np.abs(coefficients) @ (means**2 - noise)
        return np.maximum(second - (coefficients @ means) ** 2, 0) / max(draws - 1, 1)


def check_trace(trace: np.ndarray | float) -> None:
    if not np.min(trace) > 0:
        raise KrausSeriesError(
            "The measured trace is not positive, so nothing can be renormalized. Ask for more "
            "precision, or use mitigate=False."
        )
