"""Packing the terms of several light cones into few parametrized circuits.

Terms of different light cones run in one circuit if they agree on the slots that they have in
common. Circuits that then differ only in their angles become the rows of one parameter sweep, which
is transpiled once.
"""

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
"""The option of a slot that no term of a circuit fills."""
_FIXED_CIRCUITS = 64
"""The number of circuits past which Pauli gates are written as rotations with free angles.

One template then serves all Pauli errors, which saves transpilation but adds single-qubit gates.
"""


@dataclass(frozen=True, eq=False)
class ParameterSweep:
    """One parametrized circuit, and the rows of values at which it runs.

    Attributes:
        templates: The template in each slot, or ``None`` for an empty slot.
        folded: The projectors that are folded with the filters, as in a ``Blueprint``. Unless this
            is ``None``, the sweep serves a single selection.
        values: By (row, column), the parameters of the user's gates and then the templates' angles.
        entries_and_rows: For the number of each selection that is served, its entries that run here
            and the row of each.
    """

    templates: tuple[Template | None, ...]
    folded: Word | None
    values: np.ndarray
    entries_and_rows: dict[int, tuple[np.ndarray, np.ndarray]]


def pack_into_sweeps(
    slots: Slots, selections: list[Selection], folded: list[Word | None], keep_idle: bool
) -> list[ParameterSweep]:
    """Return sweeps that together run every entry of the selections.

    Args:
        slots: The slots of the program.
        selections: The terms to run for each light cone.
        folded: For each selection, the projectors to fold with its filters, or ``None``.
        keep_idle: Whether to include a few sweeps that run nothing at these times, so that a later
            run at other times finds their circuits transpiled.
    """
    channels = (slots.program.statements[position] for position in slots.point_of)
    keep_idle &= any(channel.operation.is_parameterized() for channel in channels)
    table, term_circuits = _assign_circuits(
        selections, [projectors is not None for projectors in folded], len(slots.slots)
    )
    paulis_as_angles = len(table) > _FIXED_CIRCUITS
    keys, by_number = _number_templates(slots, table, paulis_as_angles)
    # A last column keeps each selection that is folded apart. It holds 1 + its number, or else 0.
    keys = np.pad(keys, ((0, 0), (0, 1)))
    for number, (projectors, circuit_of) in enumerate(zip(folded, term_circuits)):
        keys[circuit_of, -1] = 0 if projectors is None else number + 1
    first, sweep_of = distinct_rows(keys)
    if len(first) > limits.CIRCUITS:
        raise KrausSeriesError(
            f"There are too many terms: they need {len(first)} distinct circuits, and the limit is "
            f'{limits.CIRCUITS}. Use dilation="stinespring", which needs one, or ask for a coarser '
            "nonzero precision, which samples fewer terms."
        )

    # By sweep: the number of each selection that it serves, and the entries served.
    members: list[list[tuple[int, np.ndarray]]] = [[] for _ in first]
    for number, (selection, circuit_of) in enumerate(zip(selections, term_circuits)):
        for sweep, entries in positions_by_value(sweep_of[circuit_of[selection.terms]]).items():
            members[sweep].append((number, entries))
    sweeps, size = [], 0.0
    for key, own in zip(keys[first], members):
        if not own and not (keep_idle and len(first) <= _FIXED_CIRCUITS):
            continue
        templates = [by_number[number] for number in key[:-1]]
        # A row is a distinct pair of a circuit of the table and a binding.
        pairs = [
            np.column_stack([term_circuits[n][selections[n].terms[at]], selections[n].bindings[at]])
            for n, at in own
        ]
        stacked = np.concatenate(pairs) if pairs else np.zeros((0, 2), dtype=int)
        runs, inverse = np.unique(stacked, axis=0, return_inverse=True)
        size += len(runs) * sum(template.num_angles for template in templates if template)
        limits.check_table(size, "The angles of the terms", times=len(slots.values))
        rows = np.split(inverse.ravel(), np.cumsum([len(pair) for pair in pairs])[:-1])
        entries_and_rows = {n: (entries, part) for (n, entries), part in zip(own, rows)}
        values = _sweep_values(slots, templates, table[runs[:, 0]], runs[:, 1], paulis_as_angles)
        projectors = folded[key[-1] - 1] if key[-1] else None
        sweeps.append(ParameterSweep(tuple(templates), projectors, values, entries_and_rows))
    return sweeps


def _number_templates(
    slots: Slots, table: np.ndarray, paulis_as_angles: bool
) -> tuple[np.ndarray, list[Template | None]]:
    """Return the number of the template by (circuit, slot), and the templates in that order.

    Empty slots of Pauli noise in the ``table`` of options are first filled with option 0, so that
    they need no template of their own.
    """
    numbers: dict[Template | None, int] = {None: 0}
    found = np.zeros(table.shape, dtype=np.int32)
    for index, factor in enumerate(slot.factor for slot in slots.slots):
        if isinstance(factor, PauliNoise) and (table[:, index] != ABSENT).any():
            table[:, index] = np.maximum(table[:, index], 0)
        options, inverse = np.unique(table[:, index], return_inverse=True)
        own = [None if o == ABSENT else factor.circuit(o, paulis_as_angles)[0] for o in options]
        found[:, index] = np.array([numbers.setdefault(t, len(numbers)) for t in own])[inverse]
    return found, list(numbers)


def _sweep_values(
    slots: Slots,
    templates: list[Template | None],
    options: np.ndarray,
    bindings: np.ndarray,
    paulis_as_angles: bool,
) -> np.ndarray:
    """Return a sweep's values by (row, column), given each row's options and binding."""
    columns = [slots.values[bindings]]
    for index, (slot, template) in enumerate(zip(slots.slots, templates)):
        if template is None or not template.num_angles:
            continue
        columns.append(np.empty((len(bindings), template.num_angles)))
        points = slots.points(slot)[bindings]
        for option, rows in positions_by_value(options[:, index]).items():
            columns[-1][rows] = slot.factor.circuit(option, paulis_as_angles)[1][points[rows]]
    return np.hstack(columns)


def _assign_circuits(
    selections: list[Selection], needs_own_circuits: list[bool], num_slots: int
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the options by (circuit, slot), and for each selection the circuit of each term."""
    table = np.full((0, num_slots), ABSENT, dtype=np.int32)
    is_private = np.zeros(0, dtype=bool)
    term_circuits = []
    for selection, is_alone in zip(selections, needs_own_circuits):
        cone = np.array(selection.cone, dtype=int)
        circuit_of = np.full(len(selection.options), ABSENT)
        if not is_alone:
            (open_rows,) = np.nonzero(~is_private)
            _share_circuits(
                selection.options, table[np.ix_(open_rows, cone)], open_rows, circuit_of
            )
        if count := int((circuit_of == ABSENT).sum()):
            limits.check_table(float(len(table) + count) * num_slots, "The list of circuits")
            circuit_of[circuit_of == ABSENT] = len(table) + np.arange(count)
            table = np.vstack([table, np.full((count, num_slots), ABSENT, dtype=np.int32)])
            is_private = np.append(is_private, np.full(count, is_alone))
        table[np.ix_(circuit_of, cone)] = selection.options
        term_circuits.append(circuit_of)
    return table, term_circuits


def _share_circuits(
    options: np.ndarray, present: np.ndarray, rows: np.ndarray, circuit_of: np.ndarray
) -> None:
    """Put terms into existing circuits whose slots in the light cone are empty or match the term.

    ``options[term, slot]`` are the terms, and ``present[k, slot]`` is circuit ``rows[k]``. The
    circuit of each term that finds one is written into ``circuit_of``.
    """
    taken = present != ABSENT
    first, pattern_of = distinct_rows(taken)
    by_pattern = positions_by_value(pattern_of)
    for pattern in np.argsort(-taken[first].sum(axis=1), kind="stable"):
        mask = taken[first[pattern]]
        waiting: dict[bytes, deque[int]] = defaultdict(deque)
        for position in by_pattern[pattern]:
            waiting[present[position, mask].tobytes()].append(rows[position])
        for term in np.flatnonzero(circuit_of == ABSENT):
            if queue := waiting.get(options[term, mask].tobytes()):
                circuit_of[term] = queue.popleft()
