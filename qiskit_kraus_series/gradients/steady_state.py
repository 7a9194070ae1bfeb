"""How the channel at t = ∞ changes along a direction in parameter space.

That channel is the projector P on the Liouvillian's kernel. It is analytic in the shift as long as
the kernel keeps its dimension, within a radius that the slowest decay sets. Below, S is the Drazin
inverse: the inverse of the Liouvillian outside its kernel.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .. import limits
from ..channels.liouvillian import Matrix
from ..exceptions import KrausSeriesError
from ..model.numbers import EPS
from ..results.rows import positions_by_value
from .blocks import LiouvillianPolynomial
from .fitting import ChannelSamples


class _NullSpace(NamedTuple):
    """The ``projector`` on a dense Liouvillian's kernel, and the kernel's dimension or ``rank``.

    ``gap`` and ``norm`` are the least and the largest singular value outside the kernel.
    """

    projector: np.ndarray
    rank: int
    gap: float
    norm: float

    @classmethod
    def of(cls, matrix: np.ndarray, scale: float) -> _NullSpace:
        """Find the kernel of a matrix whose entries were rounded relative to ``scale``."""
        left, sizes, right = np.linalg.svd(matrix)
        is_null = sizes <= 64 * EPS * np.sqrt(len(sizes)) * scale
        steady, conserved = right[is_null].conj().T, left[:, is_null].conj().T
        projector = steady @ np.linalg.solve(conserved @ steady, conserved)
        return cls(projector, int(is_null.sum()), sizes[~is_null].min(initial=np.inf), sizes[0])


class AnalyticDisc(NamedTuple):
    """A disc of complex shifts in which the channel at t = ∞ is analytic.

    Attributes:
        radius: The disc's radius, which is infinite if the shift changes nothing.
        change: A bound on the change of the channel within the disc, in the diamond norm.
        rounding: The error of computing the channel.
        is_unique: Whether there is only one steady state.
    """

    radius: float
    change: float
    rounding: float
    is_unique: bool


def analytic_disc(liouvillian: LiouvillianPolynomial, num_levels: int) -> AnalyticDisc:
    """The disc for a sparse Liouvillian, from the perturbation of each sector's resolvent.

    Raises:
        KrausSeriesError: If a sector is too large, or the least shift destroys a steady state.
    """
    scale = _norm_bound(liouvillian.constant)
    radius, change, rounding, rank = np.inf, 0.0, 0.0, 0
    for entries, sector in _sectors(liouvillian):
        kernel = _NullSpace.of(sector.constant, scale)
        rank += kernel.rank
        if not (sector.linear.any() or sector.quadratic.any()):
            continue
        if kernel.rank == len(entries):
            raise _no_derivative()
        # On the circle |z| = 1/(2‖S‖) the resolvent is at most 2‖S‖(‖P‖ + 1), and ‖S‖ ≤ ‖P‖²/gap.
        p_norm = max(float(np.linalg.norm(kernel.projector)), 1.0)
        allowed = kernel.gap / (4 * p_norm**2 * (p_norm + 1)) if kernel.rank else kernel.gap / 2
        # The shift at which the Liouvillian has changed by the allowed amount.
        linear, quadratic = _norm_bound(sector.linear), _norm_bound(sector.quadratic)
        shift = 2 * allowed / (linear + np.sqrt(linear**2 + 4 * quadratic * allowed))
        radius = min(radius, shift)
        if not kernel.rank:
            continue
        # The trace is conserved at every shift, so its null vector cannot be lost.
        is_trace = kernel.rank == 1 and (entries % (num_levels + 1) == 0).any()
        if not is_trace and _NullSpace.of(sector.at(shift / 2), scale).rank < kernel.rank:
            raise _no_derivative()
        change = max(change, 3 * (p_norm + 1) * num_levels)
        rounding = max(rounding, EPS * kernel.norm / kernel.gap)
    return AnalyticDisc(float(radius), change, rounding, is_unique=rank == 1)


def sample_steady_state(
    liouvillian: LiouvillianPolynomial, nodes: np.ndarray, num_levels: int
) -> ChannelSamples:
    """The unique steady state of a sparse Liouvillian at each node, and its derivative at 0."""
    # The condition Tr ρ = 1 takes the place of the first equation, which the others imply.
    is_first = np.arange(num_levels**2) == 0
    others = sparse.diags_array(~is_first / _norm_bound(liouvillian.constant))
    diagonal = sparse.csr_array(np.eye(num_levels).reshape(1, -1))
    trace = sparse.csr_array(is_first[:, None] * 1.0) @ diagonal
    states = []
    for node in nodes:
        solver = splu(sparse.csc_array(others @ liouvillian.at(node) + trace))
        states.append(solver.solve(is_first + 0j))
        if len(states) == 1:
            derivative = solver.solve(-(others @ (liouvillian.linear @ states[0])))
    shape = num_levels, num_levels
    return ChannelSamples.of_states(np.reshape(states, (-1, *shape)), derivative.reshape(shape))


def sample_projector(liouvillian: LiouvillianPolynomial, nodes: np.ndarray) -> ChannelSamples:
    """The projector P of a dense Liouvillian L at each node, and P′ = −S·L′·P − P·L′·S at 0."""
    constant, linear, _ = liouvillian
    scale = _norm_bound(constant)
    projector = _NullSpace.of(constant, scale).projector
    inverse = np.linalg.inv(constant + scale * projector) - projector / scale
    derivative = -inverse @ linear @ projector - projector @ linear @ inverse
    shifted = [_NullSpace.of(m, _norm_bound(m)).projector for m in map(liouvillian.at, nodes)]
    return ChannelSamples.of_propagators(np.array(shifted), derivative)


def _norm_bound(matrix: Matrix) -> float:
    """A bound on the largest singular value, from the sums of the rows and of the columns."""
    sizes = abs(matrix)
    return float(np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()))


def _sectors(
    liouvillian: LiouvillianPolynomial,
) -> Iterator[tuple[np.ndarray, LiouvillianPolynomial]]:
    """The sets of entries of ρ that mix at some shift, each with the dense Liouvillian on it."""
    pattern: Matrix = sum(map(abs, liouvillian))
    sector_of = connected_components(pattern > 0, directed=False)[1]
    for entries in positions_by_value(sector_of).values():
        if len(entries) > limits.GENERAL_LEVELS**2:
            raise steady_state_too_large()
        matrices = (matrix[entries][:, entries].toarray() for matrix in liouvillian)
        yield entries, LiouvillianPolynomial(*matrices)


def steady_state_too_large() -> KrausSeriesError:
    """The error for a block whose steady states are too costly to differentiate."""
    return KrausSeriesError(
        f"For a gradient at an infinite time, the limit for a coupled block is "
        f"{limits.GENERAL_LEVELS} levels, or {2**limits.STEADY_GRADIENT_QUBITS} with a conserved "
        "charge. Use a long finite time."
    )


def _no_derivative() -> KrausSeriesError:
    return KrausSeriesError(
        "The limit t → ∞ has no derivative at these values: the least change of a parameter, such "
        "as a rate of 0, destroys a steady state. Use a finite time, or bind that parameter first."
    )
