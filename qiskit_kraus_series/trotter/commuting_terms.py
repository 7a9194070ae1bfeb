"""Finding the terms of a Hamiltonian whose Pauli strings commute, and the chain that they lie on.

A constrained term such as (1 - n)X(1 - n) reaches us as the strings ZXZ, ZX, XZ and X, mixed with
those of its neighbors. Each shorter string is a factor of the longest, and so they are put together
again. The evolution under such a term is a product of rotations, one for each string.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from itertools import chain, combinations

import rustworkx

from .. import limits
from ..model.blocks import Block, commute
from ..model.forms import Form, PauliString, PauliSum, letters_of, support
from .ladders import Links
from .local_bases import BasisChange, Control, coefficients_of, commuting_basis, find_control


@dataclass(frozen=True, eq=False)
class CommutingTerm(Block):
    """A part of a Hamiltonian whose evolution is a product of commuting Pauli rotations.

    Attributes:
        basis_changes: Rotations of single qubits after which its strings commute, as a rule none.
        control: Given for a projector times a field whose direction is not fixed. The basis then
            depends on the time and the parameters, and is found with the circuit's angles.
        strings: The Pauli strings in that basis.
        links: The pairs of the part's own qubits that are taken to be neighbors on a device.
        control_letters: For each qubit, the letter that it has where it controls other terms.
    """

    basis_changes: tuple[BasisChange, ...] = ()
    control: Control | None = None
    strings: tuple[PauliString, ...] = ()
    links: Links = ()
    control_letters: str = ""


def split_commuting_terms(block: Block, with_factors: bool) -> tuple[list[Block], Block]:
    """Return the couplings whose strings commute as parts, and the block without them.

    There are none unless one acts on three or more qubits. If ``with_factors``, a string joins a
    wider term that has it as a factor. The block must be in Pauli form.
    """
    by_support: dict[tuple[int, ...], list[PauliString]] = {
        term.qubits: [string for string, _ in term.pauli_strings()]
        for term in block.terms_of(block.hamiltonian)
    }
    if max(map(len, by_support), default=0) < 3:
        return [], block
    terms = _grouped(block, by_support, with_factors)
    if max(map(len, terms), default=0) < 3:
        return [], block
    supports = {*by_support, *map(block.support, block.jumps)}
    links = _links(terms, {qubits for qubits in supports if len(qubits) > 1})
    controls = _control_letters(terms, links)
    found = (_part(block, own, terms[own], links[own], controls) for own in sorted(terms))
    parts = [part for part in found if part is not None]
    taken = {string for part in parts for string in terms[part.qubits]}
    return parts, _with_strings(block, set(chain(*by_support.values())) - taken)


def by_string(part: Block) -> list[Block]:
    """Return a part for each string of a commuting term too wide for a matrix, or else the part."""
    if not isinstance(part, CommutingTerm) or part.num_qubits <= limits.STEP_QUBITS:
        return [part]
    return [_with_strings(part, {string}) for string in part.strings]


def _grouped(
    block: Block, by_support: dict[tuple[int, ...], list[PauliString]], with_factors: bool
) -> dict[tuple[int, ...], list[PauliString]]:
    """Return the strings of each commuting term, by its qubits.

    What lies within a wide term that does not commute is left out, as that term's dense circuit
    takes it in at no cost.
    """
    sums = coefficients_of(block)
    terms: dict[tuple[int, ...], list[PauliString]] = {}
    wider_at: dict[int, list[tuple[int, ...]]] = defaultdict(list)

    def is_commuting(strings: list[PauliString]) -> bool:
        if max(len(support(string)) for string in strings) > limits.STEP_QUBITS:
            # The error estimate takes such a term string by string, so no other basis will do.
            return commute(strings, strings)
        own = {string: sums[string] for string in strings}
        return bool(commuting_basis(own) or find_control(own))

    for qubits in sorted(filter(None, by_support), key=lambda own: (-len(own), own)):
        covers = [wider for wider in wider_at[qubits[0]] if set(qubits) <= set(wider)]
        if len(qubits) > 1 and any(wider not in terms for wider in covers):
            continue
        strings, mask = by_support[qubits], sum(1 << qubit for qubit in qubits)
        for host in (terms[wider] for wider in covers if with_factors and wider in terms):
            factors = {(x & mask, z & mask) for x, z in host}
            joining = [string for string in strings if string in factors]
            if joining and is_commuting(host + joining):
                host += joining
                strings = [string for string in strings if string not in factors]
        if strings and len(qubits) > 1:
            if len(block.sites_on(qubits)) == len(qubits) and is_commuting(strings):
                terms[qubits] = list(strings)
            for qubit in qubits:
                wider_at[qubit].append(qubits)
    return terms


def _links(
    terms: Iterable[tuple[int, ...]], supports: Collection[tuple[int, ...]]
) -> dict[tuple[int, ...], list[tuple[int, int]]]:
    """Return, for each term, the tree that joins its qubits where they are most likely neighbors.

    The nearer two sites are, the larger is the share of their couplings that they have in common.
    That holds however they are numbered, so the numbers only settle ties.
    """
    around = defaultdict(set)
    for qubits in supports:
        for qubit in qubits:
            around[qubit].add(qubits)
    found = {}
    for qubits in terms:
        graph: rustworkx.PyGraph = rustworkx.PyGraph()
        graph.add_nodes_from(qubits)
        nearness = {
            (j, k): len(around[a] & around[b]) / len(around[a] | around[b])
            for (j, a), (k, b) in combinations(enumerate(qubits), 2)
        }
        pairs = sorted(nearness, key=lambda pair: (-nearness[pair], pair[1] - pair[0]))
        graph.add_edges_from([(*pair, rank) for rank, pair in enumerate(pairs)])
        tree = rustworkx.minimum_spanning_edges(graph, float)
        found[qubits] = sorted(pairs[rank] for _, _, rank in tree)
    return found


def _control_letters(
    terms: dict[tuple[int, ...], list[PauliString]],
    links: dict[tuple[int, ...], list[tuple[int, int]]],
) -> dict[int, str]:
    """Return the letter that each qubit has most often at an end of a wide term."""
    counts: dict[int, Counter[str]] = defaultdict(Counter)
    for qubits in (qubits for qubits in terms if len(qubits) > 2):
        degrees = Counter(qubits[place] for link in links[qubits] for place in link)
        for string in terms[qubits]:
            for qubit, letter in letters_of(string).items():
                if degrees[qubit] == 1:
                    counts[qubit][letter] += 1
    return {qubit: max("ZXY", key=own.__getitem__) for qubit, own in counts.items()}


def _part(
    block: Block,
    qubits: tuple[int, ...],
    strings: list[PauliString],
    links: list[tuple[int, int]],
    controls: dict[int, str],
) -> Block | None:
    """Return the part with these strings of the Hamiltonian, if it is a product of rotations."""
    positions = {qubit: place for place, qubit in enumerate(qubits)}

    def own_strings(form: PauliSum) -> Form:
        terms = {string: form.terms[string] for string in strings if string in form.terms}
        return PauliSum(form.num_qubits, terms).on(positions)

    part = block.mapped(qubits, own_strings, [], block.sites_on(qubits))
    sums, control = coefficients_of(part), None
    if basis := commuting_basis(sums):
        changes, rotated = basis[0], list(basis[1])
    elif (control := find_control(sums)) and (control := control.as_projector(len(qubits))):
        changes, rotated = (), [(x | 1 << control.target, z) for x, z in control.condition]
    else:
        return None
    return CommutingTerm(
        qubits,
        part.hamiltonian,
        (),
        part.rates,
        part.eps,
        part.drive,
        sites=part.sites,
        basis_changes=changes,
        control=control,
        strings=tuple(sorted(rotated)),
        links=tuple(links),
        control_letters="".join(controls.get(qubit, "Z") for qubit in qubits),
    )


def _with_strings(block: Block, strings: Collection[PauliString]) -> Block:
    """Return the block with only these strings in its Hamiltonian."""

    def kept(form: Form) -> Form:
        terms = {string: value for string, value in form.pauli_strings() if string in strings}
        return PauliSum(block.num_qubits, terms)

    drive = block.drive
    if drive is not None:
        terms = ((kept(form), coefficient) for form, coefficient in drive.hamiltonian)
        drive = replace(drive, hamiltonian=tuple(term for term in terms if term[0].size))
    return replace(block, hamiltonian=kept(block.hamiltonian), drive=drive)
