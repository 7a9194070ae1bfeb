"""The sites of a system, and where their levels sit among the basis states of qubits.

A site is one tensor factor of the Hilbert space: a spin, an atom or a truncated mode. Level n of a
site is the basis state n of the site's own qubits. If the number of levels is no power of two, the
highest basis states are unused. We call them padding.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .forms import Entries, bits_of


@dataclass(frozen=True, order=True)
class Site:
    """A subsystem with this many ``levels``, held by ``qubits`` from the least significant on."""

    qubits: tuple[int, ...]
    levels: int

    @property
    def is_padded(self) -> bool:
        """Whether some basis states of the site's qubits stand for no level."""
        return self.levels < 2 ** len(self.qubits)

    @property
    def mask(self) -> int:
        """The bits of a basis state that belong to this site."""
        return sum(1 << qubit for qubit in self.qubits)

    @property
    def basis_states(self) -> np.ndarray:
        """The basis state of every level and then of the padding, with all other qubits in 0."""
        numbers = np.arange(2 ** len(self.qubits))
        bits = ((numbers >> place & 1) << qubit for place, qubit in enumerate(self.qubits))
        return sum(bits, np.zeros_like(numbers))


def qubits_for(dim: int) -> int:
    """The number of qubits that hold ``dim`` levels."""
    return (dim - 1).bit_length()


def total_qubits(dims: tuple[int, ...]) -> int:
    """The number of qubits that hold sites with these numbers of levels."""
    return sum(map(qubits_for, dims))


def gather(states: np.ndarray, qubits: Sequence[int]) -> np.ndarray:
    """The basis states of these qubits alone, given basis states of all the qubits."""
    return sum(((states >> qubit & 1) << place for place, qubit in enumerate(qubits)), 0 * states)


def scatter(state: int, qubits: Sequence[int]) -> int:
    """The basis state of all the qubits in which these are in ``state``, and the others in 0."""
    return sum(1 << qubits[place] for place in bits_of(state))


def sites_of(dims: tuple[int, ...]) -> tuple[Site, ...]:
    """The sites with these numbers of levels, from qubit 0 upward.

    ``dims`` names the most significant site first, as QuTiP does. A site of one level takes no
    qubit and is left out.
    """
    sites, first = [], 0
    for levels in reversed(dims):
        if size := qubits_for(levels):
            sites.append(Site(tuple(range(first, first + size)), levels))
            first += size
    return tuple(sites)


def finest_factors(sites: Iterable[Site]) -> list[Site]:
    """The smallest tensor factors that an operator can act on alone.

    A site without padding is the product of its qubits, so each of them is a factor. A padded site
    is no such product, and stays whole.
    """
    return [
        factor
        for site in sites
        for factor in ([site] if site.is_padded else [Site((qubit,), 2) for qubit in site.qubits])
    ]


def qubits_of(sites: Iterable[Site]) -> tuple[int, ...]:
    """The qubits of these sites, in ascending order."""
    return tuple(sorted(qubit for site in sites for qubit in site.qubits))


def sites_on(sites: Iterable[Site], qubits: Sequence[int]) -> tuple[Site, ...]:
    """The sites of a register that is made of these qubits alone, numbered in their order.

    A padded site must lie wholly inside or outside the register. Any other may lie partly inside.
    """
    position = {qubit: place for place, qubit in enumerate(qubits)}
    kept = []
    for site in sorted(sites):
        if inside := tuple(position[qubit] for qubit in site.qubits if qubit in position):
            kept.append(Site(inside, min(site.levels, 2 ** len(inside))))
    return tuple(kept)


def level_states(sites: Iterable[Site]) -> np.ndarray:
    """The basis states in which each of these sites is in a level, and all other qubits are 0."""
    states = np.zeros(1, dtype=np.int64)
    for site in sites:
        states = (site.basis_states[: site.levels, None] + states).ravel()
    return states


def padded_levels(dims: tuple[int, ...]) -> np.ndarray:
    """The basis state of the qubits for each row of a matrix with these tensor ``dims``."""
    return level_states(sites_of(dims))


def pad(operator: Entries, dims: tuple[int, ...]) -> Entries:
    """A matrix with these tensor ``dims`` as one on their qubits, which is zero on the padding."""
    levels = padded_levels(dims)
    dim = 2 ** total_qubits(dims)
    return Entries(dim, levels[operator.rows], levels[operator.cols], operator.values)
