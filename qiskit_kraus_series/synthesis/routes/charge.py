"""Blocks with a conserved charge Q, whose terms are Σ |Q - m⟩⟨Q| ⊗ B_Q with small blocks B_Q.

With levels numbered as (Q, index), a term is a subtraction and, by the singular values of each
B_Q, a contraction between two multiplexed unitaries.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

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
from ..dilation import as_expansion, with_circuits
from ..factors import CircuitSize, Dilated, Expansion, Unbuilt
from ..lowering import lowering_for
from ..lowering.ladder import subtract_exactly
from ..lowering.segments import Segment
from ..request import Options, Request
from .general import choi_of, choi_size, expand_general, is_small, with_estimates
from .route import Estimate, Route, filtered_estimate


def _fits(block: Block, request: Request) -> bool:
    if (
        block.num_levels > 2**limits.CHARGE_QUBITS
        or request.options.order is not None
        or request.options.paper
        or block.matrices.is_signed
    ):
        return False
    numbering, size = block.numbering, block.num_qubits
    if is_small(block, request):
        # It must beat the general route even if the levels are hard to renumber.
        is_cheaper = _gates(numbering, per_bit=2) < 4**size
        has_room = _num_ancillas(block) <= request.max_ancillas
        return has_room and is_cheaper and (size > 3 or block.charges is not None)
    most = lowering_for(request.target).max_equal_charges
    small = 2**numbering.index_bits <= most and not numbering.charge.modulus
    return small and numbering.charge.choi_entries <= limits.CHOI_ENTRIES


def _gates(numbering: Numbering, per_bit: float = 0.6) -> float:
    """About those of a term. To renumber the levels takes ``per_bit`` for each level and bit."""
    width = numbering.charge_bits + numbering.index_bits
    renumbering = 0 if numbering.is_plain else per_bit * width
    return 2**width * (2**numbering.index_bits + renumbering)


def _num_ancillas(block: Block) -> int:
    """The filter, and any qubits that the numbering by charge adds."""
    return 1 + block.numbering.charge_bits + block.numbering.index_bits - block.num_qubits


def _estimate(block: Block, request: Request) -> Estimate:
    estimate = filtered_estimate(block, request, _gates(block.numbering), choi_size(block))
    return replace(estimate, ancillas=_num_ancillas(block))


def _expand(block: Block, request: Request) -> Expansion:
    if request.options.weight_one or lowering_for(request.target).bundles(block, request):
        return expand_general(block, request)
    numbering, families = block.numbering, choi_of(block, request).orthogonal(request.at)
    norms = [np.linalg.norm(family.values, axis=-1) ** 2 for family in families]
    keep = heavy_terms(np.concatenate(norms), request.options.tolerance)
    # What is left out is positive, so its trace bounds it.
    error = (np.concatenate(norms) * ~keep).sum(axis=0)
    error += np.abs(np.concatenate(norms).sum(axis=0) - 2**block.num_qubits)
    bits = numbering.charge_bits + 2 * numbering.index_bits
    limits.check_table(
        16.0 * 2**bits * keep.any(axis=1).sum() * len(request.at),
        "The angles",
        times=len(request.at),
    )
    request.require(_num_ancillas(block))
    kept, actives = [], []
    for family, own in zip(families, np.split(keep, np.cumsum(list(map(len, norms)))[:-1])):
        if (used := own.any(axis=1)).any():
            kept.append(
                Scattered(family.rows, family.cols, family.values[used] * own[used, :, None])
            )
            actives.append(own[used])
    factor = Unbuilt(
        block.qubits,
        np.concatenate([_weights(family, numbering) for family in kept]),
        CircuitSize(_gates(numbering), _num_ancillas(block), 1),
        np.repeat(np.arange(len(kept)), [len(active) for active in actives]),
        partial(_build, block, request, kept, actives),
    )
    return with_estimates(as_expansion(block, request, factor, error), choi_of(block, request))


def _weights(family: Scattered, numbering: Numbering) -> np.ndarray:
    """Bounds on the squared norms by (term, point), from the entries of each B_Q."""
    charges = numbering.places[family.cols] >> numbering.index_bits
    squares = np.abs(family.values) ** 2
    return np.max([squares[..., charges == q].sum(axis=-1) for q in np.unique(charges)], axis=0)


def _build(
    block: Block, request: Request, families: list[Scattered], actives: list[np.ndarray]
) -> Expansion:
    terms = []
    for family, active in zip(families, actives):
        terms += _dilate(family, active, block.numbering, request, block.num_qubits)
    return with_circuits(block.qubits, request, terms, families)


def _dilate(
    family: Scattered, active: np.ndarray, numbering: Numbering, request: Request, size: int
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

    sketch, shifting = request.sketch(size, len(blocks)), Sketch(width)
    if shift := int((cols[0] >> index) - (rows[0] >> index)) % (1 << len(charges)):
        # The filter's ancilla is still clean.
        subtract_exactly(
            shifting, Segment(charges, shift), Request(options=Options(max_ancillas=1))
        )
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
    _fits,
    _estimate,
    _expand,
    reusable_qubits=2,
)
