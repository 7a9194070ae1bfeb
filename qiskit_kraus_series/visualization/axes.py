"""The one place that imports Matplotlib."""

from __future__ import annotations

from typing import TYPE_CHECKING

from ..exceptions import KrausSeriesError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MissingMatplotlib(KrausSeriesError, ImportError):
    """The ``plot`` extra is not installed."""


def axes_for(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise MissingMatplotlib("Plots need Matplotlib: pip install matplotlib") from error
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
