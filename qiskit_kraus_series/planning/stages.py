"""Expanding a program's channels into terms, for a few parameter bindings at a time.

A binding is one row of a PUB's parameter values, and a stage is as many bindings as fit in memory
together. :class:`Stages` says once what each block is asked for, chooses its route, and sizes the
stages by that route's tables. A :class:`StageExpander` gives the expansions of one stage.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .. import limits
from ..circuit.lowering import kraus_operators
from ..device.target.description import TargetDescription
from ..methods.choice import Choice, best_route, choose, expand, with_usable_rates
from ..methods.evolution import share_out
from ..methods.refusals import Refusal, attempt, granted
from ..model.blocks import Block
from ..model.observables import Word
from ..model.varying.points import Points
from ..synthesis.dilation import expand_channel
from ..synthesis.factors import Expansion
from ..synthesis.request import ChannelReading, Request
from .cache import Cache
from .magnification import magnification_in, magnifies
from .program import Program
from .slots import Place, Slots
from .surroundings import Surroundings

_NUMBERS = 2**25
"""About how many numbers the routes may hold for one stage: 256 MB of floats. More would raise the
peak memory, and fewer would repeat a stage's fixed work more often."""
_SHOTS = 2**22
"""About how many shots a stage may take on a simulator, which holds them all in memory."""
_LEAST_MAGNIFICATION = 1.02
"""Signed weights that magnify errors by less than this factor change them by no more than 2%, which
is not worth expanding every block again."""
_FINEST_TOLERANCE = 1e-13
"""The least tolerance that planning sets. Below it, rounding would pass for terms of a series."""


class BlockRequest(NamedTuple):
    """A block of an evolution, or a noise instruction, with what its expansion must meet.

    Attributes:
        source: The block, or the Kraus operators of the noise instruction.
        name: What identifies the source's system or operators from one run to the next.
        request: What the route is asked for.
        choice: The route, if it is already chosen.
    """

    source: Block | np.ndarray
    name: Hashable
    request: Request
    choice: Choice | None = None


class Stages:
    """The bindings that are left to plan, ordered so that equal points share a stage.

    Args:
        program: The circuit with its parameter values.
        bindings: The numbers of the bindings to plan.
        words: The Pauli strings and projectors that are measured at all of these bindings.
        reading: What the whole run asks of its channels.
        target: The primitive that will run the circuits.
        choices: The routes that a study has already chosen for some of the blocks.
    """

    def __init__(
        self,
        program: Program,
        bindings: np.ndarray,
        words: Sequence[Word],
        *,
        reading: ChannelReading,
        target: TargetDescription,
        choices: Mapping[Block, Choice],
    ) -> None:
        self.program, self.words, self.reading, self.target = program, words, reading, target
        self.requests = self._block_requests(bindings)
        numbers = 1.0
        for place, wanted in self.requests.items():
            if not isinstance(block := wanted.source, Block):
                continue
            choice = choices.get(block)
            # One point takes the same room in any stage, and its expansion may be in the cache.
            if len(wanted.request.at) > 1:
                choice = _route_for_sizing(block, wanted.request, choice)
                numbers += choice.estimate.numbers
            self.requests[place] = wanted._replace(choice=choice)
        count = _NUMBERS / numbers
        if target.is_sampler and target.is_local:
            count = min(count, _SHOTS * reading.precision**2)
        self._count = max(int(count), 1)
        columns = [column for points in program.points.values() for column in points.table.T]
        if columns:
            bindings = bindings[np.lexsort([column[bindings] for column in reversed(columns)])]
        self._left = bindings

    @property
    def are_left(self) -> bool:
        """Whether any binding is still to be planned."""
        return len(self._left) > 0

    def next_bindings(self) -> np.ndarray:
        """Return the numbers of the next stage's bindings, in rising order."""
        return np.sort(self._left[: self._count])

    def advance(self) -> None:
        """Mark the next stage as planned."""
        self._left = self._left[self._count :]

    def shrink(self) -> None:
        """Take a quarter as many bindings in each stage from now on."""
        self._count = max(min(self._count, len(self._left)) // 4, 1)

    def _block_requests(self, bindings: np.ndarray) -> dict[Place, BlockRequest]:
        """Return what each block is asked for, at the points of all the bindings."""
        program, found = self.program, {}
        surroundings = Surroundings(program, self.words, self.reading, self.target.is_sampler)
        for position, points in program.points.items():
            own = Points(np.unique(points.table[bindings], axis=0))
            # Each position has its own cache: a system may appear twice, with other settings.
            request = Request(target=self.target, points=own, expected_points=own)
            if self.reading.slope_error:
                request = replace(request, all_points=Points(np.unique(points.table, axis=0)))
            statement = program.statements[position]
            operation, wires = statement.operation, statement.wires
            if not statement.is_evolution:
                operators = kraus_operators(operation)
                request = replace(request, reading=surroundings.reading_of(position, wires))
                name = operators.shape, operators.tobytes()
                found[Place(position, 0)] = BlockRequest(operators, name, request)
                continue
            blocks, options = share_out(operation.synthesis, operation.system)
            request = replace(request, options=options, reusable=operation.is_parameterized())
            for number, block in enumerate(blocks):
                reading = surroundings.reading_of(position, [wires[q] for q in block.qubits], block)
                found[Place(position, number)] = BlockRequest(
                    block, operation.system, replace(request, reading=reading)
                )
        device = self.target.device
        idle = math.inf if device is None else device.num_usable - len(program.active_wires)
        return {
            place: wanted._replace(request=replace(wanted.request, room=idle / len(found)))
            for place, wanted in found.items()
        }


def _route_for_sizing(block: Block, request: Request, earlier: Choice | None) -> Choice:
    """Return the block's route, or that of the block without the dips that leave it none."""
    choice = best_route(block, request, earlier)
    if isinstance(choice, Refusal) and block.may_dip:
        return choose(block.without_dips, request)
    return granted(choice)


class StageExpander:
    """Expands the blocks of a program at the bindings of one stage.

    ``point_of[position][binding]`` is the number of the point at which the channel at that position
    of the program is wanted.
    """

    def __init__(self, stages: Stages, bindings: np.ndarray, cache: Cache) -> None:
        self.program, self.words = stages.program, stages.words
        self.reading, self.target = stages.reading, stages.target
        self.point_of: dict[int, np.ndarray] = {}
        self._bindings, self._cache, self._known = bindings, cache, dict(cache.expansions)
        own_points = {}
        for position, points in self.program.points.items():
            table, point_of = np.unique(points.table[bindings], axis=0, return_inverse=True)
            own_points[position], self.point_of[position] = Points(table), point_of.ravel()
        self._requests = dict(stages.requests)
        for place, wanted in stages.requests.items():
            if len(points := own_points[place.position]) < len(wanted.request.at):
                request = replace(wanted.request, points=points)
                self._requests[place] = wanted._replace(request=request)

    def expansions(self) -> dict[Place, Expansion]:
        """Return the expansion of every block, or raise the first refusal."""
        found = {place: granted(self._expand(place, own)) for place, own in self._requests.items()}
        if any(map(magnifies, found.values())):
            found |= self._at_finer_tolerance(found)
        return found

    def with_weight_one(self, place: Place) -> Expansion | None:
        """Return a block's Stinespring dilation, if it has one and the user leaves that to us."""
        wanted = self._requests[place]
        if wanted.request.options.dilation != "auto" or wanted.request.options.paper:
            return None
        request = wanted.request.with_options(weight_one=True)
        expansion = self._expand(place, wanted._replace(request=request))
        return None if isinstance(expansion, Refusal) else expansion

    def slots(self, expansions: dict[Place, Expansion]) -> Slots:
        """Return the slots that these expansions fill in the program."""
        return Slots.place(self.program, self._bindings, expansions, self.point_of)

    def _at_finer_tolerance(self, expansions: dict[Place, Expansion]) -> dict[Place, Expansion]:
        """Return expansions whose errors meet the tolerances once signed weights magnify them."""
        slots = self.slots(expansions)
        magnification = magnification_in(slots, slots.cones(self.words))
        largest, found = float(magnification.by_binding.max()), {}
        # No run takes weights past the limit, so there is no accuracy to gain.
        if not _LEAST_MAGNIFICATION < largest <= limits.EXACT_WEIGHT:
            return {}
        for place, wanted in self._requests.items():
            given, own = wanted.request.options.tolerance, magnification.of(place)
            is_split = len(self.program.points[place.position]) > len(self._bindings)
            if self.reading.slope_error and is_split:
                # A derivative needs the same steps in every stage, whatever their weights.
                own = 1.0
            tolerance = max(given / largest, min(given, _FINEST_TOLERANCE))
            request = wanted.request.with_options(tolerance=tolerance)
            finer = wanted._replace(request=request.with_reading(magnification=own))
            # If it is refused, the first expansion stands and its magnified error is reported.
            if not isinstance(expansion := self._expand(place, finer), Refusal):
                found[place], self._requests[place] = expansion, finer
        return found

    def _expand(self, place: Place, wanted: BlockRequest) -> Expansion | Refusal:
        source, name, request, choice = wanted
        key = name, place.block, request.key
        if key in self._known:
            return self._known[key]
        if isinstance(source, Block):
            expansion = expand(with_usable_rates(source, request), request, choice)
        else:
            expansion = attempt(expand_channel, source, request)
        if isinstance(expansion, Refusal):
            return expansion
        self._known[key] = expansion
        # A coefficient that is a Python function may give other values in the next run.
        if not (isinstance(source, Block) and source.drive and source.drive.functions):
            self._cache.keep(key, expansion)
        return expansion
