"""Asking a Sampler for the shots behind expectation values."""

from __future__ import annotations

from collections import defaultdict

import numpy as np

from ...circuit.sketch import Template
from ...results.records import SamplerTally
from ...synthesis.factors import Terms
from ...systems.observables import PROJECTORS, Observable, basis_of, commuting_groups, projectors_of
from ..allocation import pooled
from ..circuits.assembly import Measurement
from ..circuits.fanout import fan_out
from ..draft import Draft
from ..selection import Selection
from ..slots import Slots

_TURNS = {"X": (0.0, -np.pi / 2), "Y": (-np.pi / 2, -np.pi / 2), "Z": (0.0, 0.0)}
_LEAST_SHARE = 0.87
"""So that even in the worst state the error stays within 1.07 times the precision."""
_LEAST_SHOTS = 16
"""Fewer would too often show no variance where there is some."""


def request_shots(
    draft: Draft,
    slots: Slots,
    cones: list[tuple[Selection, dict[int, Observable]]],
    precision: float,
    noise_factor: int,
) -> list[SamplerTally]:
    """Ask for the runs of each cone's terms in each basis."""
    assembler, mitigate = (
        draft.cache.assembler(slots.program, draft.settings),
        bool(draft.settings.mitigate),
    )
    selections = [selection for selection, _ in cones]
    strings = list(
        dict.fromkeys(s for _, pieces in cones for terms in pieces.values() for s in terms)
    )
    bases, homes = commuting_groups([basis_of(string) for string in strings])
    home_of = dict(zip(strings, homes))
    sweeps = fan_out(
        slots, selections, [None] * len(cones), draft.settings.pass_manager is not None
    )
    renamed = {n for g in sweeps for n, t in enumerate(g.templates) if t is not None and t.outcomes}
    measurement = _measurement(slots, bases, renamed)
    turned = [wire for wire, letter in measurement.wires if letter == "?"]
    layout = _Layout(slots, measurement, renamed)
    tallies: list[dict[int, SamplerTally]] = []
    for number, (selection, pieces) in enumerate(cones):
        by_basis: dict[int, dict[int, Observable]] = defaultdict(lambda: defaultdict(dict))
        for observable, terms in pieces.items():
            for string, coefficient in terms.items():
                by_basis[home_of[string]][observable][string] = coefficient
        tallies.append(
            {b: layout.tally(number, selection, p, mitigate) for b, p in by_basis.items()}
        )
    needs = [_needs(slots, selection, precision) for selection in selections]

    for sweep in sweeps:
        built = assembler.build(slots.slots, sweep.templates, None, measurement).amplified(
            noise_factor
        )
        # The columns past the sweep's own turn the measurement into its basis.
        kept = [column for column in built.columns if column < sweep.values.shape[1]]
        served = defaultdict(list)
        for number, (entries, rows) in sweep.served.items():
            selection, need = selections[number], needs[number][entries]
            if selection.draws.any():
                need = pooled(need, sweep.values[rows][:, kept], selection.bindings[entries])
            for basis, tally in tallies[number].items():
                layout.note_tables(tally, selection, entries, sweep.templates)
                served[basis].append((tally, entries, rows, need))
        if not served:
            continue
        parts, pending = [], []
        for basis, members in served.items():
            turns = [angle for wire in turned for angle in _TURNS[bases[basis].get(wire, "Z")]]
            for tally, entries, rows, need in members:
                parts.append(np.hstack([sweep.values[rows], np.tile(turns, (len(rows), 1))]))
                pending.append((tally, entries, need))
        ids = draft.add(
            built.circuit,
            np.concatenate(parts)[:, built.columns],
            np.concatenate([need for _, _, need in pending]),
            read_qubits=built.read_qubits if mitigate else None,
        )
        for (tally, entries, _), part in zip(
            pending, np.split(ids, np.cumsum(list(map(len, parts))))
        ):
            tally.rows[entries] = part
    return [tally for by_basis in tallies for tally in by_basis.values()]


def _needs(slots: Slots, selection: Selection, precision: float) -> np.ndarray:
    """Shots in proportion to weight, which by the trace would bound the variance by precision².

    They are then moved toward the terms that deviate most in a random state: those whose filter
    lets most through.
    """
    if selection.draws.any():
        return np.maximum(np.rint(selection.counts), 1)
    sizes, bindings = np.abs(selection.coefficients), selection.bindings
    # Signed weights: the filtered probabilities add up to the total weight rather than to 1.
    signed = np.bincount(bindings, selection.coefficients < 0)[bindings] > 0
    deviations = np.ones(len(sizes))
    for column, slot in enumerate(map(slots.slots.__getitem__, selection.cone)):
        if isinstance(factor := slot.factor, Terms):
            table = np.array(
                [np.broadcast_to(t.passing, t.angles.shape[:1]) for t in factor.options]
            )
            deviations *= np.sqrt(
                table[selection.options[selection.terms, column], slots.times[slot.step][bindings]]
            )
    mean = (np.bincount(bindings, sizes * deviations) / np.bincount(bindings, sizes))[bindings]
    shares = np.where(
        signed, selection.totals[bindings], np.maximum(deviations / mean, _LEAST_SHARE)
    )
    return np.maximum(sizes * shares / precision**2, _LEAST_SHOTS)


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

    def __init__(self, slots: Slots, measurement: Measurement, renamed: set[int]) -> None:
        self.slots, self.renamed = slots, renamed
        self.bit_of = {wire: bit for bit, (wire, _) in enumerate(measurement.wires)}
        self.starts = (len(self.bit_of) + np.cumsum([0, *measurement.widths])).tolist()
        self.numbers: dict[SamplerTally, dict[Template | None, int]] = defaultdict(dict)

    def tally(
        self, number: int, selection: Selection, pieces: dict[int, Observable], mitigate: bool
    ) -> SamplerTally:
        strings = list(dict.fromkeys(s for terms in pieces.values() for s in terms))
        blocks = [self.slots.slots[n].wires for n in selection.cone if n in self.renamed]
        return SamplerTally(
            cone=number,
            observables=np.array(list(pieces)),
            rows=np.zeros(len(selection.terms), dtype=int),
            bindings=selection.bindings,
            coefficients=selection.coefficients,
            totals=selection.totals,
            draws=selection.draws,
            renormalize=mitigate and not self.slots.truncated,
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
            discard=mitigate,
            control=not (self.slots.truncated or selection.draws.any()),
            least_counts=6,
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
