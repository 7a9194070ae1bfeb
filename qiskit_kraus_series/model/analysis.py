"""The report of :meth:`.LindbladSystem.analyze`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

from .relations import Relation

DEFAULT_TOLERANCE = 1e-8


@dataclass(frozen=True, repr=False)
class SystemAnalysis:
    """The structure of a system, and what ``method="auto"`` makes of it without noise.

    On a noisy device a run takes the route with the least expected error, which for a block of
    three or more qubits may be Trotter steps. Its result's metadata says which ran.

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
        if largest > 2 and self.method not in (None, "steps"):
            lines.append("on a device  Trotter steps instead, if they are expected to err less")
        for name, relation in self.relations.items():
            lines.append(f"{name if ' ' in name else f'({name})':<13}{relation}")
        return "\n".join(lines)
