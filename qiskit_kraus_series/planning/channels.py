"""What one stage asks of each block of a program's channels, and the expansions that it gets."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import limits
from ..circuit.lowering import kraus_operators
from ..device.target.description import TargetDescription
from ..exceptions import KrausSeriesError, TooManyTimes
from ..methods.choice import expand
from ..methods.dips import usable
from ..methods.evolution import share_out
from ..model.blocks import Block
from ..model.observables import Word
from ..model.varying.points import Points
from ..synthesis.dilation import expand_channel
from ..synthesis.factors import Expansion
from ..synthesis.request import ChannelReading, Options, Request
from .cache import Cache
from .magnification import magnification_in, magnifies
from .slots import Place, Slots
from .stages import Stages
from .surroundings import Surroundings

_LEAST_MAGNIFICATION = 1.02
"""Below this factor on the errors, expanding every block again is not worth the time."""
_FINEST_TOLERANCE = 1e-13
"""Below this, rounding would pass for terms of a series."""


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
    reading: ChannelReading
    target: TargetDescription
    reusable: bool
    room: float


class StageExpander:
    """``point_of[position]`` holds, for each binding, the number of that channel's point."""

    def __init__(
        self, stages: Stages, bindings: np.ndarray, words: Sequence[Word], cache: Cache
    ) -> None:
        self.program, self.bindings, self.target = stages.program, bindings, stages.target
        self.reading = stages.reading
        self.point_of: dict[int, np.ndarray] = {}
        self._words, self._cache, self._known = words, cache, dict(cache.expansions)
        self._wanted: dict[Place, _Wanted] = {}
        self._surroundings = Surroundings(self.program, words, self.reading, self.target.is_sampler)
        for position, points in self.program.points.items():
            table, point_of = np.unique(points.table[bindings], axis=0, return_inverse=True)
            self.point_of[position] = point_of.ravel()
            request = Request(
                target=self.target,
                points=Points(table),
                expected_points=Points(points.table[stages.bindings]),
                cache=stages.caches[position],
            )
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
        if weight_one is not None:
            source, name, request = self._wanted[weight_one]
            wanted = _Wanted(source, name, request.with_options(weight_one=True))
            return {weight_one: self._expand(weight_one, wanted)}
        found = {place: self._expand(place, wanted) for place, wanted in self._wanted.items()}
        if any(map(magnifies, found.values())):
            found |= self._sharpened(found)
        return found

    def _sharpened(self, expansions: dict[Place, Expansion]) -> dict[Place, Expansion]:
        """New expansions, whose errors meet the tolerances once signed weights magnify them."""
        slots = Slots.place(self.program, self.bindings, expansions, self.point_of)
        magnification = magnification_in(slots, slots.cones(self._words))
        largest, found = float(magnification.by_binding.max()), {}
        # No run takes weights past the limit, so there is no accuracy to gain.
        if not _LEAST_MAGNIFICATION < largest <= limits.EXACT_WEIGHT:
            return {}
        for place, (source, name, request) in list(self._wanted.items()):
            given, own = request.options.tolerance, magnification.of(place)
            is_split = len(self.program.points[place.position]) > len(self.bindings)
            if self.reading.slope_error and is_split:
                # A derivative needs the same steps in every stage, whatever their weights.
                own = 1.0
            request = request.with_options(
                tolerance=max(given / largest, min(given, _FINEST_TOLERANCE))
            ).with_reading(magnification=own)
            wanted = _Wanted(source, name, request)
            try:
                found[place] = self._expand(place, wanted)
            except TooManyTimes:
                raise
            except KrausSeriesError:
                # The first expansion stands, and the result reports its magnified error.
                continue
            self._wanted[place] = wanted
        return found

    def _expand(self, place: Place, wanted: _Wanted) -> Expansion:
        source, request = wanted.source, replace(wanted.request, room=self._room)
        key = _key(wanted.name, place.block, request)
        if key in self._known:
            return self._known[key]
        if isinstance(source, Block):
            expansion = expand(usable(source, request), request)
            # A function may give other values in the next run.
            if not (source.drive and source.drive.functions):
                self._cache.keep(key, expansion)
        else:
            expansion = expand_channel(source, request)
            self._cache.keep(key, expansion)
        self._known[key] = expansion
        return expansion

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
