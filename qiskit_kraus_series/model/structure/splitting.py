"""Splitting a system into blocks that share no qubit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any, cast

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..blocks import Block, Scope
from ..forms import Entries, PauliString, PauliSum, bits_of
from ..sites import Site, finest_factors, level_states, qubits_of
from ..terms import restricted, varying_part


def split_paulis(whole: Block) -> list[Block]:
    """Split a system in Pauli form into its independent blocks, without building a matrix."""
    hamiltonian, jumps = cast(PauliSum, whole.hamiltonian), cast(list[PauliSum], whole.jumps)
    supports = [list(bits_of(jump.support)) for jump in jumps]
    couplings = cast(list[PauliSum], whole.memory.couplings if whole.memory else [])
    bath_supports = [list(bits_of(coupling.support)) for coupling in couplings]
    groups = _connect(
        [*(list(bits_of(x | z)) for x, z in hamiltonian.terms), *supports, *bath_supports]
    )
    home = {qubit: index for index, group in enumerate(groups) for qubit in group}

    def shares(operator: Any) -> dict[int, PauliSum]:
        terms: dict[int, dict[PauliString, complex]] = defaultdict(dict)
        for (x, z), value in operator.terms.items():
            if x | z:
                terms[home[next(bits_of(x | z))]][x, z] = value
        return {index: PauliSum(operator.num_qubits, own) for index, own in terms.items()}

    def by_block(supports: list[list[int]]) -> dict[int, list[int]]:
        numbers = defaultdict(list)
        for number, support in enumerate(supports):
            if support:
                numbers[home[support[0]]].append(number)
        return numbers

    own_terms, own_drives = shares(hamiltonian), defaultdict(list)
    for form, coefficient in whole.drive.hamiltonian if whole.drive else ():
        for index, share in shares(form).items():
            own_drives[index].append((share, coefficient))
    own_jumps, own_baths = by_block(supports), by_block(bath_supports)
    blocks, zero = [], PauliSum(hamiltonian.num_qubits, {})
    for index, group in enumerate(groups):
        drive = whole.drive and replace(whole.drive, hamiltonian=tuple(own_drives[index]))
        memory = whole.memory and whole.memory.only(own_baths[index])
        own = replace(whole, hamiltonian=own_terms.get(index, zero), drive=drive, memory=memory)
        move = partial(PauliSum.on, positions={qubit: k for k, qubit in enumerate(group)})
        blocks.append(own.mapped(tuple(group), move, own_jumps[index], whole.sites_on(group)))
    return _acting(blocks)


def split_matrices(whole: Block) -> list[Block]:
    """Split a system that is given by matrices on all its sites into its independent blocks."""
    hamiltonian, factors = cast(Entries, whole.hamiltonian), finest_factors(whole.sites)

    def support(operator: Any) -> list[Site]:
        return [factor for factor in factors if varying_part(operator, [factor]).size]

    supports = [support(jump) for jump in whole.jumps]
    bath_supports = [
        support(coupling) for coupling in (whole.memory.couplings if whole.memory else [])
    ]
    flips = np.unique(hamiltonian.rows ^ hamiltonian.cols).tolist()
    links = [*supports, *bath_supports, *([factor] for factor in factors)]
    links += [[factor for factor in factors if flip & factor.mask] for flip in flips]
    # What is left to find are couplings that leave the level of a site as it is, such as ZZ.
    parts = _connect(links)
    varying = [varying_part(hamiltonian, part) for part in parts] if len(parts) > 1 else []
    for first, second in combinations(range(len(varying)), 2):
        if varying_part(varying[first], parts[second], reference=hamiltonian).size:
            links.append(parts[first] + parts[second])
    blocks = []
    for group in _connect(links):
        numbers = [n for n, sites in enumerate(supports) if sites and sites[0] in group]
        baths = [n for n, sites in enumerate(bath_supports) if sites and sites[0] in group]
        if not (numbers or baths or varying_part(hamiltonian, group).size):
            continue
        own = replace(whole, memory=whole.memory and whole.memory.only(baths))
        if whole.drive is not None:
            # A term that does not act here would leave a multiple of the identity.
            terms = tuple(
                (form, coefficient)
                for form, coefficient in whole.drive.hamiltonian
                if varying_part(cast(Entries, form), group).size
            )
            own = replace(own, drive=replace(whole.drive, hamiltonian=terms))
        qubits = qubits_of(group)
        sites = whole.sites_on(qubits)
        block = own.mapped(qubits, partial(restricted, sites=group), numbers, sites)
        blocks.append(replace(block, scope=Scope.of_levels(level_states(sites), 2 ** len(qubits))))
    return _acting(blocks)


def _acting(blocks: list[Block]) -> list[Block]:
    """Keep the blocks that do anything, and tell those with baths how many have baths."""
    peers = sum(block.memory is not None for block in blocks)
    return [
        replace(block, memory=replace(block.memory, peers=peers)) if block.memory else block
        for block in blocks
        if block.acts
    ]


def _connect(links: Iterable[Sequence]) -> list[list]:
    """The connected components, sorted, of the elements that the links join."""
    components = DisjointSet()
    for link in links:
        for element in link:
            components.add(element)
            components.merge(link[0], element)
    return sorted(sorted(component) for component in components.subsets())
