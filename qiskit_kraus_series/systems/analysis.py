"""The report of :meth:`.LindbladSystem.analyze`."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..exceptions import KrausSeriesError
from .blocks import Block
from .relations import Relation, measure
from .routes import Route, routes

DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True, repr=False)
class SystemAnalysis:
    """The structure of a system, and what ``method="auto"`` makes of it.

    Attributes:
        method: The method picked. Blocks that differ give names joined by ``+``; ``None`` means
            that a block is past the size limits.
        reason: Why, in words.
        blocks: The qubits of each independent block.
        relations: Under the keys ``"i"`` to ``"iv"`` and ``"condition 3"``, a record with the
            ``statement``, whether it ``holds``, its relative ``miss``, and its ``constant``
            (ν, λ or α). Relations that fail for the whole may still hold block by block.
    """

    method: str | None
    reason: str
    blocks: tuple[tuple[int, ...], ...]
    relations: Mapping[str, Relation]

    def __repr__(self) -> str:
        largest = max(map(len, self.blocks), default=0)
        lines = [
            f"method       {self.method}: {self.reason}",
            f"blocks       {len(self.blocks)}, the largest on {largest} qubit(s)",
        ]
        for name, relation in self.relations.items():
            lines.append(f"{name if ' ' in name else f'({name})':<13}{relation}")
        return "\n".join(lines)


def describe(taken: Sequence[Route]) -> tuple[str, str]:
    """The method and the reason that stand for the routes of several blocks."""
    counts = Counter(taken or [Route.PAULI])
    method = "+".join(sorted({route.method for route in counts}))
    if len(counts) == 1:
        return method, next(iter(counts)).reason
    return method, "; ".join(f"{n} block(s): {route.reason}" for route, n in counts.items())


def analyze(blocks: Sequence[Block], hbar: float, time: float | None) -> SystemAnalysis:
    method: str | None
    try:
        method, reason = describe([routes(b, "auto", time, DEFAULT_TOLERANCE)[0] for b in blocks])
    except KrausSeriesError as error:
        method, reason = None, str(error)
    return SystemAnalysis(method, reason, tuple(b.qubits for b in blocks), measure(blocks, hbar))
