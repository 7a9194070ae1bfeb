"""The channel at t = ∞ along a move: the projector on the generator's kernel.

It is analytic while the kernel keeps its dimension, within a radius that the slowest decay sets.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from .. import limits
from ..exceptions import KrausSeriesError
from ..model.numbers import EPS
from ..results.rows import positions_by_value
from .fitting import Path
from .generators import Generators


class Kernel(NamedTuple):
    """A generator's ``projector`` on its kernel of this ``rank``.

    ``gap`` and ``norm`` are its least and largest singular values outside the kernel.
    """

    projector: np.ndarray
    rank: int
    gap: float
    norm: float

    @classmethod
    def of(cls, generator: np.ndarray, scale: float) -> Kernel:
        """``scale`` is the size of what was rounded to give the generator."""
        left, sizes, right = np.linalg.svd(generator)
        is_null = sizes <= 64 * EPS * np.sqrt(len(sizes)) * scale
        steady, conserved = right[is_null].conj().T, left[:, is_null].conj().T
        projector = steady @ np.linalg.solve(conserved @ steady, conserved)
        return cls(projector, int(is_null.sum()), sizes[~is_null].min(initial=np.inf), sizes[0])


class Disc(NamedTuple):
    """Within the ``radius``, the channel changes by at most ``size`` in the diamond norm.

    ``rounding`` is the error of computing it. If it ``forgets``, there is only one steady state.
    """

    radius: float
    size: float
    rounding: float
    forgets: bool


def disc_of(generators: Generators, num_levels: int) -> Disc:
    scale = norm_of(generators.value)
    radius, size, rounding, rank = np.inf, 0.0, 0.0, 0
    for entries, part in _parts(generators):
        kernel = Kernel.of(part.value, scale)
        rank += kernel.rank
        if not (part.slope.any() or part.bend.any()):
            continue
        if kernel.rank == len(entries):
            raise _no_derivative()
        # On the circle |z| = 1/(2‖S‖) the resolvent is at most 2‖S‖(‖P‖ + 1), and ‖S‖ ≤ ‖P‖²/gap.
        oblique = max(float(np.linalg.norm(kernel.projector)), 1.0)
        allowed = kernel.gap / (4 * oblique**2 * (oblique + 1)) if kernel.rank else kernel.gap / 2
        slope, bend = norm_of(part.slope), norm_of(part.bend)
        own = 2 * allowed / (slope + np.sqrt(slope**2 + 4 * bend * allowed))
        radius = min(radius, own)
        if not kernel.rank:
            continue
        is_trace = kernel.rank == 1 and (entries % (num_levels + 1) == 0).any()
        if not is_trace and Kernel.of(part.at(own / 2), scale).rank < kernel.rank:
            raise _no_derivative()
        size = max(size, 3 * (oblique + 1) * num_levels)
        rounding = max(rounding, EPS * kernel.norm / kernel.gap)
    return Disc(float(radius), size, rounding, forgets=rank == 1)


def steady_states(generators: Generators, nodes: np.ndarray, num_levels: int) -> Path:
    """The only steady state at each node, the first of which is 0."""
    # The trace takes the place of the first equation, which follows from the others.
    first = np.arange(num_levels**2) == 0
    others = sparse.diags_array(~first / norm_of(generators.value))
    diagonal = sparse.csr_array(np.eye(num_levels).reshape(1, -1))
    trace = sparse.csr_array(first[:, None] * 1.0) @ diagonal
    states = []
    for node in nodes:
        solver = splu(sparse.csc_array(others @ sparse.csr_array(generators.at(node)) + trace))
        states.append(solver.solve(first + 0j))
        if len(states) == 1:
            slope = solver.solve(-(others @ (generators.slope @ states[0])))
    shape = num_levels, num_levels
    return Path.of_states(np.reshape(states, (-1, *shape)), np.reshape(slope, shape))


def projectors(generators: Generators, nodes: np.ndarray) -> Path:
    """The projector P at each node. P′ is −S·G′·P − P·G′·S, with S the inverse outside P."""
    scale = norm_of(generators.value)
    projector = Kernel.of(generators.value, scale).projector
    inverse = np.linalg.inv(generators.value + scale * projector) - projector / scale
    slope = -inverse @ generators.slope @ projector - projector @ generators.slope @ inverse
    moved = [Kernel.of(matrix, norm_of(matrix)).projector for matrix in map(generators.at, nodes)]
    return Path.of(np.array(moved), slope)


def norm_of(matrix: np.ndarray) -> float:
    """A bound on the largest singular value."""
    sizes = abs(matrix)
    return float(np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max()))


def _parts(generators: Generators) -> Iterator[tuple[np.ndarray, Generators]]:
    """The entries of ρ that are joined with each other."""
    value, slope, bend = map(sparse.csr_array, generators)
    part_of = connected_components((abs(value) + abs(slope) + abs(bend)) > 0, directed=False)[1]
    for entries in positions_by_value(part_of).values():
        if len(entries) > limits.GENERAL_LEVELS**2:
            raise too_large()
        yield entries, Generators(*(m[entries][:, entries].toarray() for m in (value, slope, bend)))


def too_large() -> KrausSeriesError:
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
