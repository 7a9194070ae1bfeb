"""Asking a Sampler for the shots behind expectation values."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ... import signed_sums
from ...circuit.sketch import Template
from ...model.observables import PROJECTORS, Observable, basis_of, commuting_groups, projectors_of
from ...results.records import SamplerTally
from ...synthesis.factors import Terms
from ..circuits.assembly import Blueprint, Measurement
from ..circuits.sweeps import fan_out
from ..packing.draft import Demand
from ..selection import Selection
from ..slots import Slots
from .base import Context
from .observables import mixed_value

_TURNS = {"X": (0.0, -np.pi / 2), "Y": (-np.pi / 2, -np.pi / 2), "Z": (0.0, 0.0)}
_LEAST_SHARE = 0.87
"""So that even in the worst state the error stays within 1.07 times the precision."""
_LEAST_SHOTS = 16
"""Fewer would too often show no variance where there is some."""


def request_shots(
    context: Context,
    slots: Slots,
    cones: list[tuple[Selection, dict[int, Observable]]],
    precision: float,
    noise_factor: int,
    *,
    only: frozenset[int] | None,
) -> list[SamplerTally]:
    """Ask for the runs of each cone's terms in each basis. ``only`` is the blueprint's."""
    target, mitigate = context.target, bool(context.mitigate)
    selections = [selection for selection, _ in cones]
    words = list(dict.fromkeys(w for _, pieces in cones for own in pieces.values() for w in own))
    bases, numbers = commuting_groups([basis_of(word) for word in words])
    basis_number = dict(zip(words, numbers))
    sweeps = fan_out(slots, selections, [None] * len(cones), target.compiler is not None)
    renamed = {n for s in sweeps for n, t in enumerate(s.templates) if t is not None and t.outcomes}
    measurement = _measurement(slots, bases, renamed)
    selecting = {n for s in sweeps for n in renamed if (t := s.templates[n]) and t.selects}
    layout = _Layout(slots, measurement, renamed, selecting)
    # By cone and basis.
    tallies: list[dict[int, SamplerTally]] = []
    for number, (selection, pieces) in enumerate(cones):
        by_basis: dict[int, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
        for observable, terms in pieces.items():
            for word, coefficient in terms.items():
                by_basis[basis_number[word]][observable][word] = coefficient
        tallies.append(
            {b: layout.tally(number, selection, own, mitigate) for b, own in by_basis.items()}
        )
    needs = [_needs(slots, selection, precision) for selection in selections]
    turns = _turns(bases, measurement)

    assembler = context.cache.assembler(slots.program, target)
    for sweep in sweeps:
        templates = tuple(template and template.gates_only for template in sweep.templates)
        blueprint = Blueprint(templates, measurement=measurement, only=only)
        built = assembler.build(slots.slots, blueprint)
        if not sweep.served:
            continue
        # The sweep's rows are repeated for each basis that is read.
        first_row: dict[int, int] = {}
        demands, served = [], []
        for number, (entries, rows) in sweep.served.items():
            selection = selections[number]
            for basis, tally in tallies[number].items():
                layout.note_tables(tally, selection, entries, sweep.templates)
                first = first_row.setdefault(basis, len(first_row) * len(sweep.values))
                demand = Demand(first + rows, needs[number][entries], selection.pools(entries))
                demands.append(demand)
                served.append((tally, entries))
        values = np.hstack(
            [
                np.tile(sweep.values, (len(first_row), 1)),
                np.repeat(turns[list(first_row)], len(sweep.values), axis=0),
            ]
        )
        circuit = built.runnable(target, noise_factor)
        read_qubits = built.read_qubits if mitigate else None
        found = context.draft.add(circuit, values[:, built.columns], demands, None, read_qubits)
        for (tally, entries), rows in zip(served, found):
            tally.rows[entries] = rows
    return [tally for by_basis in tallies for tally in by_basis.values()]


def _turns(bases: list[dict[int, str]], measurement: Measurement) -> np.ndarray:
    """By basis, the two angles for each wire that is read in several."""
    turned = [wire for wire, letter in measurement.wires if letter == "?"]
    angles = [[_TURNS[basis.get(wire, "Z")] for wire in turned] for basis in bases]
    return np.reshape(angles, (len(bases), 2 * len(turned)))


def _needs(slots: Slots, selection: Selection, precision: float) -> np.ndarray:
    """Shots in proportion to weight, which by the trace would bound the variance by precision².

    They are then moved toward the terms that deviate most in a random state: those whose filter
    lets most through.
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


def _measurement(slots: Slots, bases: list[dict[int, str]], renamed: set[int]) -> Measurement:
    letters: dict[int, set[str]] = defaultdict(set)
    for basis in [*bases, *(dict.fromkeys(slots.slots[n].wires, "Z") for n in renamed)]:
        for wire, letter in basis.items():
            letters[wire].add(letter)
    wires = tuple(
        (w, min(found) if len(found) == 1 else "?") for w, found in sorted(letters.items())
    )
    return Measurement(wires, tuple(slot.factor.num_filters for slot in slots.slots))


class _Layout:
    """Where a measurement puts each wire and filter among its bits."""

    def __init__(
        self, slots: Slots, measurement: Measurement, renamed: set[int], selecting: set[int]
    ) -> None:
        self.slots, self.renamed, self.selecting = slots, renamed, selecting
        self.bit_of = {wire: bit for bit, (wire, _) in enumerate(measurement.wires)}
        self.starts = (len(self.bit_of) + np.cumsum([0, *measurement.widths])).tolist()
        self.numbers: dict[SamplerTally, dict[Template | None, int]] = defaultdict(dict)

    def tally(
        self, number: int, selection: Selection, pieces: dict[int, Observable], mitigate: bool
    ) -> SamplerTally:
        strings = list(dict.fromkeys(s for terms in pieces.values() for s in terms))
        blocks = [self.slots.slots[n].wires for n in selection.cone if n in self.renamed]
        renormalize = mitigate and not self.slots.truncated
        mixed = np.array([mixed_value(terms) for terms in pieces.values()])
        return SamplerTally(
            cone=number,
            observables=np.array(list(pieces)),
            rows=np.zeros(len(selection.terms), dtype=int),
            bindings=selection.bindings,
            coefficients=selection.coefficients,
            totals=selection.totals,
            draws=selection.draws,
            renormalize=renormalize,
            strings=[[self.bit_of[wire] for wire, p in string if p in "XYZ"] for string in strings],
            projectors=[
                [
                    [self.bit_of[wire], int(PROJECTORS[p][1] < 0)]
                    for wire, p in projectors_of(string)
                ]
                for string in strings
            ],
            matrix=np.array([[terms.get(s, 0.0) for s in strings] for terms in pieces.values()]),
            filters=[bit for n in selection.cone for bit in range(*self.starts[n : n + 2])],
            blocks=[[self.bit_of[wire] for wire in wires] for wires in blocks],
            tables=[],
            table_of=np.zeros((len(selection.terms), len(blocks)), dtype=int),
            discard=mitigate or not self.selecting.isdisjoint(selection.cone),
            control=not (self.slots.truncated or selection.draws.any()),
            least_counts=6,
            counts_switch=True,
            batches=selection.batches,
            mixed=mixed if renormalize else None,
        )

    def note_tables(
        self,
        tally: SamplerTally,
        selection: Selection,
        entries: np.ndarray,
        templates: tuple[Template | None, ...],
    ) -> None:
        numbers = self.numbers[tally]
        for block, slot in enumerate(n for n in selection.cone if n in self.renamed):
            template = templates[slot]
            assert template is not None
            if template not in numbers:
                numbers[template] = len(numbers)
                outcomes = np.array(template.outcomes or range(1 << template.num_qubits))
                tally.tables.append(np.where(template.possible or True, outcomes, -1 - outcomes))
            tally.table_of[entries, block] = numbers[template]
