"""Splitting a system into blocks that share no qubit."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from ..blocks import Block
from ..forms import Entries, PauliString, PauliSum, bits_of
from ..numbers import EPS
from ..padding import pad, qubits_for


def split_paulis(
    hamiltonian: PauliSum, jumps: Sequence[PauliSum], rates: np.ndarray
) -> list[Block]:
    """The blocks of a system in Pauli form. No matrix is built."""
    terms = {string: list(bits_of(string[0] | string[1])) for string in hamiltonian.terms}
    supports = [list(bits_of(jump.support)) for jump in jumps]
    groups = _connect([*terms.values(), *supports])
    home = {qubit: index for index, group in enumerate(groups) for qubit in group}
    own_terms: dict[int, dict[PauliString, complex]] = defaultdict(dict)
    for string, support in terms.items():
        if support:
            own_terms[home[support[0]]][string] = hamiltonian.terms[string]
    own_jumps = defaultdict(list)
    for number, support in enumerate(supports):
        if support:
            own_jumps[home[support[0]]].append(number)
    blocks = []
    for index, group in enumerate(groups):
        positions = {qubit: position for position, qubit in enumerate(group)}
        local = PauliSum(hamiltonian.num_qubits, own_terms[index]).on(positions)
        local_jumps = tuple(jumps[number].on(positions) for number in own_jumps[index])
        blocks.append(Block(tuple(group), local, local_jumps, rates[own_jumps[index]], EPS))
    return blocks


def split_matrices(
    hamiltonian: Entries,
    jumps: Sequence[Entries],
    rates: np.ndarray,
    dims: tuple[int, ...],
    eps: float,
) -> list[Block]:
    """The blocks of a system given as tensor products, each padded to its qubits."""
    sites = _sites(dims)
    supports = [[s for s in sites if _varying_part(jump, [s]).size] for jump in jumps]
    hopping = np.zeros(len(hamiltonian.values), dtype=np.int64)
    for index, site in enumerate(sites):
        hopping |= (site.digit(hamiltonian.rows) != site.digit(hamiltonian.cols)) << index
    links = supports + [[sites[i] for i in bits_of(int(mask))] for mask in np.unique(hopping)]
    parts = _connect([*links, *([site] for site in sites)])
    varying = [_varying_part(hamiltonian, part) for part in parts] if len(parts) > 1 else []
    for first, second in combinations(range(len(varying)), 2):
        if _varying_part(varying[first], parts[second], reference=hamiltonian).size:
            links.append(parts[first] + parts[second])
    groups = _connect([*links, *([site] for site in sites)])
    blocks = []
    for group in groups:
        local_dims = tuple(site.dim for site in reversed(group))
        local = _restrict(hamiltonian, group)
        numbers = [n for n, support in enumerate(supports) if support and support[0] in group]
        if numbers or _varying_part(hamiltonian, group).size:
            qubits = tuple(q for site in group for q in site.qubits)
            local_jumps = tuple(pad(_restrict(jumps[n], group), local_dims) for n in numbers)
            blocks.append(Block(qubits, pad(local, local_dims), local_jumps, rates[numbers], eps))
    return blocks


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
    """The operator on these sites, with every other site in level 0."""
    levels = np.unique(_offsets(np.arange(operator.dim), sites))
    keep = np.isin(operator.rows, levels) & np.isin(operator.cols, levels)
    rows, cols = (np.searchsorted(levels, index[keep]) for index in (operator.rows, operator.cols))
    return Entries(len(levels), rows, cols, operator.values[keep])
