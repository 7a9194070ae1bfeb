"""Evolutions in terms of inner parameters, and the directional derivatives of their gradients."""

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
from ..model.memory.baths import check_markovian
from ..model.norms import SPECTRUM_QUBITS
from ..model.numbers import EPS
from ..model.system import LindbladSystem, depends_on_time, memories_of
from .blocks import ParameterPoint, ParametricBlock, Role
from .directional import DirectionalDerivative
from .expressions import Dual
from .lieb_robinson import BlockSupport, LiebRobinsonBound, spread_fully
from .parameters import InnerParameters, frozen_system, with_inner_parameters

ChainFactors = dict[Parameter, float]
"""For each of the user's parameters, the factor of one directional derivative in its derivative."""

_Components = tuple[tuple[int, float], ...]
"""The nonzero components of a direction, each after the number of its inner parameter."""


class ParametricEvolution:
    """A statement with a ``LindbladEvolution`` in which only inner parameters are left.

    Attributes:
        blocks: The parts of the system that share no qubit.
        options: The settings with which each block is synthesized.
        may_be_exact: False if the user has asked for Trotter steps or fixed the series' order.
    """

    def __init__(self, statement: Statement, inner: InnerParameters) -> None:
        self.statement, self._inner = statement, inner
        self._synthesis = synthesis = statement.operation.synthesis or KrausSeriesEvolution()
        takes_steps = synthesis.method == "steps" or synthesis.steps is not None
        self.may_be_exact = not takes_steps and synthesis.order is None
        blocks, self.options = share_out(synthesis, statement.operation.system)
        self.blocks = [ParametricBlock(own, inner, bound_each_term=takes_steps) for own in blocks]

    def with_tolerance(self, tolerance: float) -> Statement:
        """The statement with its series truncated at this tolerance, or at its own if smaller.

        A rule's weights would magnify a term that is dropped at one node and kept at the next.
        """
        op = self.statement.operation
        if not op.is_parameterized() or self._synthesis.tolerance <= tolerance:
            return self.statement
        synthesis = replace(self._synthesis, tolerance=tolerance)
        new = LindbladEvolution(
            op.system, op.time, start=op.start, synthesis=synthesis, label=op.label
        )
        return self.statement._replace(operation=new)

    def wires_of(self, block: ParametricBlock) -> list[int]:
        """The wires of the circuit that one of the blocks acts on."""
        return [self.statement.wires[qubit] for qubit in block.block.qubits]

    def log_norm(self, values: np.ndarray, in_cone: np.ndarray) -> float:
        """The logarithm of the most that negative rates or times can magnify an observable."""
        point = self._point(values)
        by_cone = in_cone @ [block.log_channel_norm(point) for block in self.blocks]
        return float(by_cone.max(initial=0))

    @cached_property
    def lieb_robinson_bounds(self) -> dict[ParametricBlock, LiebRobinsonBound]:
        """A bound for each large block that has local terms and no negative rate.

        A small block gets none: its norms are exact, and a light cone would leave out little.
        """
        return {
            own: LiebRobinsonBound(
                ParametricBlock(own.block.in_pauli_form, self._inner, bound_each_term=True)
            )
            for own in self.blocks
            if own.block.num_qubits > SPECTRUM_QUBITS
            and not (own.is_signed or own.block.memory or own.block.in_pauli_form is None)
        }

    def spread_backward(
        self, support: np.ndarray, values: np.ndarray
    ) -> dict[ParametricBlock, BlockSupport]:
        """Take ``support[wire, observable]`` from the evolution's end to its start, in place.

        Returns the support at the end, on each block for which a Lieb-Robinson bound holds.
        """
        point, at_end = self._point(values), {}
        for block in self.blocks:
            wires, bound = self.wires_of(block), self.lieb_robinson_bounds.get(block)
            if bound is not None and 0 <= point.time < np.inf:
                at_end[block] = BlockSupport(bound, support[wires])
                actions = point.time * bound.strengths(point)
                support[wires] = bound.spread(support[wires], actions)[-1]
            else:
                spread_fully(support, wires)
        return at_end

    def derivatives(
        self, binding: int, values: np.ndarray, in_cone: np.ndarray
    ) -> Iterator[tuple[DirectionalDerivative, ChainFactors]]:
        """The directional derivatives that make up this evolution's share of the gradient.

        Args:
            binding: The number of the user's parameter values.
            values: The values of all the inner parameters at that binding.
            in_cone: By (light cone, block), whether an observable depends on the block.
        """
        point, dims = self._point(values), self.statement.operation.system.dims
        is_padded = any(dim.bit_count() > 1 for dim in dims)
        for role, blocks_with in self._blocks_with.items():
            for components, factors in self._directions(role, binding).items():
                changed = sorted({n for index, _ in components for n in blocks_with[index]})
                changed = [number for number in changed if in_cone[:, number].any()]
                if not changed:
                    continue
                direction = np.zeros(len(values))
                for index, component in components:
                    direction[index] = component
                cones = np.unique(in_cone[:, changed], axis=0)
                blocks = [self.blocks[number] for number in changed]
                if role == "hamiltonian":
                    for block in blocks:
                        block.check_hermitian_along(direction)
                derivative = DirectionalDerivative(
                    role, point, direction, blocks, cones[cones.any(axis=1)], is_padded
                )
                if derivative.bound.frequency:
                    yield derivative, factors

    @cached_property
    def _blocks_with(self) -> dict[Role, dict[int, list[int]]]:
        """By role and inner parameter, the numbers of the blocks that depend on the parameter."""
        found: dict[Role, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
        time: dict[Role, set[int]] = {
            "time": {*self._inner.indices_in(self.statement.operation.time)}
        }
        for number, block in enumerate(self.blocks):
            for role, indices in (block.indices | time).items():
                for index in sorted(indices):
                    found[role][index].append(number)
        return found

    def _directions(self, role: Role, binding: int) -> dict[_Components, ChainFactors]:
        """The directions in which the user's parameters shift the inner parameters of one role.

        Each has a largest component of 1, so that parameters which act alike share their circuits.
        """
        columns: dict[tuple[Parameter, bool], dict[int, float]] = defaultdict(dict)
        for index in self._blocks_with[role]:
            for parameter, derivative in self._inner.derivatives(index, binding).items():
                # Falling rates get a direction apart from rising ones, since either may be at 0.
                columns[parameter, role == "rates" and derivative < 0][index] = derivative
        directions: dict[_Components, ChainFactors] = defaultdict(dict)
        for (parameter, _), column in columns.items():
            largest = max(column.values(), key=abs)
            # The last digit is dropped, so that directions which differ by rounding are equal.
            components = tuple((k, float(f"{value / largest:.14e}")) for k, value in column.items())
            directions[components][parameter] = largest
        return directions

    def _point(self, values: np.ndarray) -> ParameterPoint:
        def value_of(given: Any) -> float:
            indices = self._inner.indices_in(given)
            return float(values[indices[0]] if indices else given)

        op = self.statement.operation
        return ParameterPoint(values, value_of(op.start), value_of(op.time))


def rewrite_evolution(statement: Statement, inner: InnerParameters) -> list[ParametricEvolution]:
    """One to three evolutions in inner parameters that together equal a user's evolution.

    Nothing bounds how fast a user's function changes, so the start and the end of a driven
    evolution are never shifted. Its channel E changes by L(end)·E·d(end) − E·L(start)·d(start), for
    the Liouvillian L. Each of those two terms gets a constant evolution of length 0, after E or
    before it, and the rules shift that length.
    """
    op = statement.operation
    if not op.is_parameterized():
        return [ParametricEvolution(statement, inner)]
    check_markovian(
        memories_of(op.system),
        "gradient",
        "its rules for a parameter inside an evolution need a Lindblad equation. Bind that "
        "evolution's time and parameters; the angles of gates around it may stay free.",
    )

    def evolution(system: LindbladSystem, time: Any, start: Any = 0.0) -> ParametricEvolution:
        new = LindbladEvolution(system, time, start=start, synthesis=op.synthesis, label=op.label)
        return ParametricEvolution(statement._replace(operation=new), inner)

    def replaced(given: Any, dual: Dual, name: str) -> Any:
        return inner.add(dual, f"{name} ({given})") if getattr(given, "parameters", None) else given

    def edge(times: np.ndarray, change: Dual) -> list[ParametricEvolution]:
        if not any(derivative.any() for derivative in change.derivatives.values()):
            return []
        length = Dual(np.zeros(inner.num_bindings), change.derivatives)
        return [evolution(frozen_system(op.system, times, length, inner), 1.0)]

    system, time = with_inner_parameters(op.system, inner), inner.differentiate(op.time)
    if not depends_on_time(system):
        time = time.only_where(np.isfinite(time.values))
        return [evolution(system, replaced(op.time, time, "time"))]
    start = inner.differentiate(op.start).only_where(time.values > 0)
    fixed_time = replaced(op.time, Dual(time.values, {}), "time")
    driven = evolution(system, fixed_time, replaced(op.start, Dual(start.values, {}), "start"))
    end = start.plus(time)
    # Where a function jumps at an end of the evolution, its value just inside counts.
    inset = 4 * EPS * np.maximum(np.abs(start.values), np.abs(end.values)) + 1e-300
    after = edge(np.where(time.values > 0, end.values - inset, end.values + inset), end)
    return [*edge(start.values + inset, start.mapped(np.negative)), driven, *after]
