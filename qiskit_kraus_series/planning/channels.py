"""What one stage asks of each block of a program's channels, and the expansions that it gets."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..circuit.lowering import kraus_operators
from ..synthesis.channels import expand_channel
from ..synthesis.choice import expand
from ..synthesis.dips import usable
from ..synthesis.evolution import share_out
from ..synthesis.factors import Expansion
from ..synthesis.request import Options, Reading, Request
from ..systems.blocks import Block
from ..systems.observables import Word, basis_of
from ..systems.varying.points import Points
from ..target.description import TargetDescription
from .cache import Cache
from .program import Program
from .slots import CLASSICAL, Place
from .stages import Stages

_SPREAD = 6
"""The qubits that a string is taken to cover once gates have spread it."""


class _Wanted(NamedTuple):
    """A block, or the Kraus operators of a noise instruction. ``name`` tells it from others."""

    source: Block | np.ndarray
    name: Hashable
    request: Request
    has_free_dilation: bool


class _Key(NamedTuple):
    """Everything that an expansion can depend on."""

    name: Hashable
    block: int
    points: bytes
    options: Options
    reading: Reading
    target: TargetDescription
    reusable: bool
    room: float


class Channels:
    """``point_of[position]`` holds, for each binding, the number of that channel's point."""

    def __init__(
        self, stages: Stages, bindings: np.ndarray, words: Sequence[Word], cache: Cache
    ) -> None:
        self.program, self.bindings, self.target = stages.program, bindings, stages.target
        self.reading = replace(stages.reading, string_weight=_string_weight(self.program, words))
        self.point_of: dict[int, np.ndarray] = {}
        self._cache, self._known = cache, dict(cache.expansions)
        self._wanted: dict[Place, _Wanted] = {}
        self._last_before_z = _last_before_z(self.program, words) if self.target.is_sampler else {}
        for position, points in self.program.points.items():
            table, point_of = np.unique(points.table[bindings], axis=0, return_inverse=True)
            self.point_of[position] = point_of.ravel()
            memory = stages.memory[position]
            self._read(position, Request(target=self.target, points=Points(table), memory=memory))
        self._room = self._idle_qubits() / max(len(self._wanted), 1)

    def has_free_dilation(self, place: Place) -> bool:
        """Whether the user has left the dilation to us."""
        return self._wanted[place].has_free_dilation

    def expand(self, weight_one: Place | None = None) -> dict[Place, Expansion]:
        """The expansion of every block, or only of the one that is to have weight 1."""
        found = {}
        for place in self._wanted if weight_one is None else [weight_one]:
            source, name, request, _ = self._wanted[place]
            request = replace(request, room=self._room)
            if place == weight_one:
                request = request.with_options(weight_one=True)
            key = _key(name, place.block, request)
            if key in self._known:
                expansion = self._known[key]
            elif isinstance(source, Block):
                expansion = expand(usable(source, request), request)
                # A function may give other values in the next run.
                if not (source.drive and source.drive.functions):
                    self._cache.keep(key, expansion)
            else:
                expansion = expand_channel(source, request)
                self._cache.keep(key, expansion)
            found[place] = self._known[key] = expansion
        return found

    def _read(self, position: int, request: Request) -> None:
        statement = self.program.statements[position]
        operation, wires = statement.operation, statement.wires
        if not statement.is_evolution:
            operators = kraus_operators(operation)
            request = replace(request, reading=self._reading_of(position, wires))
            self._wanted[Place(position, 0)] = _Wanted(
                operators, (operators.shape, operators.tobytes()), request, True
            )
            return
        synthesis = operation.synthesis
        blocks, options = share_out(synthesis, operation.system)
        request = replace(request, options=options, reusable=operation.is_parameterized())
        is_free = synthesis is None or (synthesis.dilation == "auto" and not options.paper)
        for number, block in enumerate(blocks):
            reading = self._reading_of(position, [wires[qubit] for qubit in block.qubits])
            self._wanted[Place(position, number)] = _Wanted(
                block, operation.system, replace(request, reading=reading), is_free
            )

    def _reading_of(self, position: int, wires: Sequence[int]) -> Reading:
        in_z = all(self._last_before_z.get(wire) == position for wire in wires)
        return replace(self.reading, in_z=in_z)

    def _idle_qubits(self) -> float:
        device = self.target.device
        return math.inf if device is None else device.num_qubits - len(self.program.active_wires)


def _key(name: Hashable, block: int, request: Request) -> _Key:
    return _Key(
        name,
        block,
        request.at.table.tobytes(),
        request.options,
        request.reading,
        request.target,
        request.reusable,
        request.room,
    )


def _last_before_z(program: Program, words: Sequence[Word]) -> dict[int, int]:
    """For each wire that we measure in Z or not at all, the last statement on it."""
    bases = [basis_of(word) for word in words]
    if not any(wire != CLASSICAL for basis in bases for wire in basis):
        return {}
    turned = {wire for basis in bases for wire, letter in basis.items() if letter != "Z"}
    return {
        wire: position
        for position, statement in enumerate(program.statements)
        for wire in statement.wires
        if not statement.is_marker and wire not in turned
    }


def _string_weight(program: Program, words: Sequence[Word]) -> int:
    """The most qubits of a string that is measured, as it stands right after the channels."""
    weight = max(map(len, words), default=1)
    if any(wire == CLASSICAL for word in words for wire, _ in word):
        # Samples are judged by pairs of their bits.
        weight = 2
    for statement in program.statements[min(program.channels, default=len(program.statements)) :]:
        if len(statement.wires) > 1 and not (statement.is_evolution or statement.is_marker):
            return max(weight, min(program.num_wires, _SPREAD))
    return max(weight, 1)
