"""The rates in a correlation function, by the matrix pencil of its samples (ESPRIT)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...model.memory.tables import Table

_SAMPLES = 512


@dataclass(frozen=True, eq=False)
class Pencil:
    """The ``signals`` are columns that span the stretches of C(t), the strongest first."""

    signals: np.ndarray
    step: float

    @classmethod
    def of(cls, table: Table, span: float) -> Pencil:
        """From the times up to ``span``."""
        times, step = np.linspace(0, span, _SAMPLES, retstep=True)
        stretches = sliding_window_view(np.interp(times, table.nodes, table.values), _SAMPLES // 3)
        # Real samples give rates that are real or in conjugate pairs, as the hierarchy needs them.
        hankel = np.vstack([stretches.real, stretches.imag])
        return cls(np.linalg.svd(hankel, full_matrices=False)[2].T, float(step))

    def rates(self, count: int) -> np.ndarray:
        """At most so many, none of which grows. A conjugate pair is listed once."""
        signals = self.signals[:, :count]
        factors = np.linalg.eigvals(np.linalg.lstsq(signals[:-1], signals[1:])[0]).astype(complex)
        factors = factors[(factors.imag > 0) | ((factors.imag == 0) & (factors.real > 0))]
        logs = np.log(factors)
        return (np.maximum(-logs.real, 0) + 1j * logs.imag) / self.step
