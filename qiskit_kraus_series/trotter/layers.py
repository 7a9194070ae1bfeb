"""A block cut into layers of parts. A part is the sum of the local terms on a few qubits."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import chain, combinations

import numpy as np
import rustworkx

from .. import limits
from ..labels import shortened
from ..model.blocks import Block, commute
from ..model.forms import PauliSum, letters_of, support
from ..model.terms import LocalTerm, colors
from .collective_jumps import split_collective
from .commuting_terms import CommutingTerm, split_commuting_terms
from .framed_parts import FramedPart, commuting_layers, framed_jumps, has_core
from .local_bases import commute_as_operators


def _groups(supports: Sequence[tuple[int, ...]]) -> dict[tuple[int, ...], list[int]]:
    """Group the indices of the supports, each under a largest support that contains it.

    Supports of a single qubit are not joined to larger ones, since their gates are cheap alone.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    by_qubit: dict[int, list[tuple[int, ...]]] = defaultdict(list)
    for number in sorted(range(len(supports)), key=lambda n: (-len(supports[n]), supports[n])):
        own = supports[number]
        if own not in groups and len(own) > 1:
            own = next((big for big in by_qubit[own[0]] if set(own) <= set(big)), own)
        if own not in groups:
            for qubit in own:
                by_qubit[qubit].append(own)
        groups.setdefault(own, []).append(number)
    return groups


def why_not_local(block: Block) -> str:
    """Return why the block cannot be cut into few layers of small parts, or an empty string."""
    local = block.in_pauli_form
    if local is None:
        return "its matrices are no sums of terms on a few qubits"
    local, _ = split_collective(local)
    for jump in local.jumps:
        qubits = [block.qubits[qubit] for qubit in local.support(jump)]
        if len(qubits) > limits.STEP_QUBITS - 1 and not has_core(jump):
            return (
                f"a jump operator acts on the {len(qubits)} qubits {shortened(str(qubits))}, "
                f"and the limit is {limits.STEP_QUBITS - 1} unless it is a sum of one-qubit "
                f"operators, or a Clifford frame brings it onto {limits.STEP_QUBITS - 1} qubits"
            )
    partners: dict[int, set[int]] = defaultdict(set)
    wide_terms: Counter[int] = Counter()
    for term in local.terms_of(local.hamiltonian):
        if len(term.qubits) > limits.STEP_QUBITS:
            wide_terms.update(term.qubits)
            if reason := _why_not_rotations(term, wide_terms, block):
                return reason
            continue
        for qubit in term.qubits:
            partners[qubit].update(term.qubits)
            if len(partners[qubit]) > limits.STEP_PARTNERS + 1:
                return (
                    f"qubit {block.qubits[qubit]} is coupled to more others than the limit of "
                    f"{limits.STEP_PARTNERS}"
                )
    return ""


def _why_not_rotations(term: LocalTerm, wide_terms: Counter[int], block: Block) -> str:
    """Return why a term too wide for a matrix is refused. ``wide_terms`` counts such, by qubit."""
    strings = [string for string, _ in term.pauli_strings()]
    is_on_spins = len(block.sites_on(term.qubits)) == len(term.qubits)
    if not is_on_spins or len(strings) > limits.STEP_PARTNERS or not commute(strings, strings):
        letters = letters_of(max(strings, key=lambda string: len(support(string))))
        name = " ".join(f"{letter}{block.qubits[qubit]}" for qubit, letter in letters.items())
        return (
            f"the term {shortened(name)} acts on {len(term.qubits)} qubits, and the limit is "
            f"{limits.STEP_QUBITS} unless it is a sum of a few commuting Pauli strings on spins"
        )
    if wide_terms[busiest := max(term.qubits, key=wide_terms.__getitem__)] > limits.STEP_PARTNERS:
        return (
            f"qubit {block.qubits[busiest]} is in more than the limit of {limits.STEP_PARTNERS} "
            f"terms on over {limits.STEP_QUBITS} qubits"
        )
    return ""


def content_of(part: Block) -> Hashable:
    """Return a key that is equal for parts that do the same to their own qubits."""
    if part.drive is not None:
        return part.num_qubits, part.drive.content(), shape_of(part)
    operators = tuple(form.content() for form in (part.hamiltonian, *part.jumps))
    return operators, part.rates.tobytes(), shape_of(part)


def shape_of(part: Block) -> Hashable:
    """Return what a part's circuit depends on besides its operators: how it lies on the chain."""
    return (
        (part.strings, part.links, part.control_letters)
        if isinstance(part, CommutingTerm)
        else None
    )


@lru_cache(maxsize=16)
def layers_of(block: Block) -> list[list[Block]]:
    """Return the block's layers: first the couplings, then the fields, and then the jumps.

    The parts of a layer commute, and their ``qubits`` are positions in the block. The result is
    cached, so callers must not change it.
    """
    local, collective = split_collective(block.in_pauli_form)
    dissipative, framed = _jump_parts(local)
    layers = [
        *_hamiltonian_layers(local),
        *_disjoint_layers([part for part in dissipative if part.num_qubits == 1]),
        *_disjoint_layers([part for part in dissipative if part.num_qubits > 1]),
        *commuting_layers(framed),
        *_disjoint_layers(collective),
    ]
    return [acting for layer in layers if (acting := [part for part in layer if part.acts])]


def _hamiltonian_layers(block: Block) -> list[list[Block]]:
    """Return the layers of the couplings, and then one layer with the fields, which may be empty.

    Shorter strings join the wide terms whose factors they are, unless that takes more layers. So X
    joins ZXZ in a blockade term, but remains a field in a cluster chain.
    """
    options = []
    for with_factors in (True, False):
        commuting, rest = split_commuting_terms(block, with_factors)
        others = _hamiltonian_parts(rest)
        couplings = _commuting_layers(commuting + [p for p in others if p.num_qubits > 1])
        options.append([*couplings, [part for part in others if part.num_qubits == 1]])
        if not commuting:
            break
    return min(options, key=len)


def _commuting_layers(parts: list[Block]) -> list[list[Block]]:
    """Sort Hamiltonian parts into few layers, in each of which they commute as operators."""
    disjoint = _disjoint_layers(parts)
    # Within a layer, disjoint parts then follow each other, and so can run at the same time.
    parts = [part for layer in disjoint for part in layer]
    numbers_at = defaultdict(list)
    for number, part in enumerate(parts):
        for qubit in part.qubits:
            numbers_at[qubit].append(number)
    overlapping = sorted({pair for own in numbers_at.values() for pair in combinations(own, 2)})
    conflicts: rustworkx.PyGraph = rustworkx.PyGraph()
    conflicts.add_nodes_from(parts)
    conflicts.add_edges_from_no_data(
        [(j, k) for j, k in overlapping if not commute_as_operators(parts[j], parts[k])]
    )
    color_of = rustworkx.graph_greedy_color(
        conflicts, strategy=rustworkx.ColoringStrategy.Saturation
    )
    layers = defaultdict(list)
    for number, part in enumerate(parts):
        layers[color_of[number]].append(part)
    return min(disjoint, list(layers.values()), key=len)


def _disjoint_layers(parts: list[Block]) -> list[list[Block]]:
    """Sort the parts into layers in which no two share a qubit."""
    layers = defaultdict(list)
    for part, color in zip(parts, colors(part.qubits for part in parts)):
        layers[color].append(part)
    return list(layers.values())


def _hamiltonian_parts(block: Block) -> list[Block]:
    """Return the Hamiltonian's parts. Each coupling joins a largest one that covers it."""
    terms = [term for term in block.terms_of(block.hamiltonian) if term.qubits]
    # For the qubits of each term, the drive's local terms there, by their number in the drive.
    driven: dict[tuple[int, ...], list[tuple[int, LocalTerm]]] = defaultdict(list)
    for number, (form, _) in enumerate(block.drive.hamiltonian if block.drive else ()):
        for term in block.terms_of(form):
            driven[term.qubits].append((number, term))
    parts = []
    for qubits, members in _groups([term.qubits for term in terms]).items():
        own, sites = [terms[member] for member in members], block.sites_on(qubits)
        part = Block(qubits, _sum_on(qubits, own), (), np.zeros(0), block.eps, sites=sites)
        if block.drive is not None:
            by_number = defaultdict(list)
            for number, term in chain.from_iterable(driven[one.qubits] for one in own):
                by_number[number].append(term)
            hamiltonian = tuple(
                (_sum_on(qubits, by_number[number]), block.drive.hamiltonian[number][1])
                for number in sorted(by_number)
            )
            zero = _sum_on(qubits, [])
            drive = replace(block.drive.with_jumps([]), hamiltonian=hamiltonian, zero=zero)
            part = part.with_drive(drive)
        parts.append(part)
    return parts


def _sum_on(qubits: tuple[int, ...], terms: list[LocalTerm]) -> PauliSum:
    """Return the sum of distinct local terms, on a register of these qubits."""
    strings = (string for term in terms for string in term.pauli_strings(qubits))
    return PauliSum(len(qubits), dict(strings))


def _jump_parts(block: Block) -> tuple[list[Block], list[Block]]:
    """Return the dissipative parts without frames, and those with Clifford frames of their own.

    Among the first, a jump on several qubits joins a largest one that covers it.
    """
    drive = block.drive and replace(block.drive, hamiltonian=())
    jumps = replace(block, hamiltonian=PauliSum(block.num_qubits, {}), drive=drive)
    supports, framed = [block.support(jump) for jump in block.jumps], framed_jumps(block)
    others = sorted(set(range(len(supports))).difference(*framed))

    def part(qubits: tuple[int, ...], numbers: list[int]) -> Block:
        move = partial(PauliSum.on, positions={qubit: k for k, qubit in enumerate(qubits)})
        return jumps.mapped(qubits, move, numbers, block.sites_on(qubits))

    groups = _groups([supports[number] for number in others])
    return (
        [part(qubits, [others[k] for k in members]) for qubits, members in groups.items()],
        [FramedPart.of(part(supports[numbers[0]], numbers)) for numbers in framed],
    )
