"""Pictures of expectation values and populations against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import InputError
from ..model.reading import read_array
from .axes import MAX_CURVES, axes_for, plot_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_ENTRIES = 12
"""A longer legend would hide the curves, and is left out."""


def plot_curves(
    times: np.ndarray,
    evs: np.ndarray,
    stds: np.ndarray,
    labels: Sequence[str],
    *,
    reference: Any,
    ax: Axes | None,
) -> Axes:
    """Draw ``evs[observable, time]`` as curves, with bands of one standard error.

    A complex observable gets two curves, and a value at infinite time a dotted line. ``reference``
    is ``None``, an array like ``evs`` or a function of the times, and is drawn dashed.
    """
    order = np.argsort(times)[: np.isfinite(times).sum()]
    reference_times, reference_values = _read_reference(reference, times, order, len(evs))
    ax = axes_for(ax)
    shown_times, marker = times[order], "o" if len(times) < 20 else ""
    for name, values, errors in zip(labels, evs, stds[:, order]):
        parts = {name: values.real}
        if values[order].imag.any():
            parts = {f"Re {name}": values.real, f"Im {name}": values.imag}
        for label, part in parts.items():
            (line,) = ax.plot(shown_times, part[order], marker=marker, ms=4, label=label)
            color = line.get_color()
            for steady_value in part[np.isinf(times)][:1]:
                ax.axhline(steady_value, color=color, ls=":", lw=1)
            if errors.any():
                low, high = part[order] - errors, part[order] + errors
                ax.fill_between(shown_times, low, high, color=color, alpha=0.25, lw=0)
    curves = [*reference_values.real, *(row.imag for row in reference_values if row.imag.any())]
    for index, curve in enumerate(curves):
        ax.plot(reference_times, curve, "k--", lw=1, label="_" if index else "reference")
    ax.set(xlabel="time", ylabel="expectation value")
    if 0 < len(labels) <= _LEGEND_ENTRIES:
        ax.legend()
    return ax


def _read_reference(
    reference: Any, times: np.ndarray, order: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return ascending times and the reference at those, by (observable, time)."""
    if reference is None:
        return times, np.zeros((0, len(times)))
    if callable(reference):
        times, order = np.linspace(times.min(), times[order[-1]], 400), np.arange(400)
        reference = reference(times)
    values = np.atleast_2d(read_array(reference, "reference")[0])
    if values.shape != (count, len(times)):
        raise InputError(
            f"reference has shape {values.shape}, but needs {(count, len(times))}: a row for each "
            "observable, and a column for each time."
        )
    return times[order], values[:, order]


def plot_populations(trajectory: Any, *, ax: Axes | None = None) -> Axes:
    """Draw the population of each level over time: as curves up to ten levels, else as a map.

    Args:
        trajectory: A :class:`.Trajectory` with states.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        KrausSeriesError: If the trajectory holds no states, or Matplotlib is not installed.
    """
    if getattr(trajectory, "states", None) is None:
        raise InputError("trajectory holds no states. Call simulate without observables.")
    populations = np.array([state.data.diagonal().real for state in trajectory.states]).T
    labels = [f"level {level}" for level in range(len(populations))]
    if len(populations) <= MAX_CURVES:
        ax = plot_curves(
            trajectory.times, populations, 0 * populations, labels, reference=None, ax=ax
        )
        ax.set(ylabel="population")
        return ax
    times, first = np.unique(trajectory.times, return_index=True)
    ax = axes_for(ax)
    plot_map(ax, times, np.arange(len(populations)), populations[:, first], "population")
    ax.set(ylabel="level")
    return ax
