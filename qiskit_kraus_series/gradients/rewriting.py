"""A user's circuit with knobs for its parameters, and which words can see each knob."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qiskit import QuantumCircuit

from ..circuit.flattening import Statement
from ..circuit.light_cones import LightCones
from ..device.target.description import Instructions
from ..model.observables import Word
from ..planning.program import Program
from .equations import Equation
from .evolutions import Evolution, rewritten
from .gates import Gates, parameters_of, without_phase
from .knobs.table import Knobs
from .rules import Rule
from .spreading import View, mix


class Rewriting:
    """The ``angles`` that a word depends on, by knob, and each of the ``evolutions``.

    An evolution comes with ``seen[cone, block]``, for the light cones of the words.
    """

    def __init__(self, program: Program, words: Iterable[Word], allowed: Instructions) -> None:
        self.knobs, self._like = Knobs(program), program.circuit
        gates = Gates(self.knobs, allowed)
        self._parts: list[Statement | Evolution] = []
        for statement in gates.statements(program.circuit):
            if statement.is_evolution:
                self._parts += rewritten(statement, self.knobs)
            else:
                self._parts += gates.rewritten(statement)
        self.angles: dict[int, Rule] = {}
        self.evolutions: list[tuple[Evolution, np.ndarray]] = []
        supports = list({frozenset(wire for wire, _ in word) for word in words})
        if program.is_truncated:
            # A trace that is not kept reaches every word.
            supports = [frozenset(range(program.circuit.num_qubits))]
        self._supports = supports
        self._follow_cones(gates.rules)

    def circuit(self, tolerance: float) -> QuantumCircuit:
        statements = [p.within(tolerance) if isinstance(p, Evolution) else p for p in self._parts]
        return without_phase(statements, self._like)

    def views(self, values: np.ndarray) -> dict[Equation, View]:
        """What the words see of each large block of local terms, at these values of the knobs."""
        views: dict[Equation, View] = {}
        if not (self._supports and any(evolution.lattices for evolution, _ in self.evolutions)):
            return views
        # By (wire, support). The last row is that of the wire CLASSICAL, which is -1.
        reach = np.zeros((self._like.num_qubits + 1, len(self._supports)))
        for number, support in enumerate(self._supports):
            reach[list(support), number] = 1
        for part in reversed(self._parts):
            if isinstance(part, Evolution):
                views |= part.take_back(reach, values)
            elif not part.is_marker:
                mix(reach, list(part.cone_wires))
        return views

    def _follow_cones(self, rules: dict[int, Rule]) -> None:
        supports = self._supports
        # A support stands for words of any letters, and an X depends on all that a Z does.
        cones = LightCones(dict.fromkeys(support, "X") for support in supports)
        for part in reversed(self._parts):
            if isinstance(part, Evolution):
                wires = part.statement.wires
                blocks = ([wires[q] for q in own.block.qubits] for own in part.equations)
                masks = [cones.cross(block) for block in blocks]
                seen = [[mask >> number & 1 for mask in masks] for number in range(len(supports))]
                shape = len(supports), len(masks)
                self.evolutions.append((part, np.array(seen, dtype=bool).reshape(shape)))
            elif not part.is_marker and cones.cross(part.cone_wires):
                for parameter in parameters_of(part.operation) & self.knobs.numbers.keys():
                    knob = self.knobs.numbers[parameter]
                    self.angles[knob] = rules[knob]
        self.angles = dict(sorted(self.angles.items()))
