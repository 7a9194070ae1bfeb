"""Splitting a system into blocks that share no qubit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, cast

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..blocks import Block
from ..forms import Entries, PauliString, PauliSum, bits_of
from ..numbers import EPS
from ..padding import pad, padded_levels, qubits_for
from ..scope import Scope


def split_paulis(whole: Block) -> list[Block]:
    """The blocks of a system in Pauli form. No matrix is built."""
    hamiltonian, jumps = cast(PauliSum, whole.hamiltonian), cast(list[PauliSum], whole.jumps)
    supports = [list(bits_of(jump.support)) for jump in jumps]
    couplings = cast(list[PauliSum], whole.memory.couplings if whole.memory else [])
    bathed = [list(bits_of(coupling.support)) for coupling in couplings]
    groups = _connect([*(list(bits_of(x | z)) for x, z in hamiltonian.terms), *supports, *bathed])
    home = {qubit: index for index, group in enumerate(groups) for qubit in group}

    def shares(operator: Any) -> dict[int, PauliSum]:
        terms: dict[int, dict[PauliString, complex]] = defaultdict(dict)
        for (x, z), value in operator.terms.items():
            if x | z:
                terms[home[next(bits_of(x | z))]][x, z] = value
        return {index: PauliSum(operator.num_qubits, own) for index, own in terms.items()}

    own_terms, own_drives, own_jumps = shares(hamiltonian), defaultdict(list), defaultdict(list)
    for form, coefficient in whole.drive.hamiltonian if whole.drive else ():
        for index, share in shares(form).items():
            own_drives[index].append((share, coefficient))
    for number, support in enumerate(supports):
        if support:
            own_jumps[home[support[0]]].append(number)
    own_baths = defaultdict(list)
    for number, support in enumerate(bathed):
        if support:
            own_baths[home[support[0]]].append(number)
    blocks, zero = [], PauliSum(hamiltonian.num_qubits, {})
    for index, group in enumerate(groups):
        drive = whole.drive and replace(whole.drive, hamiltonian=tuple(own_drives[index]))
        memory = whole.memory and whole.memory.only(own_baths[index])
        own = replace(whole, hamiltonian=own_terms.get(index, zero), drive=drive, memory=memory)
        move = partial(PauliSum.on, positions={qubit: k for k, qubit in enumerate(group)})
        blocks.append(own.mapped(tuple(group), move, own_jumps[index]))
    return _acting(blocks)


def split_matrices(whole: Block, dims: tuple[int, ...]) -> list[Block]:
    """The blocks of a system given as tensor products, each padded to its qubits."""
    hamiltonian, jumps = cast(Entries, whole.hamiltonian), cast(list[Entries], whole.jumps)
    sites = _sites(dims)
    supports = [[s for s in sites if _varying_part(jump, [s]).size] for jump in jumps]
    couplings = cast(list[Entries], whole.memory.couplings if whole.memory else [])
    bathed = [[s for s in sites if _varying_part(coupling, [s]).size] for coupling in couplings]
    hopping = np.zeros(len(hamiltonian.values), dtype=np.int64)
    for index, site in enumerate(sites):
        hopping |= (site.digit(hamiltonian.rows) != site.digit(hamiltonian.cols)) << index
    links = supports + [[sites[i] for i in bits_of(int(mask))] for mask in np.unique(hopping)]
    links += bathed
    parts = _connect([*links, *([site] for site in sites)])
    varying = [_varying_part(hamiltonian, part) for part in parts] if len(parts) > 1 else []
    for first, second in combinations(range(len(varying)), 2):
        if _varying_part(varying[first], parts[second], reference=hamiltonian).size:
            links.append(parts[first] + parts[second])
    groups = _connect([*links, *([site] for site in sites)])
    blocks = []
    for group in groups:
        numbers = [n for n, support in enumerate(supports) if support and support[0] in group]
        baths = [n for n, support in enumerate(bathed) if support and support[0] in group]
        if numbers or baths or _varying_part(hamiltonian, group).size:
            qubits = tuple(q for site in group for q in site.qubits)
            own = replace(whole, memory=whole.memory and whole.memory.only(baths))
            if whole.drive is not None:
                # A term that does not act here would leave a multiple of the identity.
                terms = tuple(
                    t
                    for t in whole.drive.hamiltonian
                    if _varying_part(cast(Entries, t[0]), group).size
                )
                own = replace(own, drive=replace(whole.drive, hamiltonian=terms))
            block = own.mapped(qubits, partial(_restrict, sites=group), numbers)
            levels = padded_levels(tuple(site.dim for site in reversed(group)))
            blocks.append(replace(block, scope=Scope.of_levels(levels, 2 ** len(qubits))))
    return _acting(blocks)


def _acting(blocks: list[Block]) -> list[Block]:
    """The blocks that do anything. Those with baths are told how many they are."""
    peers = sum(block.memory is not None for block in blocks)
    return [
        replace(block, memory=replace(block.memory, peers=peers)) if block.memory else block
        for block in blocks
        if block.acts
    ]


@dataclass(frozen=True, order=True)
class _Site:
    """A tensor factor that cannot be split further: a qubit, or a padded subsystem."""

    stride: int
    dim: int
    qubits: tuple[int, ...]

    def digit(self, levels: np.ndarray) -> np.ndarray:
        return levels // self.stride % self.dim


def _sites(dims: tuple[int, ...]) -> list[_Site]:
    sites = []
    stride, qubit = 1, 0
    for dim in reversed(dims):
        for part in [2] * qubits_for(dim) if dim.bit_count() == 1 else [dim]:
            sites.append(_Site(stride, part, tuple(range(qubit, qubit + qubits_for(part)))))
            stride *= part
            qubit += qubits_for(part)
    return sites


def _connect(links: Iterable[Sequence]) -> list[list]:
    """The connected components, sorted, of the elements that the links join."""
    components = DisjointSet()
    for link in links:
        for element in link:
            components.add(element)
            components.merge(link[0], element)
    return sorted(sorted(component) for component in components.subsets())


def _offsets(levels: np.ndarray, sites: Sequence[_Site]) -> np.ndarray:
    """What these sites contribute to each level's index."""
    return sum((site.digit(levels) * site.stride for site in sites), np.zeros_like(levels))


def _varying_part(
    operator: Entries, sites: Sequence[_Site], reference: Entries | None = None
) -> Entries:
    """The operator less its corner with these sites in level 0, extended by the identity.

    This vanishes exactly when the operator does not act on the sites. What is only rounding in
    ``reference`` is removed; diagonal and off-diagonal entries are judged apart, so that a weak
    coupling shows beside large energies.
    """
    corner = (_offsets(operator.rows, sites) == 0) & (_offsets(operator.cols, sites) == 0)
    shifts = np.unique(_offsets(np.arange(operator.dim), sites))[:, None]
    extended = Entries(
        operator.dim,
        (operator.rows[corner] + shifts).ravel(),
        (operator.cols[corner] + shifts).ravel(),
        np.tile(-operator.values[corner], len(shifts)),
    )
    rest = operator.plus(extended)
    reference = reference or operator
    on, sizes = reference.rows == reference.cols, np.abs(reference.values)
    scale = np.where(rest.rows == rest.cols, sizes[on].max(initial=0), sizes[~on].max(initial=0))
    keep = np.abs(rest.values) > 8 * EPS * scale
    return Entries(rest.dim, rest.rows[keep], rest.cols[keep], rest.values[keep])


def _restrict(operator: Entries, sites: Sequence[_Site]) -> Entries:
    """The operator on these sites, padded, with every other site in level 0."""
    levels = np.unique(_offsets(np.arange(operator.dim), sites))
    keep = np.isin(operator.rows, levels) & np.isin(operator.cols, levels)
    rows, cols = (np.searchsorted(levels, index[keep]) for index in (operator.rows, operator.cols))
    local = Entries(len(levels), rows, cols, operator.values[keep])
    return pad(local, tuple(site.dim for site in reversed(sites)))
