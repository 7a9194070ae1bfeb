"""Expectation values from the shots of a wrapped Sampler.

The operator strings are grouped into bases in which they commute qubit by qubit. The basis of a
qubit is set by parameters, so that one transpiled circuit serves all bases.
"""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ... import signed_sums
from ...circuit.sketch import Template
from ...model.observables import PROJECTORS, Observable, basis_of, commuting_groups, projectors_of
from ...results.records import SamplerTally
from ...synthesis.factors import Terms
from ..circuits.assembly import Blueprint, Measurement
from ..circuits.sweeps import ParameterSweep
from ..packing.draft import Demand
from ..selection import Selection
from ..slots import Slots
from .observables import mixed_value, split_observables
from .runs import EntryDemand, MeasuredCone, RunRequester

_BASIS_ANGLES = {"X": (0.0, -np.pi / 2), "Y": (-np.pi / 2, -np.pi / 2), "Z": (0.0, 0.0)}
"""The angles of an rz and then an ry that turn each Pauli operator's eigenbasis into that of Z."""
_LEAST_SHARE = 0.87
"""The least that a term keeps of its shots when they are moved toward other terms.

Even in the worst state, the error then stays within 1/√0.87 = 1.07 times the precision.
"""
_LEAST_SHOTS = 16
"""The fewest shots of an entry. Fewer would too often show no variance where there is some."""


def request_shots(
    runs: RunRequester, cones: list[MeasuredCone], precision: float
) -> list[SamplerTally]:
    """Add the runs of each light cone's terms in each basis to the draft, and return their sums."""
    slots, mitigate = runs.slots, bool(runs.context.mitigate)
    strings = list(dict.fromkeys(string for cone in cones for string in cone.strings))
    bases, numbers = commuting_groups([basis_of(string) for string in strings])
    basis_number = dict(zip(strings, numbers))
    sweeps = runs.sweeps([cone.selection for cone in cones])
    layout = _BitLayout(slots, bases, sweeps)
    # By light cone and basis.
    tallies = [
        {
            basis: layout.tally(cone, own, mitigate)
            for basis, own in split_observables(cone.observables, basis_number.__getitem__).items()
        }
        for cone in cones
    ]
    needs = [_shots_of_entries(slots, cone.selection, precision) for cone in cones]
    angles = _basis_angles(bases, layout.measurement)

    for sweep in sweeps:
        templates = tuple(template and template.gates_only for template in sweep.templates)
        built = runs.build(Blueprint(templates, measurement=layout.measurement))
        if not sweep.entries_and_rows:
            continue
        # The sweep's rows are repeated for each basis that is read.
        first_row: dict[int, int] = {}
        demands = []
        for number, (entries, rows) in sweep.entries_and_rows.items():
            selection = cones[number].selection
            for basis, tally in tallies[number].items():
                layout.note_permutations(tally, selection, entries, sweep.templates)
                first = first_row.setdefault(basis, len(first_row) * len(sweep.values))
                demand = Demand(first + rows, needs[number][entries], selection.pools(entries))
                demands.append(EntryDemand(demand, tally.rows, entries))
        values = np.hstack(
            [
                np.tile(sweep.values, (len(first_row), 1)),
                np.repeat(angles[list(first_row)], len(sweep.values), axis=0),
            ]
        )
        runs.request(built, values, demands, read_qubits=built.read_qubits if mitigate else None)
    return [tally for by_basis in tallies for tally in by_basis.values()]


def _basis_angles(bases: list[dict[int, str]], measurement: Measurement) -> np.ndarray:
    """Return by (basis, column) the two angles of each wire that is read in several bases."""
    rotated = [wire for wire, letter in measurement.wires if letter == "?"]
    angles = [[_BASIS_ANGLES[basis.get(wire, "Z")] for wire in rotated] for basis in bases]
    return np.reshape(angles, (len(bases), 2 * len(rotated)))


def _shots_of_entries(slots: Slots, selection: Selection, precision: float) -> np.ndarray:
    """Return the shots that each entry needs for its binding to reach the precision.

    Shots in proportion to the weights would bound the variance by precision², since the filtered
    probabilities add up to 1. They are then moved toward the terms that deviate most in a random
    state: those whose filter lets most through.
    """
    if selection.draws.any():
        return np.maximum(np.rint(selection.shots(precision)), 1)
    sizes, bindings = np.abs(selection.coefficients), selection.bindings
    deviations = np.ones(len(sizes))
    for column, index in enumerate(selection.cone):
        slot = slots.slots[index]
        if isinstance(slot.factor, Terms):
            # By (option, point).
            passing = [np.broadcast_to(t.passing, len(t.angles)) for t in slot.factor.options]
            options = selection.options[selection.terms, column]
            deviations *= np.sqrt(np.array(passing)[options, slots.points(slot)[bindings]])
    mean = (np.bincount(bindings, sizes * deviations) / np.bincount(bindings, sizes))[bindings]
    needs = sizes * np.maximum(deviations / mean, _LEAST_SHARE)
    # Under signed weights the filtered probabilities add up to the total weight, and not to 1.
    is_signed = np.bincount(bindings, selection.coefficients < 0)[bindings] > 0
    needs[is_signed] = signed_sums.needs(sizes, bindings, independent=True)[is_signed]
    return np.maximum(needs * selection.efforts / precision**2, _LEAST_SHOTS)


class _BitLayout:
    """The measurement that all of a stage's circuits share, and the meaning of its bits.

    A template that ends in a permutation of basis states leaves it out. Its slot's wires are read
    in Z, and the permutation is applied to the outcomes instead.
    """

    def __init__(
        self, slots: Slots, bases: list[dict[int, str]], sweeps: list[ParameterSweep]
    ) -> None:
        filled = [(n, t) for sweep in sweeps for n, t in enumerate(sweep.templates) if t]
        self.slots, self.permuted = slots, {n for n, template in filled if template.outcomes}
        # In these slots, discarding some outcomes is a part of the term and not a mitigation.
        self.selecting = self.permuted & {n for n, template in filled if template.selects}
        letters: dict[int, set[str]] = defaultdict(set)
        for basis in [*bases, *(dict.fromkeys(slots.slots[n].wires, "Z") for n in self.permuted)]:
            for wire, letter in basis.items():
                letters[wire].add(letter)
        wires = tuple((w, min(own) if len(own) == 1 else "?") for w, own in sorted(letters.items()))
        widths = tuple(slot.factor.num_filters for slot in slots.slots)
        self.measurement = Measurement(wires, widths)
        self.bit_of = {wire: bit for bit, (wire, _) in enumerate(wires)}
        self.filter_starts = (len(wires) + np.cumsum([0, *widths])).tolist()
        self.table_numbers: dict[SamplerTally, dict[Template, int]] = defaultdict(dict)

    def tally(
        self, cone: MeasuredCone, observables: dict[int, Observable], mitigate: bool
    ) -> SamplerTally:
        """Return the sum for the parts of a light cone's observables that are read in one basis."""
        selection = cone.selection
        strings = list(dict.fromkeys(s for terms in observables.values() for s in terms))
        blocks = [self.slots.slots[n].wires for n in selection.cone if n in self.permuted]
        renormalize = mitigate and not self.slots.truncated
        mixed = np.array([mixed_value(terms) for terms in observables.values()])
        return SamplerTally(
            **vars(cone.tally(np.array(list(observables)), renormalize)),
            strings=[[self.bit_of[wire] for wire, p in string if p in "XYZ"] for string in strings],
            projectors=[
                [
                    [self.bit_of[wire], int(PROJECTORS[p][1] < 0)]
                    for wire, p in projectors_of(string)
                ]
                for string in strings
            ],
            matrix=np.array(
                [[terms.get(s, 0.0) for s in strings] for terms in observables.values()]
            ),
            filters=[bit for n in selection.cone for bit in range(*self.filter_starts[n : n + 2])],
            blocks=[[self.bit_of[wire] for wire in wires] for wires in blocks],
            tables=[],
            table_of=np.zeros((len(selection.terms), len(blocks)), dtype=int),
            discard=mitigate or not self.selecting.isdisjoint(selection.cone),
            control=not (self.slots.truncated or selection.draws.any()),
            least_counts=6,
            counts_switch=True,
            mixed=mixed if renormalize else None,
        )

    def note_permutations(
        self,
        tally: SamplerTally,
        selection: Selection,
        entries: np.ndarray,
        templates: tuple[Template | None, ...],
    ) -> None:
        """Record in the tally which permutations of outcomes these entries' templates leave out."""
        numbers = self.table_numbers[tally]
        for block, slot in enumerate(n for n in selection.cone if n in self.permuted):
            template = templates[slot]
            assert template is not None
            if template not in numbers:
                numbers[template] = len(numbers)
                outcomes = np.array(template.outcomes or range(1 << template.num_qubits))
                tally.tables.append(np.where(template.possible or True, outcomes, -1 - outcomes))
            tally.table_of[entries, block] = numbers[template]
