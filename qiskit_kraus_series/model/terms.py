"""An operator as a sum of local terms, and the Pauli form that follows from them.

A local term is the part of an operator that acts on exactly some sites: its partial trace over any
one of them vanishes. That makes the sum unique. On qubits, a local term is the sum of the Pauli
strings with one support.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, islice

import numpy as np
import rustworkx

from .forms import ROUNDING, Entries, Form, PauliString, PauliSum, bits_of
from .sites import Site, gather, level_states, qubits_of, scatter

_MOST_STRINGS = 4096
"""A matrix with more Pauli strings than this is taken not to be local, and is not expanded.

A matrix has at most 16 qubits, and a chain of those with every term on four neighbors has 2,559.
"""


@dataclass(frozen=True, eq=False)
class LocalTerm:
    """An ``operator`` on a register of its own, whose qubit k is ``qubits[k]`` of the system.

    The qubits ascend, and are those of whole sites wherever a site is padded. There the operator
    is zero on the padding, so it never leaves the levels that exist. A multiple of the identity
    has no qubits.
    """

    qubits: tuple[int, ...]
    operator: Form

    def pauli_strings(
        self, register: Sequence[int] | None = None
    ) -> Iterator[tuple[PauliString, complex]]:
        """The term's Pauli strings with their coefficients, on a register that holds its qubits.

        ``register`` lists the system's qubits that it is made of; by default it is the system's.
        """
        places = self.qubits if register is None else [register.index(q) for q in self.qubits]
        for (x, z), value in self.operator.pauli_strings():
            yield (scatter(x, places), scatter(z, places)), value


def local_terms(operator: Form, factor_at: Mapping[int, Site]) -> Iterator[LocalTerm]:
    """The local terms of an operator. A matrix gives its widest ones early.

    ``factor_at`` holds for each qubit the tensor factor that it belongs to: see ``finest_factors``.
    """
    if isinstance(operator, Entries):
        yield from _terms_of_matrix(operator, sorted(set(factor_at.values())), [], operator)
        return
    by_support: dict[tuple[int, ...], dict[PauliString, complex]] = defaultdict(dict)
    for (x, z), coefficient in operator.terms.items():
        by_support[qubits_of({factor_at[qubit] for qubit in bits_of(x | z)})][x, z] = coefficient
    for qubits, strings in by_support.items():
        positions = {qubit: place for place, qubit in enumerate(qubits)}
        yield LocalTerm(qubits, PauliSum(operator.num_qubits, strings).on(positions))


def pauli_form(operator: Form, factor_at: Mapping[int, Site]) -> PauliSum | None:
    """The sum of an operator's local terms in Pauli strings, or ``None`` if it is far from local.

    The result equals the operator on the sites' levels, and does not mix those with the padding.
    It differs from the zero-padded matrix in that a term is the identity on all the basis states
    of the sites that it does not act on. That is what keeps the term local.
    """
    if isinstance(operator, PauliSum):
        return operator
    # Entries that flip different qubits belong to different strings, and as a rule to many each.
    if len(np.unique(operator.rows ^ operator.cols)) > _MOST_STRINGS // 8:
        return None
    every = (string for term in local_terms(operator, factor_at) for string in term.pauli_strings())
    strings = dict(islice(every, _MOST_STRINGS + 1))
    if len(strings) > _MOST_STRINGS:
        return None
    return PauliSum(operator.dim.bit_length() - 1, strings)


def colors(supports: Iterable[Sequence[int]]) -> list[int]:
    """Sort sets of qubits greedily into layers of disjoint sets, and return the layer of each.

    The bonds of a chain take two layers, however its sites are numbered.
    """
    taken: dict[int, dict[int, int]] = defaultdict(dict)
    found: list[int] = []
    for number, qubits in enumerate(supports):
        busy = set().union(*(taken[qubit] for qubit in qubits))
        found.append(min(set(range(len(busy) + 1)) - busy))
        for qubit in qubits:
            taken[qubit][found[-1]] = number
    if max(found, default=0) < 2 or max(map(len, taken.values())) > 2:
        return found
    overlaps: rustworkx.PyGraph = rustworkx.PyGraph()
    overlaps.add_nodes_from(found)
    pairs = (pair for own in taken.values() for pair in combinations(own.values(), 2))
    overlaps.add_edges_from_no_data(list(pairs))
    two_colors = rustworkx.two_color(overlaps)
    return [two_colors[number] for number in range(len(found))] if two_colors else found


def varying_part(
    operator: Entries, sites: Sequence[Site], reference: Entries | None = None
) -> Entries:
    """What is left of an operator once the part that ignores these sites is subtracted.

    That part is the operator's block with the sites in level 0, times the identity on them. The
    result vanishes exactly when the operator does not act on the sites. Entries that are mere
    rounding errors of ``reference``, by default the operator itself, are removed.
    """
    constant = _times_identity(_block_in_level_zero(operator, sites), sites)
    return _without_rounding(operator.plus(constant.scaled(-1)), reference or operator)


def restricted(operator: Entries, sites: Sequence[Site]) -> Entries:
    """The operator on the qubits of these sites, with every other site in level 0."""
    qubits, mask = qubits_of(sites), sum(site.mask for site in sites)
    keep = ((operator.rows | operator.cols) & ~mask) == 0
    rows, cols = gather(operator.rows[keep], qubits), gather(operator.cols[keep], qubits)
    return Entries(2 ** len(qubits), rows, cols, operator.values[keep])


def _terms_of_matrix(
    operator: Entries, undecided: list[Site], support: list[Site], reference: Entries
) -> Iterator[LocalTerm]:
    """Split an operator, site by site, into a traceless part and a multiple of the identity.

    The operator is traceless on the sites of ``support``. Sites that are in neither list have been
    traced out, and stand in level 0.
    """
    if not len(operator.values):
        return
    if not undecided:
        yield LocalTerm(qubits_of(support), restricted(operator, support))
        return
    *others, site = undecided
    # Going by the varying part keeps the rounding of a mean out of terms that ignore the site.
    varying = varying_part(operator, [site], reference)
    mean = _mean_over_levels(varying, site)
    traceless = varying.plus(_times_identity(mean, [site]).scaled(-1))
    constant = _block_in_level_zero(operator, [site]).plus(mean)
    for part, sites in ((traceless, [*support, site]), (constant, support)):
        yield from _terms_of_matrix(_without_rounding(part, reference), others, sites, reference)


def _block_in_level_zero(operator: Entries, sites: Sequence[Site]) -> Entries:
    keep = ((operator.rows | operator.cols) & sum(site.mask for site in sites)) == 0
    return Entries(operator.dim, operator.rows[keep], operator.cols[keep], operator.values[keep])


def _mean_over_levels(operator: Entries, site: Site) -> Entries:
    """The partial trace over a site, divided by its number of levels, with the site in level 0."""
    keep = ((operator.rows ^ operator.cols) & site.mask) == 0
    rows, cols = operator.rows[keep] & ~site.mask, operator.cols[keep] & ~site.mask
    return Entries.of(operator.dim, rows, cols, operator.values[keep] / site.levels)


def _times_identity(operator: Entries, sites: Sequence[Site]) -> Entries:
    """An operator whose entries have these sites in level 0, repeated for all their levels."""
    shifts = level_states(sites)[:, None]
    rows, cols = (operator.rows + shifts).ravel(), (operator.cols + shifts).ravel()
    return Entries(operator.dim, rows, cols, np.tile(operator.values, len(shifts)))


def _without_rounding(operator: Entries, reference: Entries) -> Entries:
    """The operator without the entries that are rounding errors of those of ``reference``.

    Diagonal and off-diagonal entries are judged apart, so that a weak coupling shows beside large
    energies.
    """
    is_diagonal, sizes = reference.rows == reference.cols, np.abs(reference.values)
    energy, coupling = sizes[is_diagonal].max(initial=0), sizes[~is_diagonal].max(initial=0)
    scale = np.where(operator.rows == operator.cols, energy, coupling)
    keep = np.abs(operator.values) > ROUNDING * scale
    return Entries(operator.dim, operator.rows[keep], operator.cols[keep], operator.values[keep])
