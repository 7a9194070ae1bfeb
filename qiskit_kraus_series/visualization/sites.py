"""Many like observables as a map by site and time."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..labels import by_qubits
from .axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_CURVES = 10
"""More curves than colors could not be told apart."""
_NUMBER = re.compile(r"(?<![\d.])\d+(?![\d.])")


class Sites(NamedTuple):
    """The number of each row's site, what those count, and what is measured there."""

    numbers: np.ndarray
    axis: str
    quantity: str


def sites_of(labels: Sequence[str]) -> Sites | None:
    """If there are many labels, and they differ only in numbers, as ``Z0``, ``Z1``, … do."""
    if len(labels) <= _MOST_CURVES:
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
        return Sites(distinct[0], "observable", "expectation value")
    name = re.sub(r"(?<=[XYZ|])\d+ ?", "", labels[0])
    if name == labels[0]:
        return Sites(
            distinct[0], _NUMBER.sub("", name).strip(" _[]()") or "site", "expectation value"
        )
    return Sites(distinct[0], "site", f"⟨{name.strip()}⟩")


def plot_sites(
    times: np.ndarray, evs: np.ndarray, stds: np.ndarray, sites: Sites, ax: Axes | None
) -> Axes:
    """At a single time there is no map, and the values are drawn against the site."""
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
        # With both signs, 0 is white.
        colors = {"cmap": "RdBu_r", "vmin": -np.abs(values).max(), "vmax": np.abs(values).max()}
    mesh = ax.pcolormesh(distinct[is_finite], numbers, values, shading="nearest", **colors)
    ax.figure.colorbar(mesh, ax=ax, label=sites.quantity)
    ax.locator_params(axis="y", integer=True)
    ax.set(xlabel="time", ylabel=sites.axis)
    return ax
