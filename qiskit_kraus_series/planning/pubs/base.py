"""The interface between the planner and the kinds of PUB.

A *stage* is a set of a PUB's bindings that are planned together, because they are paired with the
same observables and their circuits fit in RAM at once.
"""

from __future__ import annotations

from typing import Any, NamedTuple, Protocol

import numpy as np

from ...device.forecast.bias import Bias
from ...device.target.description import TargetDescription
from ...model.observables import Word
from ...results.records import PubRecord
from ...synthesis.request import ChannelReading
from ..cache import Cache
from ..packing.draft import Draft
from ..program import Program
from ..slots import Slots


class Context(NamedTuple):
    """What all PUBs of one plan share while it is written.

    Attributes:
        mitigate: The user's choice of error mitigation.
        target: What the wrapped primitive can run.
        cache: The expansions and circuits of earlier runs.
        draft: The plan so far.
        rng: The source of all random choices.
        ruined: The bias of each PUB that would be mostly noise, with advice on what would help.
    """

    mitigate: bool | str
    target: TargetDescription
    cache: Cache
    draft: Draft
    rng: np.random.Generator
    ruined: list[tuple[Bias, str]]


class PlannedStage(NamedTuple):
    """The outcome of planning one stage.

    Attributes:
        part: The stage's part of the record from which its PUB's result is reconstructed.
        metadata: The stage's part of the result's metadata.
        bias: The error that a device's noise is forecast to cause.
    """

    part: Any
    metadata: dict[str, Any]
    bias: Bias = Bias()


class PubInput(Protocol):
    """A user's PUB after validation. A *binding* numbers one set of its parameter values."""

    @property
    def program(self) -> Program: ...

    @property
    def reading(self) -> ChannelReading: ...

    def groups(self, context: Context) -> list[np.ndarray]:
        """Return the sets of bindings that can share a stage; none if the PUB is forwarded."""

    def words(self, bindings: np.ndarray) -> list[Word]:
        """Return the operator strings that are measured at these bindings."""

    def request_runs(self, bindings: np.ndarray, slots: Slots, context: Context) -> PlannedStage:
        """Add the rows of one stage to the draft."""

    def record(self, stages: list[PlannedStage], first_row: int, context: Context) -> PubRecord:
        """Return the recipe for the PUB's result. Its rows in the draft start at ``first_row``."""
