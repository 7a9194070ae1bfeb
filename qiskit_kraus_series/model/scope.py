"""Which entries of a block's ρ matter, which decides whether it has a limit at long times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Scope:
    """What is known of a block's use; ``None`` rules nothing out.

    Attributes:
        levels: For each basis state, whether it is a level and not padding.
        occupied: The entries of ρ that may be nonzero at the start.
        read: The entries that are read at the end.
        why_not_steps: If unreachable levels were dropped, why Trotter steps did not fit before.
    """

    levels: np.ndarray | None = None
    occupied: np.ndarray | None = None
    read: np.ndarray | None = None
    why_not_steps: str = ""

    @classmethod
    def of_levels(cls, levels: np.ndarray, dim: int) -> Scope:
        return cls(np.isin(np.arange(dim), levels))

    def at(self, rows: np.ndarray, cols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each of the entries ρ[rows, cols] is occupied, and whether it is read."""
        real = np.ones(len(rows), dtype=bool)
        if self.levels is not None:
            real = self.levels[rows] & self.levels[cols]
        occupied = real if self.occupied is None else real & self.occupied[rows, cols]
        read = real if self.read is None else real & self.read[rows, cols]
        return occupied, read

    def on(self, levels: np.ndarray, dim: int) -> Scope:
        """For some of ``dim`` basis states, the last of which stands for all the others too."""
        place = np.full(dim, len(levels) - 1)
        place[levels] = np.arange(len(levels))

        def merged(mask: np.ndarray | None) -> np.ndarray | None:
            if mask is None:
                return None
            found = np.zeros((len(levels),) * mask.ndim, dtype=bool)
            found[tuple(place[index] for index in np.nonzero(mask))] = True
            return found

        return Scope(merged(self.levels), merged(self.occupied), merged(self.read))


UNKNOWN = Scope()
