"""From Kraus operators to templates: in gates, or as matrices for our own simulator."""

from __future__ import annotations

from ...circuit.dense import DENSE_INSTRUCTIONS
from ...device.target.description import TargetDescription
from .gates import Lowering
from .whole import WholeLowering

_IN_GATES, _WHOLE = Lowering(), WholeLowering()


def lowering_for(target: TargetDescription) -> Lowering:
    """Return the lowering that suits the instructions which the target takes."""
    return _WHOLE if target.instructions.extra >= DENSE_INSTRUCTIONS else _IN_GATES
