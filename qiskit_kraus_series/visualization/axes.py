"""What all pictures share. This is the one place that imports Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..exceptions import KrausSeriesError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CURVES = 10
"""Matplotlib's default cycle has ten colors, so more curves than this are drawn as a map."""


class MissingMatplotlib(KrausSeriesError, ImportError):
    """The ``plot`` extra is not installed."""


def axes_for(ax: Axes | None) -> Axes:
    """Return the given axes, or those of a new figure."""
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingMatplotlib("Plots need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def plot_map(
    ax: Axes, times: np.ndarray, rows: np.ndarray, values: np.ndarray, label: str, **colors: Any
) -> None:
    """Draw ``values[row, time]`` in color against time and integer rows, with a color bar."""
    mesh = ax.pcolormesh(times, rows, values, shading="nearest", **colors)
    ax.figure.colorbar(mesh, ax=ax, label=label)
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel="time")
