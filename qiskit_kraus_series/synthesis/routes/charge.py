"""The route for a conserved charge Q, whose Kraus operators are Σ |Q - m⟩⟨Q| ⊗ B_Q.

With the levels numbered as (Q, index), a term is a subtraction and, by the singular values of each
small matrix B_Q, a contraction between two multiplexed unitaries.

If the qubits are measured in Z right after, the subtraction only renames the outcomes, and the last
phases are not needed. The charge is then measured too. So a term can be split into branches, each
of which keeps the shots with one value of the charge's highest bits, and is not controlled by those
bits. Each such bit halves the gates, and at most doubles the shots.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from ... import limits
from ...channels.choi import Scattered
from ...channels.truncation import heavy_terms
from ...circuit.decompositions import gray
from ...circuit.decompositions.permutations import signed_permutation, undone
from ...circuit.decompositions.shannon import Shannon
from ...circuit.decompositions.transforms import walsh
from ...circuit.decompositions.two_qubit import multiplexed_up_to_diagonal
from ...circuit.sketch import Sketch, Template
from ...model.blocks import Block
from ...model.sites import qubits_for
from ...model.structure.charge import Numbering
from ..dilation import as_expansion, with_circuits
from ..factors import Dilated, Expansion, TermSize, Unbuilt
from ..lowering import lowering_for
from ..lowering.ladder import Segment, subtract_exactly
from ..request import Options, Request
from .general import choi_of, choi_size, expand_general, is_small, with_estimates
from .route import Estimate, Route, filtered_estimate

_MOST_BRANCHES = 8
"""The most branches that a term is split into. Shots and circuits grow nearly as much."""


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
    """Return the expected two-qubit gates of a term.

    Renumbering the levels by charge takes ``per_bit`` gates for each level and bit.
    """
    width = numbering.charge_bits + numbering.index_bits
    renumbering = 0 if numbering.is_plain else per_bit * width
    return 2**width * (2**numbering.index_bits + renumbering)


def _num_ancillas(block: Block) -> int:
    """Return the ancillas of a term: the filter, and any that the numbering by charge adds."""
    return 1 + block.numbering.charge_bits + block.numbering.index_bits - block.num_qubits


def _is_measured_next(block: Block, request: Request) -> bool:
    """Return whether all the qubits of the numbering are measured in Z right after."""
    return request.reading.in_z and _num_ancillas(block) == 1


def _occupied_levels(block: Block) -> np.ndarray:
    """Return, for each basis state, whether the state may occupy it."""
    # Only a block that was numbered for its state is sure of it. A circuit may fill any padding.
    if block.charges is None or block.scope.levels is None:
        return np.ones(2**block.num_qubits, dtype=bool)
    return block.scope.levels


def _count_branches(block: Block, selected: int) -> int:
    """Return how many values the ``selected`` highest bits take on the occupied levels."""
    places = block.numbering.places[_occupied_levels(block)]
    return len(np.unique(places >> (block.num_qubits - selected)))


def _gates_before_z(numbering: Numbering, selected: int) -> float:
    """Return the expected gates of a term that is measured next, and split by so many bits."""
    renumbering = _gates(numbering) - _gates(numbering, per_bit=0)
    return _gates(numbering, per_bit=0) / 2**selected + renumbering / 2


def _selected_bits(block: Block, request: Request) -> int:
    """Return the number of bits to split by that leaves the least error at equal shots."""
    device, precision = request.target.device, request.reading.precision
    if device is None or not precision or not _is_measured_next(block, request):
        return 0
    errors = {}
    for selected in range(block.numbering.charge_bits + 1):
        if (branches := _count_branches(block, selected)) <= _MOST_BRANCHES:
            # Routing doubles the gates, and about every second fault shows.
            bias = device.gate.error * _gates_before_z(block.numbering, selected)
            errors[selected] = bias**2 + branches * precision**2
    return min(errors, key=errors.__getitem__)


def _term_gates(block: Block, request: Request) -> float:
    if not _is_measured_next(block, request):
        return _gates(block.numbering)
    return _gates_before_z(block.numbering, _selected_bits(block, request))


def _estimate(block: Block, request: Request) -> Estimate:
    estimate = filtered_estimate(block, request, _term_gates(block, request), choi_size(block))
    selected = _selected_bits(block, request)
    branches = _count_branches(block, selected) if selected else 1
    return replace(estimate, weight=branches * estimate.weight)


def _branches(family: Scattered, block: Block, selected: int) -> Iterator[Scattered]:
    """Yield the family's branches, on the levels that may be occupied."""
    highest = block.numbering.places[family.cols] >> (block.num_qubits - selected)
    is_level = _occupied_levels(block)[family.cols]
    for value in np.unique(highest[is_level]):
        own = is_level & (highest == value)
        yield Scattered(family.rows[own], family.cols[own], family.values[..., own])


def _expand(block: Block, request: Request) -> Expansion:
    if request.options.weight_one or lowering_for(request.target).bundles(block, request):
        return expand_general(block, request)
    numbering, families = block.numbering, choi_of(block, request).orthogonal(request.at)
    dim = 2**block.num_qubits
    if _is_measured_next(block, request):
        selected, dim = _selected_bits(block, request), _occupied_levels(block).sum()
        families = [branch for family in families for branch in _branches(family, block, selected)]
    norms = [np.linalg.norm(family.values, axis=-1) ** 2 for family in families]
    keep = heavy_terms(np.concatenate(norms), request.options.tolerance)
    # What is left out is positive, so its trace bounds it.
    error = (np.concatenate(norms) * ~keep).sum(axis=0)
    error += np.abs(np.concatenate(norms).sum(axis=0) - dim)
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
        TermSize(_term_gates(block, request), _num_ancillas(block), 1),
        np.repeat(np.arange(len(kept)), [len(active) for active in actives]),
        partial(_build, block, request, kept, actives),
    )
    return with_estimates(as_expansion(block, request, factor, error), choi_of(block, request))


def _weights(family: Scattered, numbering: Numbering) -> np.ndarray:
    """Return bounds on the squared norms, with axes (term, point), from each B_Q's entries."""
    charges = numbering.places[family.cols] >> numbering.index_bits
    squares = np.abs(family.values) ** 2
    return np.max([squares[..., charges == q].sum(axis=-1) for q in np.unique(charges)], axis=0)


def _build(
    block: Block, request: Request, families: list[Scattered], actives: list[np.ndarray]
) -> Expansion:
    terms = []
    dilate = _dilate_before_z if _is_measured_next(block, request) else _dilate
    for family, active in zip(families, actives):
        template, sketch, norms = dilate(family, active, block, request)
        angles, weights = np.zeros((*active.shape, template.num_angles)), np.zeros(active.shape)
        angles[active], weights[active] = sketch.angles(), norms**2
        error = np.zeros(active.shape[1])
        terms += [Dilated(template, *row, error) for row in zip(angles, weights)]
    return with_circuits(block.qubits, request, terms, families)


def _dilate(
    family: Scattered, active: np.ndarray, block: Block, request: Request
) -> tuple[Template, Sketch, np.ndarray]:
    """Return the terms' template, the sketch with their angles, and their norms.

    ``active[term, point]`` says which operators are kept. Each of those is a row of the sketch.
    """
    numbering = block.numbering
    index, width = numbering.index_bits, numbering.index_bits + numbering.charge_bits
    renumber, signs = signed_permutation(numbering.places)
    rows, cols = numbering.places[family.rows], numbering.places[family.cols]
    blocks = _blocks(family, active, numbering, signs, rows >> index, count=1 << (width - index))

    sketch, shifting = request.sketch(block.num_qubits, len(blocks)), Sketch(width)
    if shift := int((cols[0] >> index) - (rows[0] >> index)) % (1 << numbering.charge_bits):
        # The filter's ancilla is still clean.
        segment = Segment(tuple(range(index, width)), shift)
        subtract_exactly(shifting, segment, Request(options=Options(max_ancillas=1)))
    sketch.extend(renumber + shifting.ops)
    norms = _apply_blocks(sketch, blocks, ancilla=width, with_phases=not request.reading.in_z)
    sketch.extend(undone(renumber))
    return sketch.template(), sketch, norms


def _dilate_before_z(
    family: Scattered, active: np.ndarray, block: Block, request: Request
) -> tuple[Template, Sketch, np.ndarray]:
    """Dilate one branch like :func:`_dilate`, for qubits that are measured next.

    The subtraction and the return to the original numbering only rename the outcomes.
    """
    numbering, size = block.numbering, block.num_qubits
    index, selected = numbering.index_bits, _selected_bits(block, request)
    renumber, signs = signed_permutation(numbering.places)
    rows, cols = numbering.places[family.rows], numbering.places[family.cols]
    count = 1 << (numbering.charge_bits - selected)
    blocks = _blocks(family, active, numbering, signs, (cols >> index) % count, count=count)

    sketch = request.sketch(size, len(blocks))
    sketch.extend(renumber)
    norms = _apply_blocks(sketch, blocks, ancilla=size, with_phases=False)

    # A reading has the charge from before, and the index from after.
    shift = ((cols[0] >> index) - (rows[0] >> index)) << index
    readings = np.arange(1 << size)
    outcomes = np.argsort(numbering.places)[(readings - shift) % len(readings)]
    possible = np.isin(readings, (rows + shift) % len(readings))
    template = replace(
        sketch.template(),
        outcomes=tuple(outcomes.tolist()),
        possible=tuple(possible.tolist()),
        selects=selected > 0,
    )
    return template, sketch, norms


def _blocks(
    family: Scattered,
    active: np.ndarray,
    numbering: Numbering,
    signs: np.ndarray,
    controls: np.ndarray,
    *,
    count: int,
) -> np.ndarray:
    """Return the matrices B_Q, with axes (row of angles, control, index after, index before).

    ``controls`` holds, for each entry of the family, one of the ``count`` values of the controls.
    """
    side = 1 << numbering.index_bits
    rows, cols = numbering.places[family.rows], numbering.places[family.cols]
    blocks = np.zeros((active.sum(), count, side, side), dtype=complex)
    blocks[:, controls, rows % side, cols % side] = (
        family.values[active] * signs[family.rows] * signs[family.cols]
    )
    return blocks


def _apply_blocks(
    sketch: Sketch, blocks: np.ndarray, ancilla: int, with_phases: bool
) -> np.ndarray:
    """Apply each row's matrices, over their norm, to the lowest qubits. Return the norms."""
    _, count, side, _ = blocks.shape
    index, width = qubits_for(side), qubits_for(count * side)
    charges = tuple(range(index, width))
    left, values, right = np.linalg.svd(blocks)
    norms = values.max(axis=(1, 2))
    contraction = (values / norms[:, None, None]).reshape(len(blocks), -1)
    if index > 1:
        shannon = Shannon(sketch)
        shannon.multiplexed(right, charges, last=False)
        gray.contract(sketch, range(width), ancilla, contraction)
        shannon.multiplexed(left, charges, last=with_phases)
        return norms
    pending = multiplexed_up_to_diagonal(sketch, right, charges) if index else right[..., 0]
    gray.contract(sketch, range(width), ancilla, contraction)
    left = left * pending[..., None, :]
    pending = multiplexed_up_to_diagonal(sketch, left, charges) if index else left
    if with_phases:
        gray.phases(sketch, range(width), walsh(np.angle(pending).reshape(len(blocks), -1)))
    return norms


CHARGE = Route(
    "numeric",
    "a conserved charge, each term small blocks times a shift",
    _fits,
    _estimate,
    _expand,
    reusable_qubits=2,
)
