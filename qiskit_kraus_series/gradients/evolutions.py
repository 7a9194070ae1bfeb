"""Evolutions with knobs, and the moves that make up their derivatives."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter

from ..circuit.evolution import LindbladEvolution
from ..circuit.flattening import Statement
from ..methods.evolution import KrausSeriesEvolution, share_out
from ..model.memory.checks import check_markovian
from ..model.numbers import EPS
from ..model.system import depends_on_time, memories_of
from ..trotter.layers import why_not_local
from .equations import SMALL_QUBITS, Equation, Setting
from .knobs.expressions import Dual
from .knobs.systems import frozen, with_knobs
from .knobs.table import Knobs
from .moves import Move
from .spreading import Lattice, View, mix

Slopes = dict[Parameter, float]
"""How far along a move a unit of each parameter leads."""


class Evolution:
    """A statement whose evolution holds only knobs."""

    def __init__(self, statement: Statement, knobs: Knobs) -> None:
        self.statement, self._knobs = statement, knobs
        self.synthesis = statement.operation.synthesis or KrausSeriesEvolution()
        is_stepped = self.synthesis.method == "steps" or self.synthesis.steps is not None
        self.runs_exactly = not is_stepped and self.synthesis.order is None
        blocks, self.options = share_out(self.synthesis, statement.operation.system)
        self.equations = [Equation(block, knobs, is_stepped) for block in blocks]

    def within(self, tolerance: float) -> Statement:
        """Terms that are dropped at one node and kept at the next would be magnified."""
        op = self.statement.operation
        if not op.is_parameterized() or self.synthesis.tolerance <= tolerance:
            return self.statement
        synthesis = replace(self.synthesis, tolerance=tolerance)
        new = LindbladEvolution(
            op.system, op.time, start=op.start, synthesis=synthesis, label=op.label
        )
        return self.statement._replace(operation=new)

    def growth(self, values: np.ndarray, seen: np.ndarray) -> float:
        """The logarithm of the most that this evolution can magnify a word."""
        setting = self._setting(values)
        return float((seen @ [own.growth(setting) for own in self.equations]).max(initial=0))

    @cached_property
    def lattices(self) -> dict[Equation, Lattice]:
        """For the large blocks whose terms are local."""
        return {
            own: Lattice(Equation(own.block.in_pauli_form, self._knobs, by_terms=True))
            for own in self.equations
            if own.block.num_qubits > SMALL_QUBITS
            and not (own.is_signed or own.block.memory or why_not_local(own.block))
        }

    def take_back(self, reach: np.ndarray, values: np.ndarray) -> dict[Equation, View]:
        """Move the reach from the end of the evolution to its start, and give the views on it."""
        setting, views = self._setting(values), {}
        for equation in self.equations:
            wires = [self.statement.wires[qubit] for qubit in equation.block.qubits]
            if equation in self.lattices and 0 <= setting.time < np.inf:
                lattice = self.lattices[equation]
                views[equation] = View(lattice, reach[wires])
                exposures = setting.time * lattice.strengths(setting)
                reach[wires] = lattice.spread(reach[wires], exposures)[-1]
            else:
                mix(reach, wires)
        return views

    def moves(
        self, place: int, values: np.ndarray, seen: np.ndarray
    ) -> Iterator[tuple[Move, Slopes]]:
        """With these values of all the knobs, and the blocks in each cone of the observables."""
        setting, dims = self._setting(values), self.statement.operation.system.dims
        is_padded = any(dim.bit_count() > 1 for dim in dims)
        for role, users in self._users.items():
            for components, slopes in self._directions(role, place).items():
                numbers = sorted({n for knob, _ in components for n in users[knob]})
                numbers = [number for number in numbers if seen[:, number].any()]
                if not numbers:
                    continue
                direction = np.zeros(len(values))
                for knob, component in components:
                    direction[knob] = component
                cones = np.unique(seen[:, numbers], axis=0)
                equations = [self.equations[number] for number in numbers]
                move = Move(
                    role, setting, direction, equations, cones[cones.any(axis=1)], is_padded
                )
                if move.smoothness.speed:
                    yield move, slopes

    @cached_property
    def _users(self) -> dict[str, dict[int, list[int]]]:
        """By role and knob, the equations that it stands in."""
        users: dict[str, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        times = self._knobs.numbers_in(self.statement.operation.time)
        for number, equation in enumerate(self.equations):
            for role, knobs in {**equation.knobs, "time": set(times)}.items():
                for knob in sorted(knobs):
                    users[role][knob].append(number)
        return users

    def _directions(self, role: str, place: int) -> dict[tuple[tuple[int, float], ...], Slopes]:
        """Each with a largest component of 1, so that parameters which act alike share theirs."""
        columns: dict[tuple[Parameter, bool], dict[int, float]] = defaultdict(dict)
        for knob in self._users[role]:
            for parameter, slope in self._knobs.slopes_at(knob, place).items():
                # Rates that fall move apart from those that rise: either may stand at 0.
                columns[parameter, role == "rates" and slope < 0][knob] = slope
        directions: dict[tuple[tuple[int, float], ...], Slopes] = defaultdict(dict)
        for (parameter, _), column in columns.items():
            largest = max(column.values(), key=abs)
            components = tuple((k, float(f"{slope / largest:.14e}")) for k, slope in column.items())
            directions[components][parameter] = largest
        return directions

    def _setting(self, values: np.ndarray) -> Setting:
        def value_of(given: Any) -> float:
            numbers = self._knobs.numbers_in(given)
            return float(values[numbers[0]] if numbers else given)

        op = self.statement.operation
        return Setting(values, value_of(op.start), value_of(op.time))


def rewritten(statement: Statement, knobs: Knobs) -> list[Evolution]:
    """An evolution with knobs, between any that stand for a change of its start and its end.

    Nothing bounds how fast a user's function changes, so the times of a driven evolution never
    move. The derivative of its channel E is L(end)·E·d(end) − E·L(start)·d(start), and each L is
    the derivative of a constant evolution that does nothing until it is moved.
    """
    op = statement.operation
    if not op.is_parameterized():
        return [Evolution(statement, knobs)]
    check_markovian(
        memories_of(op.system),
        "gradient",
        "its rules for a parameter inside an evolution need a Lindblad equation. Bind that "
        "evolution's time and parameters; the angles of gates around it may stay free.",
    )

    def evolution(system: Any, time: Any, start: Any = 0.0) -> Evolution:
        new = LindbladEvolution(system, time, start=start, synthesis=op.synthesis, label=op.label)
        return Evolution(statement._replace(operation=new), knobs)

    def knob(given: Any, dual: Dual, name: str) -> Any:
        return knobs.add(dual, f"{name} ({given})") if getattr(given, "parameters", None) else given

    system, time = with_knobs(op.system, knobs), knobs.read(op.time)
    if not depends_on_time(system):
        return [evolution(system, knob(op.time, _where(np.isfinite(time.values), time), "time"))]
    start = _where(time.values > 0, knobs.read(op.start))
    held_time = knob(op.time, Dual(time.values, {}), "time")
    found = [evolution(system, held_time, knob(op.start, Dual(start.values, {}), "start"))]
    end = start.plus(time)
    # Where a function jumps at an end, its value inside the evolution counts.
    inset = 4 * EPS * np.maximum(np.abs(start.values), np.abs(end.values)) + 1e-300
    before_end = np.where(time.values > 0, end.values - inset, end.values + inset)
    for position, edge, at in ((1, end, before_end), (0, start, start.values + inset)):
        if any(slope.any() for slope in edge.slopes.values()):
            slopes = edge.slopes if position else edge.mapped(np.negative).slopes
            duration = Dual(np.zeros(knobs.count), slopes)
            found.insert(position, evolution(frozen(op.system, at, duration, knobs), 1.0))
    return found


def _where(matters: np.ndarray, dual: Dual) -> Dual:
    """With slopes of 0 at the other places."""
    return Dual(dual.values, {p: np.where(matters, own, 0.0) for p, own in dual.slopes.items()})
