"""Pictures of the weights and the truncation error of a Kraus series."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from typing import TYPE_CHECKING

import numpy as np

from ..circuit.evolution import LindbladEvolution
from ..exceptions import InputError, KrausSeriesError
from ..methods.bounds import truncation_bound
from ..methods.evolution import KrausSeriesEvolution
from ..methods.series import KrausSeries
from .axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_weights(series: KrausSeries, *, ax: Axes | None = None) -> Axes:
    """Draw the weight of each term, which sets its share of the shots.

    Args:
        series: The series whose terms are shown.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        KrausSeriesError: If ``series`` is no :class:`.KrausSeries`, or Matplotlib is not installed.
    """
    if not isinstance(series, KrausSeries):
        raise InputError(f"series must be a KrausSeries, not {type(series).__name__}.")
    weights = np.array([term.weight for term in series])
    ax = axes_for(ax)
    ax.bar(np.arange(len(weights)), weights, log=bool(weights.min() > 0))
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="term", ylabel="weight")
    return ax


def plot_truncation(
    evolution: LindbladEvolution, orders: Iterable[int] = range(16), *, ax: Axes | None = None
) -> Axes:
    """Draw the exact truncation error against the order, and the paper's bound where it has one.

    Args:
        evolution: An evolution with a numeric time.
        orders: The orders to show. Errors at the level of rounding are drawn at 1e-16.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        KrausSeriesError: If the evolution cannot be expanded to these orders, or Matplotlib is not
            installed.
    """
    orders = list(orders)
    errors = [KrausSeriesEvolution(order=m).synthesize(evolution).truncation_error for m in orders]
    ax = axes_for(ax)
    ax.semilogy(orders, np.where(np.array(errors) > 1e-14, errors, 1e-16), "o-", label="exact")
    with suppress(KrausSeriesError):
        bounds = np.array([truncation_bound(evolution.system, evolution.time, m) for m in orders])
        if np.isfinite(bounds).any():
            ax.semilogy(orders, np.maximum(bounds, 1e-16), "s--", label="a-priori bound")
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="order", ylabel="truncation error")
    ax.legend()
    return ax
