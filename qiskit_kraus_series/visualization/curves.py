"""Pictures over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import InputError
from ..systems.reading import read_array
from .axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEGEND_ENTRIES = 12


def plot_curves(
    times: np.ndarray,
    evs: np.ndarray,
    stds: np.ndarray,
    labels: Sequence[str],
    *,
    reference: Any,
    ax: Axes | None,
) -> Axes:
    order = np.argsort(times)[: np.isfinite(times).sum()]
    smooth, expected = _read_reference(reference, times, order, len(evs))
    ax = axes_for(ax)
    for index, (name, values, errors) in enumerate(zip(labels, evs[:, order], stds[:, order])):
        parts = {f"Re {name}": values.real, f"Im {name}": values.imag}
        for label, part in parts.items() if values.imag.any() else [(name, values.real)]:
            (line,) = ax.plot(
                times[order], part, marker="o" if len(times) < 20 else "", ms=4, label=label
            )
            for limit in (
                evs[index, np.isinf(times)][:1] * (-1j if label.startswith("Im ") else 1)
            ).real:
                ax.axhline(limit, color=line.get_color(), ls=":", lw=1)
            if errors.any():
                ax.fill_between(
                    times[order],
                    part - errors,
                    part + errors,
                    color=line.get_color(),
                    alpha=0.25,
                    lw=0,
                )
    curves = [*expected.real, *(row.imag for row in expected if row.imag.any())]
    for index, curve in enumerate(curves):
        ax.plot(smooth, curve, "k--", lw=1, label="_" if index else "reference")
    ax.set(xlabel="time", ylabel="expectation value")
    if 0 < len(labels) <= _LEGEND_ENTRIES:
        ax.legend()
    return ax


def _read_reference(
    reference: Any, times: np.ndarray, order: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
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
    """Draw the population of each level over time.

    Args:
        trajectory: A :class:`.Trajectory` with states.
        ax: Where to draw; by default in a new figure.
    """
    if getattr(trajectory, "states", None) is None:
        raise InputError("trajectory holds no states. Call simulate without observables.")
    populations = np.array([state.data.diagonal().real for state in trajectory.states]).T
    labels = [f"level {level}" for level in range(len(populations))]
    if len(populations) <= 10:
        ax = plot_curves(
            trajectory.times, populations, 0 * populations, labels, reference=None, ax=ax
        )
        ax.set(ylabel="population")
        return ax
    # More curves than colors could not be told apart.
    times, first = np.unique(trajectory.times, return_index=True)
    ax = axes_for(ax)
    mesh = ax.pcolormesh(
        times, np.arange(len(populations)), populations[:, first], shading="nearest"
    )
    ax.figure.colorbar(mesh, ax=ax, label="population")
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel="time", ylabel="level")
    return ax
