"""A user's circuit in terms of inner parameters, and the rule for its gradient at each binding."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter

from ..circuit.flattening import Statement, parameters_of
from ..device.target.description import Instructions
from ..pauli.light_cones import LightCones
from ..planning.program import Program
from .blocks import ParametricBlock
from .directional import DirectionalDerivative, RuleGoal
from .evolutions import ChainFactors, ParametricEvolution, rewrite_evolution
from .gates import GateRewriter, without_phase
from .lieb_robinson import BlockSupport, light_cone_rule, spread_fully
from .parameters import InnerParameters
from .rules import BiasTolerance, DerivativeRule


class GradientRule:
    """The nodes and weights of the whole gradient at one binding.

    Attributes:
        nodes: For each circuit to run, the values of all the inner parameters.
        weights: By (user's parameter, node), the weight of that circuit in that derivative.
        errors: By user's parameter, a bound on the bias of its derivative.
        tolerances: By user's parameter, the bias that was allowed.
    """

    def __init__(self) -> None:
        self.nodes: list[np.ndarray] = []
        self.weights: dict[tuple[Parameter, int], float] = defaultdict(float)
        self.errors: dict[Parameter, float] = defaultdict(float)
        self.tolerances: dict[Parameter, float] = {}
        self._number_of: dict[bytes, int] = {}

    def add(self, nodes: list[np.ndarray], rule: DerivativeRule, factors: ChainFactors) -> None:
        """Add a directional derivative, given the inner parameters at each node of its rule."""
        for values, weight in zip(nodes, rule.weights.tolist()):
            number = self._number_of.setdefault(values.tobytes(), len(self.nodes))
            if number == len(self.nodes):
                self.nodes.append(values)
            for parameter, factor in factors.items():
                self.weights[parameter, number] += factor * weight
        for parameter, factor in factors.items():
            self.errors[parameter] += abs(factor) * rule.error


class ParametricCircuit:
    """A circuit in which only inner parameters are left, with the light cones of its observables.

    Args:
        program: The user's circuit and parameter values.
        observed_wires: For each term of the observables, the wires that it acts on.
        allowed: What the wrapped primitive can run.

    Attributes:
        inner: The table of inner parameters.
        evolutions: Each evolution, from the last to the first, with an array that says by (light
            cone, block) whether an observable depends on the block.
    """

    def __init__(
        self, program: Program, observed_wires: Iterable[frozenset[int]], allowed: Instructions
    ) -> None:
        self.inner = InnerParameters(program.columns, len(program.values))
        self._original, gates = program.circuit, GateRewriter(self.inner, allowed)
        self._parts: list[Statement | ParametricEvolution] = []
        for statement in gates.statements(program.circuit):
            if statement.is_evolution:
                self._parts += rewrite_evolution(statement, self.inner)
            else:
                self._parts += gates.rewritten(statement)
        self._observed_wires = list(set(observed_wires))
        if program.is_truncated:
            # A series of fixed order does not keep the trace, which every observable depends on.
            self._observed_wires = [frozenset(range(program.circuit.num_qubits))]
        self.evolutions: list[tuple[ParametricEvolution, np.ndarray]] = []
        self._angle_rules: dict[int, DerivativeRule] = {}
        self._evolution_rules: dict[Hashable, DerivativeRule] = {}
        self._find_light_cones(gates.rules)

    def circuit(self, tolerance: float) -> QuantumCircuit:
        """The circuit to run at the nodes, with each series truncated at this tolerance or less."""
        statements = [
            part.with_tolerance(tolerance) if isinstance(part, ParametricEvolution) else part
            for part in self._parts
        ]
        return without_phase(statements, self._original)

    def gradient_rule(
        self,
        binding: int,
        values: np.ndarray,
        tolerance: BiasTolerance,
        *,
        minimize_weight: bool,
        exact_qubits: float,
    ) -> GradientRule:
        """The rule at one binding, where the inner parameters have these values.

        The keywords are those of ``RuleGoal``.
        """
        # By user's parameter, a bound on its derivative.
        gradient, largest = GradientRule(), defaultdict[Parameter, float](float)
        for index, rule in sorted(self._angle_rules.items()):
            if factors := self.inner.derivatives(index, binding):
                unit = np.arange(len(values)) == index
                gradient.add([values + node * unit for node in rule.nodes], rule, factors)
            for parameter, factor in factors.items():
                largest[parameter] += abs(factor) * rule.total_weight
        derivatives, log_norm = [], 0.0
        for evolution, in_cone in self.evolutions:
            log_norm += evolution.log_norm(values, in_cone)
            for derivative, factors in evolution.derivatives(binding, values, in_cone):
                derivatives.append((evolution, derivative, factors))
                for parameter, factor in factors.items():
                    largest[parameter] += abs(factor) * derivative.bound.frequency
        gradient.tolerances = {p: tolerance.allowed(size) for p, size in largest.items()}
        # Negative rates or times anywhere in the circuit magnify every rule's bias by this factor.
        norm = float(np.exp(min(log_norm, 100)))
        supports = self._supports(values) if minimize_weight else {}
        for evolution, derivative, factors in derivatives:
            # A parameter's bias is shared among its directions in proportion to their bounds.
            share = min(gradient.tolerances[p] / largest[p] for p in factors)
            allowed = share * derivative.bound.frequency / norm
            goal = RuleGoal(allowed, minimize_weight, exact_qubits if evolution.may_be_exact else 0)
            rule = self._cached_rule(derivative, goal)
            if all(block in supports for block in derivative.blocks):
                own = [supports[block] for block in derivative.blocks]
                own_tolerance = BiasTolerance(allowed, tolerance.relative / norm)
                rule = light_cone_rule(derivative, own, rule, own_tolerance)
            nodes = [derivative.values_at(node) for node in rule.nodes]
            gradient.add(nodes, rule._replace(error=rule.error * norm), factors)
        return gradient

    def _cached_rule(self, derivative: DirectionalDerivative, goal: RuleGoal) -> DerivativeRule:
        """The derivative's rule, which is shared by bindings that differ only in other blocks."""
        (values, start, time), blocks = derivative.point, derivative.blocks
        own = sorted({k for block in blocks for indices in block.indices.values() for k in indices})
        key = (*blocks, start, time, values[own].tobytes(), derivative.direction.tobytes(), goal)
        if key not in self._evolution_rules:
            self._evolution_rules[key] = derivative.rule(goal)
        return self._evolution_rules[key]

    def _find_light_cones(self, angle_rules: dict[Parameter, DerivativeRule]) -> None:
        """Note which blocks each observable depends on, and keep the angles that any one does."""
        # The Pauli letters are not known here, and an X depends on everything that a Z does.
        cones = LightCones(dict.fromkeys(wires, "X") for wires in self._observed_wires)
        count = len(self._observed_wires)
        for part in reversed(self._parts):
            if isinstance(part, ParametricEvolution):
                masks = [cones.cross(part.wires_of(block)) for block in part.blocks]
                in_cone = np.array([[mask >> n & 1 for mask in masks] for n in range(count)], bool)
                self.evolutions.append((part, in_cone.reshape(count, len(masks))))
            elif not part.is_marker and cones.cross(part.cone_wires):
                for angle in parameters_of(part.operation) & angle_rules.keys():
                    self._angle_rules[self.inner.index_of[angle]] = angle_rules[angle]

    def _supports(self, values: np.ndarray) -> dict[ParametricBlock, BlockSupport]:
        """How far the observables have spread at the end of each large block of local terms."""
        found: dict[ParametricBlock, BlockSupport] = {}
        has_bounds = any(evolution.lieb_robinson_bounds for evolution, _ in self.evolutions)
        if not (self._observed_wires and has_bounds):
            return found
        # By (wire, observable). The extra last row serves the wire CLASSICAL, which is -1.
        support = np.zeros((self._original.num_qubits + 1, len(self._observed_wires)))
        for number, wires in enumerate(self._observed_wires):
            support[list(wires), number] = 1
        for part in reversed(self._parts):
            if isinstance(part, ParametricEvolution):
                found |= part.spread_backward(support, values)
            elif not part.is_marker:
                spread_fully(support, list(part.cone_wires))
        return found
