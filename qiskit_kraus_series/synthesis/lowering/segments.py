"""Reading a partial permutation as independent subtractions on runs of bits."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Segment(NamedTuple):
    qubits: tuple[int, ...]
    amount: int


def find_segments(
    sources: np.ndarray, targets: np.ndarray, num_qubits: int
) -> list[Segment] | None:
    """The cheapest segments that take each source to its target, if any do.

    Only the listed states matter. So a term with few entries, or a shift of one mode among
    several, needs shorter adders or plain X gates.
    """
    best: dict[int, tuple[int, list[Segment]]] = {0: (0, [])}
    for stop in range(1, num_qubits + 1):
        options = []
        for start in (start for start in range(stop) if start in best):
            amounts = ((sources >> start) - (targets >> start)) % (1 << (stop - start))
            if (amounts == amounts[0]).all():
                cost, segments = best[start]
                segment = Segment(tuple(range(start, stop)), int(amounts[0]))
                options.append((cost + (stop - start - 1) ** 2, [*segments, segment]))
        if options:
            best[stop] = min(options)
    return [s for s in best[num_qubits][1] if s.amount] if num_qubits in best else None


def part_of(numbers: np.ndarray, segment: Segment) -> np.ndarray:
    """The value that the segment's bits hold in each number."""
    return (numbers >> segment.qubits[0]) % (1 << len(segment.qubits))


def apply_segments(segments: list[Segment], num_qubits: int) -> np.ndarray:
    """Where the segments take each basis state."""
    numbers = np.arange(1 << num_qubits)
    for segment in segments:
        before = part_of(numbers, segment)
        after = (before - segment.amount) % (1 << len(segment.qubits))
        numbers = numbers + ((after - before) << segment.qubits[0])
    return numbers
