"""Kraus operators in closed form, for blocks whose jumps satisfy the commutation relation.

Under that relation the evolution without jumps can be moved past every jump, so each term of the
series is a product of jumps, then that evolution, with a known weight. ``alphas`` holds the
relation's constant α for each jump.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .. import limits
from ..model.blocks import Matrices
from ..model.forms import Entries
from ..model.structure.commutation import norm
from .jump_sequences import Cut, DenseAlgebra, JumpSequence, LadderAlgebra, sum_sequences
from .operators import Dense, Family, Ladders, SeriesTooLong, as_one_dense
from .truncation import NEGLIGIBLE, merge


@dataclass(frozen=True, eq=False)
class Chains:
    """The terms of the series as chains of factors: the jumps, then the evolution without jumps.

    ``jumps`` and ``no_jump`` have norm 1, and ``weights[term, time]`` carries the rest.
    """

    jumps: list[Family]
    no_jump: Family
    sequences: list[JumpSequence]
    weights: np.ndarray


def fused_operators(
    block: Matrices, alphas: np.ndarray, times: np.ndarray, cut: Cut
) -> list[Family]:
    """The series' Kraus operators, each multiplied out and all merged down to their rank."""
    basis, block = (None, block) if block.is_ladder else _eigenbasis(block)
    sequences = sum_sequences(_algebra(block, times), alphas, times, cut)
    families = merge([sequence.operator for sequence in sequences])
    # Permutations that are no shifts can depend on each other, as the 24 of four levels do.
    if block.dim <= limits.GENERAL_LEVELS and not block.is_shift and len(families) > 1:
        together = merge([as_one_dense(families, times)])
        if len(together[0].values) < _most_terms(families):
            families = together
    if basis is None:
        return families
    return [Dense(basis @ family.dense(times).values @ basis.conj().T) for family in families]


def _most_terms(families: list[Family]) -> int:
    """The most terms that have a weight at any one time."""
    return int(np.sum([(f.weights > NEGLIGIBLE).sum(axis=0) for f in families], axis=0).max())


def chains(block: Matrices, alphas: np.ndarray, times: np.ndarray, cut: Cut) -> Chains:
    """The series' terms as products of separately normalized factors."""
    algebra = _algebra(block, times)
    sequences = sum_sequences(algebra, alphas, times, cut)
    sequences = [sequence for sequence in sequences if np.isfinite(sequence.log_weights).any()]
    shared_decay = block.loss_range[0] * times
    jumps = [_constant(jump, block.is_ladder) for jump in block.jumps]
    norms = np.log([float(jump.weights[0, 0]) for jump in jumps])
    logs = np.array(
        [
            s.log_weights - 2 * s.log_norm + norms[list(s.jumps)].sum() - shared_decay
            for s in sequences
        ]
    )
    if logs.max() > 700:
        raise SeriesTooLong('The weights of method="series" overflow. Use method="auto".')
    return Chains(
        [replace(jump, values=jump.values / np.exp(n / 2)) for jump, n in zip(jumps, norms)],
        algebra.operator(algebra.identity(), shared_decay),  # type: ignore[arg-type]
        sequences,
        np.exp(logs),
    )


def _algebra(block: Matrices, times: np.ndarray) -> LadderAlgebra | DenseAlgebra:
    size = block.dim if block.is_ladder else 2 * block.dim**2
    limits.check_table(float(size) * len(times), "The Kraus operators", times=len(times))
    return LadderAlgebra(block, times) if block.is_ladder else DenseAlgebra(block, times)


def _constant(jump: Entries, ladder: bool) -> Family:
    """A jump operator as a family of one term at one time."""
    if not ladder:
        return Dense(jump.dense()[None, None])
    targets, values = np.full(jump.dim, -1), np.zeros(jump.dim, dtype=complex)
    targets[jump.cols], values[jump.cols] = jump.rows, jump.values
    return Ladders(targets, values[None, None], np.zeros(jump.dim))


def _eigenbasis(block: Matrices) -> tuple[np.ndarray | None, Matrices]:
    """A basis in which the block is a ladder, if one exists, and the block in that basis.

    There the series is summed in logarithms, which high powers of a dense jump cannot be.
    """
    hamiltonian = block.hamiltonian.dense()
    jumps = [jump.dense() for jump in block.jumps]
    shared = [hamiltonian - np.trace(hamiltonian) / block.dim * np.eye(block.dim)]
    for jump in jumps:
        adjoint = jump.conj().T
        shared.append(adjoint @ jump)
        if norm(adjoint @ jump - jump @ adjoint) < 1e-12 * norm(jump) ** 2:
            shared += [jump + adjoint, 1j * (jump - adjoint)]
    # Irrational weights split every degeneracy that the operators do not all share.
    floors = [1e-12 * norm(hamiltonian), *[1e-12] * len(shared)]
    mix = sum(
        (
            np.sqrt(2 + np.pi * n) * op / norm(op)
            for n, op in enumerate(shared)
            if norm(op) > floors[n]
        ),
        np.zeros_like(hamiltonian),
    )
    basis = np.linalg.eigh(mix)[1]

    def rotate(operator: np.ndarray) -> Entries:
        rotated = basis.conj().T @ operator @ basis
        return Entries.from_dense(rotated * (np.abs(rotated) > 1e-13 * norm(operator)))

    rotated = Matrices(rotate(hamiltonian), tuple(map(rotate, jumps)), block.rates)
    return (basis, rotated) if rotated.is_ladder else (None, block)
