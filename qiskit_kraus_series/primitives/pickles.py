"""Opening the plans and primitives that the first release pickled, under its private names."""

from __future__ import annotations

import sys
from types import ModuleType, SimpleNamespace
from typing import Any

from ..results import records
from ..results.plan import KrausSeriesPlan


def _record(cls: type) -> type:
    """A class whose objects become this record when they are read, with defaults for new fields."""

    def set_state(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = cls
        self.__init__(**state)

    return type(cls.__name__, (), {"__setstate__": set_state})


class _Plan:
    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        self.__class__ = KrausSeriesPlan
        self.__init__(state["_contents"], state["_make_jobs"])
        self.job_ids = state["job_ids"]


_MODULES: dict[str, dict[str, type]] = {
    "engine": {"Engine": SimpleNamespace},
    "from_estimator": {"EstimatorTally": records.EstimatorTally},
    "plan": {"KrausSeriesPlan": _Plan},
    "recipes": {
        "Contents": records.PlanRecord,
        "Expectations": records.Expectations,
        "Forwarded": records.Forwarded,
        "Order": records.PubRecord,
        "Part": records.Stage,
        "Samples": records.Samples,
    },
    "results": {"Receipt": _record(records.SubmittedPub)},
    "to_sampler": {"SamplerTally": _record(records.SamplerTally)},
}


def register() -> None:
    for name, members in _MODULES.items():
        module = ModuleType(f"{__package__}.{name}")
        vars(module).update(members)
        sys.modules[module.__name__] = module
