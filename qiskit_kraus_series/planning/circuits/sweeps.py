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
    table, circuits_of_terms = _assign_circuits(
        selections, [projectors is not None for projectors in folded], len(slots.slots)
    )
    paulis_as_angles = len(table) > _FIXED_CIRCUITS
    template_numbers: dict[Template | None, int] = {None: 0}
    # By circuit: the number of each slot's template, and last 1 + the selection that is folded.
    keys = np.zeros((len(table), len(slots.slots) + 1), dtype=np.int32)
    for number, (projectors, circuit_of) in enumerate(zip(folded, circuits_of_terms)):
        keys[circuit_of, -1] = 0 if projectors is None else number + 1
    for index, slot in enumerate(slots.slots):
        if isinstance(slot.factor, PauliNoise) and (table[:, index] != ABSENT).any():
            table[:, index] = np.maximum(table[:, index], 0)
        options, inverse = np.unique(table[:, index], return_inverse=True)
        templates = [
            None if o == ABSENT else slot.factor.circuit(o, paulis_as_angles)[0] for o in options
        ]
        keys[:, index] = np.array(
            [template_numbers.setdefault(t, len(template_numbers)) for t in templates]
        )[inverse]
    first, sweep_of = distinct_rows(keys)
    by_number = list(template_numbers)
    if len(first) > limits.CIRCUITS:
        raise KrausSeriesError(
            f"There are too many terms: they need {len(first)} distinct circuits, and the limit is "
            f'{limits.CIRCUITS}. Use dilation="stinespring", which needs one, or ask for a coarser '
            "nonzero precision, which samples fewer terms."
        )

    members: list[list[tuple[int, np.ndarray]]] = [[] for _ in first]
    for number, (selection, circuit_of) in enumerate(zip(selections, circuits_of_terms)):
        for sweep, entries in positions_by_value(sweep_of[circuit_of[selection.terms]]).items():
            members[sweep].append((number, entries))
    sweeps, size = [], 0.0
    for key, own in zip(keys[first], members):
        if not own and not (keep_idle and len(first) <= _FIXED_CIRCUITS):
            continue
        templates = [by_number[number] for number in key[:-1]]
        pairs = [
            np.column_stack(
                [circuits_of_terms[n][selections[n].terms[at]], selections[n].bindings[at]]
            )
            for n, at in own
        ]
        stacked = np.concatenate(pairs) if pairs else np.zeros((0, 2), dtype=int)
        runs, inverse = np.unique(stacked, axis=0, return_inverse=True)
        size += len(runs) * sum(template.num_angles for template in templates if template)
        limits.check_table(size, "The angles of the terms", times=len(slots.values))
        rows = np.split(inverse.ravel(), np.cumsum([len(pair) for pair in pairs])[:-1])
        entries_and_rows = {n: (entries, part) for (n, entries), part in zip(own, rows)}
        values = _parameter_values(
            slots, templates, table[runs[:, 0]], runs[:, 1], paulis_as_angles
        )
        sweeps.append(
            ParameterSweep(
                tuple(templates), folded[key[-1] - 1] if key[-1] else None, values, entries_and_rows
            )
        )
    return sweeps


def _parameter_values(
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
    circuits_of_terms = []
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
        circuits_of_terms.append(circuit_of)
    return table, circuits_of_terms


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
