"""The classes that pickles from the time of format version 1 name, as today's classes.

``released_modules.py`` sends every module of that release here. Nothing else uses these names.
"""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

from . import plan, records


def _with_defaults(record: type) -> type:
    """A class whose objects become this record when they are read, with defaults for new fields."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = record
        self.__init__(**state)

    return type(record.__name__, (), {"__setstate__": set_state})


class _Plan:
    """An object that becomes today's plan when it is read."""

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = plan.KrausSeriesPlan
        self.__init__(state["_contents"], state["_make_jobs"])
        self.job_ids = state["job_ids"]


Contents = records.PlanRecord
Engine = SimpleNamespace
EstimatorTally = records.EstimatorTally
Expectations = records.Expectations
Forwarded = records.Forwarded
KrausSeriesPlan = _Plan
Order = records.PubRecord
Part = records.Stage
Receipt = _with_defaults(records.SubmittedPub)
SamplerTally = _with_defaults(records.SamplerTally)
Samples = records.Samples
