"""What the planner asks of a PUB, and what it gives it to work with."""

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
    """The user's option, the target and scratch memory; and the draft with its random numbers.

    ``ruined`` collects the bias of each PUB that would be mostly noise, with what would help.
    """

    mitigate: bool | str
    target: TargetDescription
    cache: Cache
    draft: Draft
    rng: np.random.Generator
    ruined: list[tuple[Bias, str]]


class PlannedStage(NamedTuple):
    """A stage's ``part`` of its PUB's record, and of its metadata, and its ``bias`` on a device."""

    part: Any
    metadata: dict[str, Any]
    bias: Bias = Bias()


class PubInput(Protocol):
    """A checked PUB. A *binding* is the number of one set of its parameter values."""

    @property
    def program(self) -> Program: ...

    @property
    def reading(self) -> ChannelReading: ...

    def groups(self, context: Context) -> list[np.ndarray]:
        """The bindings that can share stages; none if the PUB is forwarded as it is."""

    def words(self, bindings: np.ndarray) -> list[Word]:
        """What is measured at these bindings."""

    def request_runs(self, bindings: np.ndarray, slots: Slots, context: Context) -> PlannedStage:
        """Add the rows of one stage to the draft."""

    def record(self, stages: list[PlannedStage], first_row: int, context: Context) -> PubRecord:
        """How the result is made from the draft's rows since ``first_row``."""
