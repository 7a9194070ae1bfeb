"""One observable on many sites, drawn as a map by site and time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..labels import by_qubits
from .axes import MAX_CURVES, axes_for, plot_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NUMBER = re.compile(r"(?<![\d.])\d+(?![\d.])")


class SiteAxis(NamedTuple):
    """The site number of each observable, the label of that axis, and that of the ``quantity``."""

    numbers: np.ndarray
    axis: str
    quantity: str


def sites_of(labels: Sequence[str]) -> SiteAxis | None:
    """Return a site axis if many labels differ only in a number, as ``Z0``, ``Z1``, … do."""
    if len(labels) <= MAX_CURVES:
        return None
    labels = [by_qubits(label) for label in labels]
    if len({_NUMBER.sub("#", label) for label in labels}) > 1:
        return None
    # By (row, place in the label).
    numbers = np.array([_NUMBER.findall(label) for label in labels], dtype=int)
    distinct = [column for column in numbers.T if len(set(column)) == len(labels)]
    if not distinct:
        return None
    if labels[0].startswith("observable "):
        return SiteAxis(distinct[0], "observable", "expectation value")
    name = re.sub(r"(?<=[XYZ|])\d+ ?", "", labels[0])
    if name == labels[0]:
        return SiteAxis(
            distinct[0], _NUMBER.sub("", name).strip(" _[]()") or "site", "expectation value"
        )
    return SiteAxis(distinct[0], "site", f"⟨{name.strip()}⟩")


def plot_sites(
    times: np.ndarray, evs: np.ndarray, stds: np.ndarray, sites: SiteAxis, ax: Axes | None
) -> Axes:
    """Draw ``evs[observable, time]`` as a map, or against the site if there is a single time."""
    ax, order = axes_for(ax), np.argsort(sites.numbers)
    numbers, evs, stds = sites.numbers[order], evs[order], stds[order]
    distinct, first = np.unique(times, return_index=True)
    is_finite = np.isfinite(distinct)
    if is_finite.sum() < 2:
        for time, column in zip(distinct, first):
            errors = stds[:, column] if stds.any() else None
            ax.errorbar(numbers, evs[:, column], errors, marker="o", ms=3, label=f"t = {time:g}")
        ax.set(xlabel=sites.axis, ylabel=sites.quantity)
        ax.locator_params(axis="x", integer=True)
        ax.legend()
        return ax
    values = evs[:, first[is_finite]]
    colors = {}
    if values.min() < -0.1 * values.max() and values.max() > -0.1 * values.min():
        # Values of both signs get a diverging color map, on which 0 is white.
        colors = {"cmap": "RdBu_r", "vmin": -np.abs(values).max(), "vmax": np.abs(values).max()}
    plot_map(ax, distinct[is_finite], numbers, values, sites.quantity, **colors)
    ax.set(ylabel=sites.axis)
    return ax
