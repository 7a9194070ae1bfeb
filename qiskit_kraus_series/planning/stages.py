"""Taking a program's bindings a few at a time, and expanding its channels for them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..circuit.lowering import kraus_operators
from ..exceptions import KrausSeriesError, TooManyTimes
from ..synthesis.channels import expand_channel
from ..synthesis.evolution import KrausSeriesEvolution, expand, share_out
from ..synthesis.factors import Expansion
from ..synthesis.request import Goal
from ..synthesis.routes import routes
from ..systems.observables import Word, basis_of
from ..systems.varying.points import Points
from .circuits.assembly import DoesNotFit
from .dilation import blocks_that_multiply, is_feasible, saves_gates
from .draft import Draft
from .program import Program
from .slots import Slots

_NUMBERS = 2**25
"""About the numbers that the routes hold for one stage."""
_SHOTS = 2**22
"""About the shots of one stage on a simulator."""
_SPREAD = 6
"""The qubits that a string is taken to cover once gates have spread it."""


def in_stages(
    draft: Draft,
    program: Program,
    rows: np.ndarray,
    precision: float,
    plan: Callable[[np.ndarray, Goal], None],
) -> Iterator[None]:
    """Call ``plan`` for each stage of these bindings, and yield between stages."""
    primitive = draft.settings.primitive
    goal = Goal(
        precision=precision,
        dense=primitive.dense,
        resets=primitive.reuse > 0,
        device=draft.settings.pass_manager is not None,
    )
    keys = [column[rows] for points in program.points.values() for column in points.table.T]
    rows = rows[np.lexsort(keys[::-1])] if keys else rows
    count = _NUMBERS / _size(program, rows, goal) if len(rows) > 1 else 1
    if primitive.is_sampler and primitive.local:
        count = min(count, _SHOTS * precision**2)
    count = max(int(count), 1)
    while len(rows):
        try:
            _plan_or_narrow(draft, lambda goal, now=rows[:count]: plan(np.sort(now), goal), goal)  # type: ignore[misc]
        except TooManyTimes:
            if (count := min(count, len(rows)) // 4 or int(min(count, len(rows)) > 1)) == 0:
                raise
            continue
        if len(rows := rows[count:]):
            yield


def _plan_or_narrow(draft: Draft, plan: Callable[[Goal], None], goal: Goal) -> None:
    try:
        with draft.all_or_nothing():
            plan(goal)
    except DoesNotFit as error:
        # A few more gates on a single ancilla may still fit the device.
        try:
            with draft.all_or_nothing():
                plan(replace(goal, max_ancillas=1))
        except KrausSeriesError:
            raise error from error.__cause__


def _size(program: Program, rows: np.ndarray, goal: Goal) -> float:
    """The numbers that each further binding adds."""
    size = 1.0
    for step, points in program.points.items():
        table, evolution = points.table[rows], program.statements[step].operation
        if (table != table[0]).any():
            at = replace(goal, points=Points(table))
            blocks, own = share_out(
                evolution.synthesis or KrausSeriesEvolution(), evolution.system, at
            )
            size += sum(next(routes(block, own)).size(block) for block in blocks)
    return size


def place_slots(
    draft: Draft, program: Program, rows: np.ndarray, goal: Goal, words: Sequence[Word]
) -> Slots:
    """The slots at these bindings, for measuring the words."""
    last = {
        w: n for n, step in enumerate(program.statements) for w in step.wires if not step.is_marker
    }
    if not draft.settings.primitive.is_sampler or not any(
        w >= 0 for word in words for w, _ in word
    ):
        last = {}
    for word in words:
        last |= {wire: -1 for wire, letter in basis_of(word).items() if letter != "Z"}
    goal = replace(goal, weight=_weight(program, words))
    known, times, goals = dict(draft.cache.expansions), {}, {}
    for step, points in program.points.items():
        distinct, inverse = np.unique(points.table[rows], axis=0, return_inverse=True)
        # One system may stand in the circuit twice, with other settings.
        memory = goal.memory.setdefault(step, {})
        goals[step] = replace(goal, points=Points(distinct), memory=memory)
        times[step] = inverse.ravel()

    def expand_all(weight_one: set[tuple[int, int]]) -> Slots:
        blocks = {}
        for step, own in goals.items():
            op, wires = program.statements[step][:2]
            measured = {qubit for qubit, wire in enumerate(wires) if last.get(wire) == step}
            blocks[step] = [
                _expand(
                    draft, known, (*name, (step, n) in weight_one, measured >= set(qubits)), make
                )
                for n, (name, qubits, make) in enumerate(_blocks(op, own))
            ]
        return Slots.place(program, rows, blocks, times)

    slots = expand_all(set())
    if multiplying := blocks_that_multiply(slots, words, goal):
        narrower = expand_all(multiplying)
        if is_feasible(narrower, slots, draft.primitive) and saves_gates(
            narrower, slots, words, goal.precision, draft.primitive
        ):
            return narrower
    return slots


def _weight(program: Program, words: Sequence[Word]) -> int:
    """The most qubits of a string that is measured, as it stands right after the channels."""
    weight = max(map(len, words), default=1)
    if any(wire < 0 for word in words for wire, _ in word):
        # Samples are judged by pairs of their bits.
        weight = 2
    later = program.statements[min(program.channels, default=len(program.statements)) :]
    if any(len(step.wires) > 1 and not (step.is_evolution or step.is_marker) for step in later):
        weight = max(weight, min(program.num_wires, _SPREAD))
    return max(weight, 1)


def _blocks(op: Any, goal: Goal) -> list[tuple[Any, tuple[int, ...], tuple[Any, Goal]]]:
    """For each block of a channel: what tells it from others, its qubits, and how to expand it."""
    if not hasattr(op, "system"):
        operators = kraus_operators(op)
        name = operators.tobytes(), operators.shape, _settings(goal)
        return [(name, tuple(range(op.num_qubits)), (partial(expand_channel, operators), goal))]
    synthesis = op.synthesis or KrausSeriesEvolution()
    blocks, goal = share_out(synthesis, op.system, replace(goal, reusable=op.is_parameterized()))
    return [
        ((op.system, n, _settings(goal)), block.qubits, (partial(expand, block), goal))
        for n, block in enumerate(blocks)
    ]


def _settings(goal: Goal) -> tuple[Any, ...]:
    """Everything in the goal that an expansion can depend on."""
    fields = {name: value for name, value in vars(goal).items() if name not in ("points", "memory")}
    return goal.at.table.shape, goal.at.table.tobytes(), *fields.values()


def _expand(
    draft: Draft, known: dict[Any, Expansion], key: Any, how: tuple[Any, Goal]
) -> Expansion:
    """The key ends with whether weight 1 is preferred, and whether the block is measured."""
    (make, goal), (*name, weight_one, measured) = how, key
    if key not in known:
        try:
            known[key] = make(
                replace(goal, stinespring=goal.stinespring or weight_one, measured=measured)
            )
        except KrausSeriesError as error:
            if not weight_one or isinstance(error, TooManyTimes):
                raise
            return _expand(draft, known, (*name, False, measured), how)
        # A function may give other values in the next run.
        if "integration_error" not in known[key].estimates:
            draft.cache.keep(key, known[key])
    return known[key]


def merge_metadata(total: dict[str, Any], stage: dict[str, Any]) -> None:
    """Errors are the largest of any stage."""
    for name, value in stage.items():
        total[name] = max(value, total.get(name, 0.0)) if name.endswith("_error") else value
