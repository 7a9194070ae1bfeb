"""Blocks with a conserved charge Q, whose terms are Σ |Q - m⟩⟨Q| ⊗ B_Q with small blocks B_Q.

With levels numbered as (Q, index), a term is a subtraction and, by the singular values of each
B_Q, a contraction between two multiplexed unitaries.
"""

from __future__ import annotations

import numpy as np

from ... import limits
from ...circuit.decompositions import gray
from ...circuit.decompositions.permutations import signed_permutation, undone
from ...circuit.decompositions.shannon import Shannon
from ...circuit.decompositions.transforms import walsh
from ...circuit.decompositions.two_qubit import multiplexed_up_to_diagonal
from ...circuit.sketch import Sketch
from ...series.choi import Scattered
from ...series.truncation import heavy_terms
from ...systems.blocks import Block
from ...systems.structure.charge import Numbering
from ..dilation import as_expansion, for_any_time
from ..factors import Dilated, Expansion
from ..lowering.ladder import subtract_exactly
from ..lowering.segments import Segment
from ..request import Goal, Route
from .general import choi_of, choi_size, expand_general, is_small, stays_whole, with_estimates


def _fits(block: Block, goal: Goal) -> bool:
    if (
        block.num_levels > 2**limits.CHARGE_QUBITS
        or goal.order is not None
        or goal.paper
        or block.matrices.is_signed
    ):
        return False
    numbering, size = block.numbering, block.num_qubits
    width = numbering.charge_bits + numbering.index_bits
    if is_small(block, goal):
        # About the two-qubit gates of a term, against those of the general route.
        gates = 2**width * (2**numbering.index_bits + (0 if numbering.is_plain else 2 * width))
        spare = goal.max_ancillas is None or width - size < goal.max_ancillas
        return spare and gates < 4**size and (size > 3 or block.charges is not None)
    small = (
        2**numbering.index_bits <= limits.CHARGE_LEVELS / (1 if goal.dense else 2)
        and not numbering.charge.modulus
    )
    return small and numbering.charge.choi_entries <= limits.CHOI_ENTRIES


def _expand(block: Block, goal: Goal) -> Expansion:
    if goal.stinespring or stays_whole(block, goal):
        return expand_general(block, goal)
    numbering, families = block.numbering, choi_of(block, goal).orthogonal(goal.at)
    norms = [np.linalg.norm(family.values, axis=-1) ** 2 for family in families]
    keep = heavy_terms(np.concatenate(norms), goal.tolerance)
    # What is left out is positive, so its trace bounds it.
    error = (np.concatenate(norms) * ~keep).sum(axis=0)
    error += np.abs(np.concatenate(norms).sum(axis=0) - 2**block.num_qubits)
    bits = numbering.charge_bits + 2 * numbering.index_bits
    limits.check_table(
        16.0 * 2**bits * keep.any(axis=1).sum() * len(goal.at), "The angles", times=len(goal.at)
    )
    goal.require(numbering.charge_bits + numbering.index_bits + 1 - block.num_qubits)
    terms, kept = [], []
    for family, own in zip(families, np.split(keep, np.cumsum(list(map(len, norms)))[:-1])):
        if (used := own.any(axis=1)).any():
            kept.append(
                Scattered(family.rows, family.cols, family.values[used] * own[used, :, None])
            )
            terms += _dilate(kept[-1], own[used], numbering, goal, block.num_qubits)
    return with_estimates(as_expansion(block, goal, terms, error, kept), choi_of(block, goal))


def _dilate(
    family: Scattered, active: np.ndarray, numbering: Numbering, goal: Goal, size: int
) -> list[Dilated]:
    index, width = numbering.index_bits, numbering.index_bits + numbering.charge_bits
    charges, side = tuple(range(index, width)), 1 << index
    renumber, signs = signed_permutation(numbering.places)
    rows, cols = numbering.places[family.rows], numbering.places[family.cols]
    # By (row of angles, charge after the shift, index after, index before).
    blocks = np.zeros((active.sum(), 1 << len(charges), side, side), dtype=complex)
    blocks[:, rows >> index, rows % side, cols % side] = (
        family.values[active] * signs[family.rows] * signs[family.cols]
    )
    left, values, right = np.linalg.svd(blocks)
    norms = values.max(axis=(1, 2))

    sketch, shifting = goal.sketch(size, len(blocks)), Sketch(width)
    if shift := int((cols[0] >> index) - (rows[0] >> index)) % (1 << len(charges)):
        # The filter's ancilla is still clean.
        subtract_exactly(shifting, Segment(charges, shift), Goal(max_ancillas=1))
    sketch.extend(renumber + shifting.ops)
    contraction = (values / norms[:, None, None]).reshape(len(blocks), -1)
    if index > 1:
        shannon = Shannon(sketch)
        shannon.multiplexed(right, charges, last=False)
        gray.contract(sketch, range(width), width, contraction)
        shannon.multiplexed(left, charges, last=True)
    else:
        pending = multiplexed_up_to_diagonal(sketch, right, charges) if index else right[..., 0]
        gray.contract(sketch, range(width), width, contraction)
        left = left * pending[..., None, :]
        pending = multiplexed_up_to_diagonal(sketch, left, charges) if index else left
        gray.phases(sketch, range(width), walsh(np.angle(pending).reshape(len(blocks), -1)))
    sketch.extend(undone(renumber))

    template = sketch.template()
    angles, weights = np.zeros((*active.shape, template.num_angles)), np.zeros(active.shape)
    angles[active], weights[active] = sketch.angles(), norms**2
    return [Dilated(template, *row, np.zeros(active.shape[1])) for row in zip(angles, weights)]


CHARGE = Route(
    "numeric",
    "a conserved charge, each term small blocks times a shift",
    f"{limits.CHARGE_LEVELS} levels of equal charge where a charge is conserved, which is about "
    "300 levels of a cavity and an atom",
    _fits,
    for_any_time(_expand, 2),
    choi_size,
)
