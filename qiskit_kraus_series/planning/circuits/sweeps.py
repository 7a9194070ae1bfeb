"""From the terms of several light cones to few circuit templates with rows of values."""

from __future__ import annotations

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from ... import limits
from ...circuit.sketch import Template
from ...exceptions import KrausSeriesError
from ...model.observables import Word
from ...results.rows import distinct_rows, positions_by_value
from ...synthesis.factors import PauliNoise
from ..selection import Selection
from ..slots import Slots

ABSENT = -1
_FIXED_CIRCUITS = 64
"""Beyond this many circuits, Pauli gates become angles so that one template serves them all."""


@dataclass(frozen=True, eq=False)
class Sweep:
    """A template for every slot, and the entries of each selection that it serves.

    ``values`` has the gates' parameters and then the templates' angles. ``served[n]`` pairs
    entries of selection n with rows of the values. A sweep that is ``folded``, with these
    projectors, serves one cone alone.
    """

    templates: tuple[Template | None, ...]
    folded: Word | None
    values: np.ndarray
    served: dict[int, tuple[np.ndarray, np.ndarray]]


def fan_out(
    slots: Slots, selections: list[Selection], folded: list[Word | None], keep_idle: bool
) -> list[Sweep]:
    """Let cones share circuits wherever they agree on the slots they have in common.

    With ``keep_idle``, a few sweeps that serve nothing at these times are kept too, so that a
    later run at other times finds them transpiled.
    """
    channels = (slots.program.statements[position] for position in slots.point_of)
    keep_idle &= any(channel.operation.is_parameterized() for channel in channels)
    table, homes = _pack(selections, [word is not None for word in folded], len(slots.slots))
    shared = len(table) > _FIXED_CIRCUITS
    catalog: dict[Template | None, int] = {None: 0}
    keys = np.zeros((len(table), len(slots.slots) + 1), dtype=np.int32)
    for number, (word, home) in enumerate(zip(folded, homes)):
        keys[home, -1] = 0 if word is None else number + 1
    for index, slot in enumerate(slots.slots):
        if isinstance(slot.factor, PauliNoise) and (table[:, index] != ABSENT).any():
            table[:, index] = np.maximum(table[:, index], 0)
        options, inverse = np.unique(table[:, index], return_inverse=True)
        templates = [None if o == ABSENT else slot.factor.circuit(o, shared)[0] for o in options]
        keys[:, index] = np.array([catalog.setdefault(t, len(catalog)) for t in templates])[inverse]
    first, sweep_of = distinct_rows(keys)
    by_number = list(catalog)
    if len(first) > limits.CIRCUITS:
        raise KrausSeriesError(
            f"There are too many terms: they need {len(first)} distinct circuits, and the limit is "
            f'{limits.CIRCUITS}. Use dilation="stinespring", which needs one, or ask for a coarser '
            "nonzero precision, which samples fewer terms."
        )

    members: list[list[tuple[int, np.ndarray]]] = [[] for _ in first]
    for number, (selection, home) in enumerate(zip(selections, homes)):
        for sweep, entries in positions_by_value(sweep_of[home[selection.terms]]).items():
            members[sweep].append((number, entries))
    sweeps, size = [], 0.0
    for key, own in zip(keys[first], members):
        if not own and not (keep_idle and len(first) <= _FIXED_CIRCUITS):
            continue
        templates = [by_number[number] for number in key[:-1]]
        pairs = [
            np.column_stack([homes[n][selections[n].terms[at]], selections[n].bindings[at]])
            for n, at in own
        ]
        stacked = np.concatenate(pairs) if pairs else np.zeros((0, 2), dtype=int)
        runs, inverse = np.unique(stacked, axis=0, return_inverse=True)
        size += len(runs) * sum(template.num_angles for template in templates if template)
        limits.check_table(size, "The angles of the terms", times=len(slots.values))
        rows = np.split(inverse.ravel(), np.cumsum([len(pair) for pair in pairs])[:-1])
        served = {n: (entries, part) for (n, entries), part in zip(own, rows)}
        values = _values(slots, templates, table[runs[:, 0]], runs[:, 1], shared)
        sweeps.append(
            Sweep(tuple(templates), folded[key[-1] - 1] if key[-1] else None, values, served)
        )
    return sweeps


def _values(
    slots: Slots,
    templates: list[Template | None],
    options: np.ndarray,
    bindings: np.ndarray,
    shared: bool,
) -> np.ndarray:
    columns = [slots.values[bindings]]
    for index, (slot, template) in enumerate(zip(slots.slots, templates)):
        if template is None or not template.num_angles:
            continue
        columns.append(np.empty((len(bindings), template.num_angles)))
        points = slots.points(slot)[bindings]
        for option, rows in positions_by_value(options[:, index]).items():
            columns[-1][rows] = slot.factor.circuit(option, shared)[1][points[rows]]
    return np.hstack(columns)


def _pack(
    selections: list[Selection], private: list[bool], num_slots: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Options by (circuit, slot), and the circuit of every term."""
    table = np.full((0, num_slots), ABSENT, dtype=np.int32)
    is_private = np.zeros(0, dtype=bool)
    homes = []
    for selection, alone in zip(selections, private):
        cone = np.array(selection.cone, dtype=int)
        home = np.full(len(selection.options), ABSENT)
        if not alone:
            (open_rows,) = np.nonzero(~is_private)
            _fit(selection.options, table[np.ix_(open_rows, cone)], open_rows, home)
        if count := int((home == ABSENT).sum()):
            limits.check_table(float(len(table) + count) * num_slots, "The list of circuits")
            home[home == ABSENT] = len(table) + np.arange(count)
            table = np.vstack([table, np.full((count, num_slots), ABSENT, dtype=np.int32)])
            is_private = np.append(is_private, np.full(count, alone))
        table[np.ix_(home, cone)] = selection.options
        homes.append(home)
    return table, homes


def _fit(options: np.ndarray, present: np.ndarray, rows: np.ndarray, home: np.ndarray) -> None:
    """Give each term a circuit whose options on the cone are either absent or the term's own."""
    taken = present != ABSENT
    first, pattern_of = distinct_rows(taken)
    by_pattern = positions_by_value(pattern_of)
    for pattern in np.argsort(-taken[first].sum(axis=1), kind="stable"):
        mask = taken[first[pattern]]
        waiting: dict[bytes, deque[int]] = defaultdict(deque)
        for position in by_pattern[pattern]:
            waiting[present[position, mask].tobytes()].append(rows[position])
        for term in np.flatnonzero(home == ABSENT):
            if queue := waiting.get(options[term, mask].tobytes()):
                home[term] = queue.popleft()
