"""The weak tails of a block's long-range couplings, and the block without them.

A coupling is a term of H on several sites, or an off-diagonal rate, which is the cross term of two
sites in one jump operator. It belongs to a *tail* if each of its sites has a far stronger one. A
*cut* leaves out the tails up to some strength.

A cut keeps everything that acts on one site. Of a term n⊗n only Z⊗Z goes, so each atom still feels
the other as half excited. Of a jump A + B only the interference goes, and A and B remain as jumps.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Set
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block
from ..model.forms import Form, PauliString, PauliSum, letters_of
from ..model.sites import finest_factors
from ..model.varying.coefficients import ONE, Coefficient
from ..model.varying.drive import Drive, DrivenOperator
from ..model.varying.expressions import evaluate
from ..model.varying.points import Points
from .collective_jumps import split_collective
from .generators import Generator

_TAIL = 0.501
"""A tail is at most this share of the strongest coupling at each of its sites.

That admits the second neighbors of a law 1/r. It only spares uniform systems the search: whether a
tail is left out depends on its error.
"""
_SPACING = 1.5
"""The least ratio of the strengths at which two cuts are made. A smaller one gives more to try."""

Qubits = tuple[int, ...]


class _Term(NamedTuple):
    """What an operator does on some qubits, with the largest coefficient of each Pauli string."""

    operator: DrivenOperator
    sizes: dict[PauliString, float]

    @property
    def norm(self) -> float:
        """A bound on the operator norm, at all times and parameter values."""
        return sum(self.sizes.values())


class _CouplingKey(NamedTuple):
    """A term of H on ``qubits``, or the term there of the jump with the number ``jump``."""

    qubits: Qubits
    jump: int | None = None


class Tails:
    """A block's weak couplings, as strong as they get at any of some points.

    The block must be in Pauli form. ``cuts`` run from the one that leaves out most to the one that
    leaves out least, and there are none if the block has no tails. If the points are the nodes of
    derivatives, the couplings that vary most between them are no tails, however weak they are.
    """

    def __init__(self, block: Block, points: Points, for_derivatives: bool = False) -> None:
        self.block, self.points = block, points
        self.drive = block.drive or Drive(
            ((block.hamiltonian, ONE),),
            tuple(((jump, ONE),) for jump in block.jumps),
            tuple(Coefficient(float(rate)) for rate in block.rates),
            PauliSum(block.num_qubits, {}),
            False,
        )
        self._peaks: dict[Coefficient, float] = {}
        self.hamiltonian = self._terms(self.drive.hamiltonian)
        self.jumps = [self._terms(jump) for jump in self.drive.jumps]
        couplings, strongest = list(self._couplings()), np.zeros(block.num_qubits)
        for _, qubits, strength in couplings:
            strongest[qubits] = np.maximum(strongest[qubits], strength)
        # A cascade's couplings cost nothing, and leaving one out would take gates to undo it.
        _, collective = split_collective(block)
        cascades = [set(part.qubits) for part in collective if part.hamiltonian.size]
        tails = {
            coupling: strength
            for coupling, qubits, strength in couplings
            if strength <= _TAIL * strongest[qubits].min()
            and not any(cascade.issuperset(qubits) for cascade in cascades)
        }
        if for_derivatives and self.drive.parameters:
            changes = {own: self._variation(own) for own, _, _ in couplings}
            most = _TAIL * max(changes.values(), default=0.0)
            tails = {own: strength for own, strength in tails.items() if changes[own] <= most}
        self.cuts: list[TailCut] = []
        last = np.inf
        for limit in sorted(set(tails.values()), reverse=True):
            if limit * _SPACING <= last:
                last = limit
                self.cuts.append(TailCut(self, {own for own in tails if tails[own] <= limit}))

    def peak(self, coefficient: Coefficient) -> float:
        """Return the largest absolute value of a coefficient during the evolutions."""
        if coefficient.is_number:
            return abs(coefficient.value)  # type: ignore[arg-type]
        if coefficient not in self._peaks:
            # Dephasing by the jump f·Z has the strength |f|², and its scan finds short pulses.
            zero, z = PauliSum(1, {}), PauliSum(1, {(0, 1): 1.0})
            drive = Drive((), (((z, coefficient),),), (ONE,), zero, False, self.drive.parameters)
            dephasing = Block((0,), zero, (z,), np.ones(1), self.block.eps, drive)
            self._peaks[coefficient] = Generator(dephasing, self.points).strength.max() ** 0.5
        return self._peaks[coefficient]

    def block_of(
        self, hamiltonian: list[_Term], jumps: list[tuple[DrivenOperator, Coefficient]]
    ) -> Block:
        """Return a block on the same qubits with these terms of H, and these jumps and rates."""
        drive = replace(
            self.drive,
            hamiltonian=_sum(hamiltonian),
            jumps=tuple(jump for jump, _ in jumps),
            rates=tuple(rate for _, rate in jumps),
        )
        qubits, eps, sites = self.block.qubits, self.block.eps, self.block.sites
        generic = Block(qubits, *drive.generic(), np.ones(len(jumps)), eps, sites=sites)
        return generic.with_drive(drive)

    def _terms(self, operator: DrivenOperator) -> dict[Qubits, _Term]:
        found: dict[Qubits, _Term] = defaultdict(lambda: _Term((), defaultdict(float)))
        for form, coefficient in operator:
            for term in self.block.terms_of(form):
                strings, (earlier, sizes) = dict(term.pauli_strings()), found[term.qubits]
                for string, value in strings.items():
                    sizes[string] += abs(value) * self.peak(coefficient)
                own = PauliSum(self.block.num_qubits, strings), coefficient
                found[term.qubits] = _Term((*earlier, own), sizes)
        return dict(found)

    def _couplings(self) -> Iterator[tuple[_CouplingKey, list[int], float]]:
        """Yield each coupling with the qubits that it joins, and its strength."""
        for qubits, term in self.hamiltonian.items():
            if self._num_sites(qubits) > 1:
                yield _CouplingKey(qubits), list(qubits), term.norm
        for number, terms in enumerate(self.jumps):
            if len(terms) > 1 and all(self._num_sites(qubits) == 1 for qubits in terms):
                main, *others = sorted(terms, key=lambda qubits: -terms[qubits].norm)
                scale = self.peak(self.drive.rates[number]) * terms[main].norm
                for qubits in others:
                    yield _CouplingKey(qubits, number), [*main, *qubits], scale * terms[qubits].norm

    def _variation(self, coupling: _CouplingKey) -> float:
        """Return about how much the parameters change a coupling between the points."""
        columns = dict(zip(self.drive.parameters, self.points.values.T))

        def values(f: Coefficient) -> np.ndarray:
            return evaluate(self.peak(f) if f.is_function else f.value, columns, len(self.points))

        def size(term: _Term) -> np.ndarray:
            return np.sum([form.size * values(f) for form, f in term.operator], axis=0)

        if coupling.jump is None:
            strengths = size(self.hamiltonian[coupling.qubits])
        else:
            terms, rate = self.jumps[coupling.jump], values(self.drive.rates[coupling.jump])
            main = max(terms.values(), key=lambda term: term.norm)
            strengths = rate * size(main) * size(terms[coupling.qubits])
        return float(np.abs(strengths - strengths[0]).max())

    def _num_sites(self, qubits: Qubits) -> int:
        return len(finest_factors(self.block.sites_on(qubits)))


class TailCut:
    """A block without some of its weak couplings."""

    def __init__(self, tails: Tails, dropped: Set[_CouplingKey]) -> None:
        self._tails, self._dropped = tails, dropped
        self.points, self.drive = tails.points, tails.drive

    @cached_property
    def block(self) -> Block:
        """The block that is left."""
        tails, jumps = self._tails, []
        for number, rate in enumerate(tails.drive.rates):
            jumps += [(_sum(group), rate) for group in self._groups(number)]
        kept = [
            term for q, term in tails.hamiltonian.items() if _CouplingKey(q) not in self._dropped
        ]
        return tails.block_of(kept, _merged(jumps))

    @cached_property
    def heaviest_site(self) -> float:
        """The largest sum of the weights on one qubit."""
        return float(self.weights().sum(axis=1).max())

    def hamiltonian_within(self, qubits: Set[int]) -> Block:
        """Return a block of the terms of H that were left out and act on these qubits alone."""
        terms = [term for own, term in self._dropped_terms() if set(own) <= qubits]
        return self._tails.block_of(terms, [])

    def weights(self, without: Set[int] = frozenset()) -> np.ndarray:
        """Return weights[qubit, letter] that bound what was left out, for the letters X, Y and Z.

        It changes an observable O at a rate of at most Σ weight·‖[P, O]‖, where P is that letter on
        that qubit. The terms of H that act only on the qubits ``without`` are not counted.
        """
        weights = np.zeros((self._tails.block.num_qubits, 3))

        def add(term: _Term, factor: float) -> None:
            for string, size in term.sizes.items():
                for qubit, letter in letters_of(string).items():
                    weights[qubit, "XYZ".index(letter)] += factor * size

        for qubits, term in self._dropped_terms():
            if not set(qubits) <= without:
                add(term, 1.0)
        for number in {coupling.jump for coupling in self._dropped if coupling.jump is not None}:
            groups, rate = self._groups(number), self._tails.peak(self._tails.drive.rates[number])
            norms = [sum(term.norm for term in group) for group in groups]
            # The cross terms of A and B act on O as (B†[O, A] + [B†, O]A)/2 and its adjoint.
            for group, norm in zip(groups, norms):
                for term in group:
                    add(term, rate * (sum(norms) - norm))
        return weights

    def _dropped_terms(self) -> Iterator[tuple[Qubits, _Term]]:
        for qubits, term in self._tails.hamiltonian.items():
            if _CouplingKey(qubits) in self._dropped:
                yield qubits, term

    def _groups(self, jump: int) -> list[list[_Term]]:
        """Return the terms of each of the jumps into which this one falls."""
        groups: list[list[_Term]] = [[]]
        for qubits, term in self._tails.jumps[jump].items():
            if _CouplingKey(qubits, jump) in self._dropped:
                groups.append([term])
            else:
                groups[0].append(term)
        return groups


def _sum(terms: list[_Term]) -> DrivenOperator:
    """Return the sum of terms on different qubits, with one operator for each coefficient."""
    sums: dict[Coefficient, dict[PauliString, complex]] = defaultdict(lambda: defaultdict(complex))
    size = 0
    for form, coefficient in (item for term in terms for item in term.operator):
        assert isinstance(form, PauliSum)
        size = form.num_qubits
        for string, value in form.terms.items():
            sums[coefficient][string] += value
    nonzero = ((f, {s: value for s, value in own.items() if value}) for f, own in sums.items())
    return tuple((PauliSum(size, strings), f) for f, strings in nonzero if strings)


def _merged(
    jumps: list[tuple[DrivenOperator, Coefficient]],
) -> list[tuple[DrivenOperator, Coefficient]]:
    """Add up the constant rates of jumps that are multiples of one operator."""
    others, operators = [], dict[Hashable, tuple[Form, Coefficient]]()
    rates: dict[Hashable, float] = defaultdict(float)
    for jump, rate in jumps:
        if len(jump) != 1 or not rate.is_number:
            others.append((jump, rate))
            continue
        form, coefficient = jump[0]
        strings = dict(form.pauli_strings())
        first = strings[min(strings)]
        key = coefficient, frozenset((s, np.round(v / first, 14)) for s, v in strings.items())
        operators.setdefault(key, (form.scaled(1 / first), coefficient))
        rates[key] += abs(rate.value * first**2)  # type: ignore[operator]
    return others + [((operators[key],), Coefficient(rate)) for key, rate in rates.items()]
