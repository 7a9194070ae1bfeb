"""What a route is asked for, and what it offers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..circuit.sketch import Sketch
from ..exceptions import KrausSeriesError
from ..systems.analysis import DEFAULT_TOLERANCE
from ..systems.blocks import Block
from ..systems.varying.points import Points
from .factors import Expansion


@dataclass(frozen=True, eq=False, kw_only=True)
class Goal:
    """One block's share of a :class:`.KrausSeriesEvolution`, and of what will run its terms.

    Attributes:
        points: Where the channel is wanted; ``None`` asks only what fits at all times.
        spare: How many points at the end are not run, and only shape the templates.
        reusable: Whether templates should fit other times too.
        stinespring: Whether one circuit of weight 1 is wanted.
        measured: Whether the block's qubits are read in Z right after.
        weight: The most qubits in any Pauli string that is measured.
        precision: That of the run; 0 if it is exact, and then terms cannot be sampled.
        resets: Whether an ancilla can be reset and used again.
        dense: Whether a dense factor may stay one instruction.
        device: Whether a device will run the terms.
        signed: Whether negative weights can be used.
        last: Whether no other route is left, so that a long series is worth summing.
        threshold, allowance: Those of a :class:`Sketch`.
        memory: What the run's earlier stages have computed, by block.
    """

    points: Points | None = None
    spare: int = 0
    reusable: bool = False
    method: str = "auto"
    order: int | None = None
    steps: tuple[int, ...] | None = None
    tolerance: float = DEFAULT_TOLERANCE
    stinespring: bool = False
    max_ancillas: int | None = None
    paper: bool = False
    measured: bool = False
    weight: int = 2
    precision: float = 0.0
    resets: bool = True
    dense: bool = False
    device: bool = False
    signed: bool = True
    last: bool = True
    threshold: float = 0.0
    allowance: float = 0.0
    memory: dict[Any, Any] = field(default_factory=dict)

    @property
    def at(self) -> Points:
        assert self.points is not None
        return self.points

    @property
    def times(self) -> np.ndarray:
        return self.at.times

    @property
    def longest(self) -> float | None:
        return None if self.points is None else float(np.abs(self.times).max())

    def sketch(self, num_qubits: int, num_rows: int) -> Sketch:
        return Sketch(num_qubits, num_rows, self.threshold, self.allowance)

    def ancillas(self, num_qubits: int) -> tuple[int, ...]:
        """The wires that a term may use as ancillas."""
        count = num_qubits if self.max_ancillas is None else min(self.max_ancillas, num_qubits)
        return tuple(range(num_qubits, num_qubits + count))

    def require(self, count: int) -> None:
        if self.max_ancillas is not None and count > self.max_ancillas:
            raise KrausSeriesError(
                f"A term needs {count} ancilla(s), but max_ancillas={self.max_ancillas}. Raise it; "
                'with method="auto" and dilation="sz-nagy", one is always enough.'
            )


@dataclass(frozen=True)
class Route:
    """A way from a block to its terms.

    Attributes:
        method: The name that asks for it.
        reason: What it relies on, as results report it.
        limit: How large a block it takes, as refusals list it.
        fits: Whether it is right for the block, and within that limit.
        expand: The terms. It may raise ``SeriesTooLong`` to let the next route try.
        size: About the numbers that it holds for each point, which sets the size of a stage.
        why_not: A sentence for a refusal, if the limit is not one of size.
    """

    method: str
    reason: str
    limit: str
    fits: Callable[[Block, Goal], bool]
    expand: Callable[[Block, Goal], Expansion]
    size: Callable[[Block], float]
    why_not: Callable[[Block, Goal], str] | None = None
