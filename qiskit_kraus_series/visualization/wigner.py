"""The Wigner function of an oscillator's state."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import eval_genlaguerre, gammaln, xlogy

from ..exceptions import InputError
from ..model.numbers import read_real
from ..model.states import state_array
from .axes import axes_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LEVELS = 128
"""The most levels that can be drawn. Beyond, the Laguerre polynomials overflow."""


def wigner(matrix: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Return W[p, x] on a square grid for a density matrix in the Fock basis; a = (x + ip)/√2."""
    points = grid + 1j * grid[:, None]
    radii, inverse = np.unique(2 * np.abs(points) ** 2, return_inverse=True)
    total = np.zeros(points.shape)
    for offset in range(len(matrix)):
        n = np.arange(len(matrix) - offset)[:, None]
        logs = (gammaln(n + 1) - gammaln(n + offset + 1) + xlogy(offset, radii) - radii) / 2
        radial = matrix.diagonal(offset) @ (
            (-1.0) ** n * np.exp(logs) * eval_genlaguerre(n, offset, radii)
        )
        contribution = radial[inverse.reshape(points.shape)] * np.exp(
            1j * offset * np.angle(points)
        )
        total += (2 if offset else 1) * contribution.real
    return total / np.pi


def plot_wigner(state: Any, *, extent: float | None = None, ax: Axes | None = None) -> Axes:
    r"""Draw the Wigner function of up to 128 levels, with QuTiP's :math:`a = (x + ip)/\sqrt{2}`.

    The colors span :math:`\pm 1/\pi`, which no state exceeds, so panels can be compared.

    Args:
        state: A ket or density matrix of one oscillator, in the Fock basis.
        extent: The largest :math:`|x|` and :math:`|p|` shown; by default enough for every level.
        ax: Where to draw; by default in a new figure.

    Returns:
        The axes that were drawn on.

    Raises:
        KrausSeriesError: If ``state`` is no ket or density matrix of 2 to 128 levels, or Matplotlib
            is not installed.
    """
    array = state_array(state)
    dim = len(array) if array.ndim else 0
    if not 2 <= dim <= _MAX_LEVELS or array.shape not in ((dim,), (dim, 1), (dim, dim)):
        raise InputError(
            f"state must be a ket or density matrix of 2 to {_MAX_LEVELS} levels, but has shape "
            f"{array.shape}."
        )
    extent = np.sqrt(2 * dim) + 0.5 if extent is None else read_real(extent, "extent")
    grid = np.linspace(-extent, extent, 121)
    values = wigner(array if array.size > dim else np.outer(array, array.conj()), grid)
    top = 1 / np.pi
    ax = axes_for(ax)
    mesh = ax.pcolormesh(grid, grid, values, cmap="RdBu_r", vmin=-top, vmax=top, shading="gouraud")
    ax.figure.colorbar(mesh, ax=ax, label="W(x, p)")
    ax.set(xlabel="x", ylabel="p", aspect="equal")
    return ax
