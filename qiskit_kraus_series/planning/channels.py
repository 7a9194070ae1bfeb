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
from ..systems.observables import Word
from ..systems.varying.points import Points
from ..target.description import TargetDescription
from .cache import Cache
from .slots import Place
from .stages import Stages
from .surroundings import Surroundings


class _Wanted(NamedTuple):
    """A block, or the Kraus operators of a noise instruction. ``name`` tells it from others."""

    source: Block | np.ndarray
    name: Hashable
    request: Request


class _Key(NamedTuple):
    """Everything that an expansion can depend on."""

    name: Hashable
    block: int
    points: bytes
    deciding_points: bytes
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
        self.reading = stages.reading
        self.point_of: dict[int, np.ndarray] = {}
        self._cache, self._known = cache, dict(cache.expansions)
        self._wanted: dict[Place, _Wanted] = {}
        self._surroundings = Surroundings(self.program, words, self.reading, self.target.is_sampler)
        for position, points in self.program.points.items():
            table, point_of = np.unique(points.table[bindings], axis=0, return_inverse=True)
            self.point_of[position] = point_of.ravel()
            memory = stages.memory[position]
            request = Request(target=self.target, points=Points(table), memory=memory)
            if self.reading.slope_error:
                request = replace(request, all_points=Points(np.unique(points.table, axis=0)))
            self._read(position, request)
        self._room = self._idle_qubits() / max(len(self._wanted), 1)

    def has_free_dilation(self, place: Place) -> bool:
        """Whether the user has left the dilation to us."""
        options = self._wanted[place].request.options
        return options.dilation == "auto" and not options.paper

    def expand(self, weight_one: Place | None = None) -> dict[Place, Expansion]:
        """The expansion of every block, or only of the one that is to have weight 1."""
        found = {}
        for place in self._wanted if weight_one is None else [weight_one]:
            source, name, request = self._wanted[place]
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
            request = replace(request, reading=self._surroundings.reading_of(position, wires))
            self._wanted[Place(position, 0)] = _Wanted(
                operators, (operators.shape, operators.tobytes()), request
            )
            return
        blocks, options = share_out(operation.synthesis, operation.system)
        request = replace(request, options=options, reusable=operation.is_parameterized())
        for number, block in enumerate(blocks):
            reading = self._surroundings.reading_of(
                position, [wires[qubit] for qubit in block.qubits]
            )
            self._wanted[Place(position, number)] = _Wanted(
                block, operation.system, replace(request, reading=reading)
            )

    def _idle_qubits(self) -> float:
        device = self.target.device
        return math.inf if device is None else device.num_usable - len(self.program.active_wires)


def _key(name: Hashable, block: int, request: Request) -> _Key:
    return _Key(
        name,
        block,
        request.at.table.tobytes(),
        request.deciding.at.table.tobytes(),
        request.options,
        request.reading,
        request.target,
        request.reusable,
        request.room,
    )
