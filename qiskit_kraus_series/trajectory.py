"""The result of :func:`.simulate`."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from qiskit.quantum_info import DensityMatrix

from .visualization.curves import plot_curves, plot_populations

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory:
    """Expectation values or states over time, in the order that the times were given.

    Attributes:
        times: The times.
        evs: Expectation values by (observable, time); complex if any observable is not Hermitian.
        stds: Their standard errors; for a complex value, those of both parts in quadrature.
        states: If no observables were given, a ``DensityMatrix`` per time; otherwise ``None``.
        labels: A name for each observable.
        metadata: That of :class:`.KrausSeriesEstimator`'s result.
    """

    times: np.ndarray
    evs: np.ndarray
    stds: np.ndarray
    states: list[DensityMatrix] | None
    labels: tuple[str, ...]
    metadata: dict[str, Any]

    def plot(self, *, reference: Any = None, ax: Axes | None = None) -> Axes:
        """Draw each observable with its error band; without observables, the level populations.

        Args:
            reference: Values shaped like ``evs``, or a function of an array of times that gives
                them, drawn dashed.
            ax: Where to draw; by default in a new figure.
        """
        if self.states is not None and reference is None:
            return plot_populations(self, ax=ax)
        return plot_curves(self.times, self.evs, self.stds, self.labels, reference=reference, ax=ax)

    def __repr__(self) -> str:
        what = "states" if self.states is not None else ", ".join(self.labels)
        return f"<Trajectory of {what} at {len(self.times)} time(s)>"
