"""What cannot be asked of an evolution whose maps do not compose."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...exceptions import InputError
from ..varying.spans import warn_caller
from .baths import Memory

NO_REGRESSION = (
    "such maps do not compose, so the regression theorem fails for them. Describe the bath by "
    "jump operators, or make its modes part of the system."
)


def check_times(memories: Sequence[Memory], times: Any) -> None:
    """Refuse the durations for which there is no map."""
    if not memories or not np.size(times):
        return
    if np.min(times) < 0:
        raise InputError(
            f"time is negative ({np.min(times):g}), but the system {memories[0].cause} and cannot "
            "run backward. Use a time of 0 or more."
        )
    if memories[0].maps is not None:
        memories[0].maps.numbers(times)
    elif np.max(times) == np.inf:
        raise InputError(
            "time is infinite, but the system has baths, whose hierarchy is fitted to a finite "
            "time. Use a long finite time."
        )


def check_start(memories: Sequence[Memory], start: float | None) -> None:
    """``None`` stands for a parameter."""
    if start != 0 and any(memory.maps is not None for memory in memories):
        raise InputError(
            "start must be 0 for a system made by from_channels: its maps all begin at one start, "
            "and do not compose. Count its times from there."
        )


def check_markovian(memories: Sequence[Memory], name: str, reason: str) -> None:
    """Refuse the function of this name, which relies on a Lindblad equation."""
    if memories:
        raise InputError(f"{name} cannot take a system that {memories[0].cause}: {reason}")


def warn_of_fresh_baths(evolutions: Iterable[tuple[Sequence[Memory], Sequence[int]]]) -> None:
    """Warn if the same bath or maps act twice on a wire. Each evolution comes with its wires."""
    earlier: dict[int, set[object]] = defaultdict(set)
    for memories, wires in evolutions:
        sources = {source for memory in memories for source in memory.sources}
        if any(not sources.isdisjoint(earlier[wire]) for wire in wires):
            warn_caller(
                f"A system that {memories[0].cause} evolves a second time in this circuit. That "
                "starts its bath afresh, with no memory of the first evolution, so the two do not "
                "add up to one longer one. Use one evolution, with any pulses as a drive."
            )
            return
        for wire in wires:
            earlier[wire] |= sources
