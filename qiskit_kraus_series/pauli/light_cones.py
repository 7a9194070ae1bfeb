"""Backward light cones: which operations of a circuit each observable depends on.

The circuit is crossed from its end to its start. A set of observables is a bit mask, with bit n for
observable n, so that one pass serves them all. Every operation must preserve the trace, since only
then does it leave alone an observable on other wires.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence

from ..model.forms import bits_of


class LightCones:
    """The light cones of several observables, at one point of the pass backward through a circuit.

    Args:
        bases: For each observable, the Pauli letter that each of its wires is measured in.
    """

    def __init__(self, bases: Iterable[Mapping[int, str]]) -> None:
        # By wire: the observables that depend on it, and those that depend on more than its Z.
        self._reading: dict[int, int] = defaultdict(int)
        self._reading_coherence: dict[int, int] = defaultdict(int)
        for number, basis in enumerate(bases):
            for wire, letter in basis.items():
                self._reading[wire] |= 1 << number
                if letter != "Z":
                    self._reading_coherence[wire] |= 1 << number

    def cross(self, wires: Sequence[int], spreads: bool = True) -> int:
        """Go back over one operation, and return the mask of the observables that depend on it.

        An operation that only scales each Pauli string, as a Pauli channel does, widens no cone.
        For one like that, ``spreads`` is false.
        """
        mask = 0
        for wire in wires:
            mask |= self._reading[wire]
        if spreads:
            for wire in wires:
                self._reading[wire] = mask
                self._reading_coherence[wire] = mask
        return mask

    def cross_commuting(
        self, operations: Iterable[tuple[Sequence[int], Collection[int]]]
    ) -> list[int]:
        """Go back over commuting operations, and return for each the observables that depend on it.

        Each operation is given by its wires, and those among them on which it is diagonal. Any one
        could be the last, so none widens the cone for another.

        The operations must be like the factors of an Ising model: none turns a Z into an X, and
        one that changes the populations of some wires makes an observable depend on no other wire.
        """
        masks = []
        reached: list[tuple[int, int]] = []
        for wires, diagonal_wires in operations:
            moved_wires = [wire for wire in wires if wire not in diagonal_wires]
            mask = 0
            for wire in wires:
                if wire in moved_wires:
                    mask |= self._reading[wire]
                else:
                    mask |= self._reading_coherence[wire]
            masks.append(mask)
            reached += [(wire, mask) for wire in moved_wires or wires]
        for wire, mask in reached:
            self._reading[wire] |= mask
        return masks


def positions_in_cones(masks: Iterable[int], num_observables: int) -> list[tuple[int, ...]]:
    """For each observable, the positions of the masks that hold it, in rising order."""
    positions: list[list[int]] = [[] for _ in range(num_observables)]
    for position, mask in enumerate(masks):
        for number in bits_of(mask):
            positions[number].append(position)
    return [tuple(cone) for cone in positions]
