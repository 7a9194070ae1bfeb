"""The nodes and weights of the whole gradient at one place."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from qiskit.circuit import Parameter

from .evolutions import Slopes
from .moves import Aim, Move
from .rewriting import Rewriting
from .rules import Bias, Rule
from .spreading import narrowed_rule


class Stencil:
    """``nodes`` holds values of the knobs, and ``weights[parameter, node]`` their weights.

    By parameter, ``errors`` bounds the bias, and ``allowed`` is what was aimed for.
    """

    def __init__(self) -> None:
        self.nodes: list[np.ndarray] = []
        self.weights: dict[tuple[Parameter, int], float] = defaultdict(float)
        self.errors: dict[Parameter, float] = defaultdict(float)
        self.allowed: dict[Parameter, float] = {}
        self._numbers: dict[bytes, int] = {}

    def add(self, nodes: list[np.ndarray], rule: Rule, slopes: Slopes) -> None:
        for values, weight in zip(nodes, rule.weights.tolist()):
            number = self._numbers.setdefault(values.tobytes(), len(self.nodes))
            if number == len(self.nodes):
                self.nodes.append(values)
            for parameter, slope in slopes.items():
                self.weights[parameter, number] += slope * weight
        for parameter, slope in slopes.items():
            self.errors[parameter] += abs(slope) * rule.error


class Stencils:
    """Places that differ only in other statements share the rules of an evolution."""

    def __init__(self, rewriting: Rewriting, bias: Bias, aim: Aim) -> None:
        self._rewriting, self._bias, self._aim = rewriting, bias, aim
        self._rules: dict[Hashable, Rule] = {}

    def at(self, place: int, values: np.ndarray) -> Stencil:
        stencil, largest = Stencil(), defaultdict[Parameter, float](float)
        for knob, rule in self._rewriting.angles.items():
            slopes = self._rewriting.knobs.slopes_at(knob, place)
            if slopes:
                unit = np.arange(len(values)) == knob
                stencil.add([values + node * unit for node in rule.nodes], rule, slopes)
            for parameter, slope in slopes.items():
                largest[parameter] += abs(slope) * rule.total
        moves, growth = [], 0.0
        for evolution, seen in self._rewriting.evolutions:
            growth += evolution.growth(values, seen)
            for move, slopes in evolution.moves(place, values, seen):
                moves.append((evolution, move, slopes))
                for parameter, slope in slopes.items():
                    largest[parameter] += abs(slope) * move.smoothness.speed
        stencil.allowed = {p: self._bias.allowed(size) for p, size in largest.items()}
        norm = float(np.exp(min(growth, 100)))
        # Exact values bear any weights.
        views = self._rewriting.views(values) if self._aim.is_lean else {}
        for evolution, move, slopes in moves:
            # Each move takes its share of a parameter's bias.
            share = min(stencil.allowed[parameter] / largest[parameter] for parameter in slopes)
            aim = self._aim if evolution.runs_exactly else self._aim._replace(fitted_qubits=0)
            error = share * move.smoothness.speed / norm
            rule = self._rule(move, error, aim)
            if all(equation in views for equation in move.equations):
                own = [views[equation] for equation in move.equations]
                rule = narrowed_rule(move, own, rule, Bias(error, self._bias.relative / norm))
            nodes = [move.knobs_at(node) for node in rule.nodes]
            stencil.add(nodes, rule._replace(error=rule.error * norm), slopes)
        return stencil

    def _rule(self, move: Move, error: float, aim: Aim) -> Rule:
        knobs, start, time = move.setting
        own = sorted({k for equation in move.equations for k in equation.all_knobs})
        key = (*move.equations, start, time, knobs[own].tobytes(), move.direction.tobytes(), error)
        if key not in self._rules:
            self._rules[key] = move.rule(error, aim)
        return self._rules[key]
