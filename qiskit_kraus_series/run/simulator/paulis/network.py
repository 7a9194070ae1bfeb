"""A circuit as a short list of Pauli transfer matrices, on wires that all start in |0⟩."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ....model.observables import letter_matrix
from ....pauli.fusion import fuse, fused_matrix
from ....pauli.light_cones import LightCones
from ....pauli.transfer import PAULI_MATRICES, from_kraus
from ..actions import Action, wires_of

COMPONENTS = {
    letter: np.einsum("pab,ba->p", PAULI_MATRICES, letter_matrix(letter)).real / 2
    for letter in "XYZ01"
}
"""The coefficients of I, X, Y and Z in each one-qubit factor that an observable may have."""
_IDENTITY = np.eye(2)[None]
_MATRIX_WORK = 1e4
"""The work of making one small transfer matrix, which is nearly all Python's overhead."""

_Members = tuple[tuple[int, tuple[int, ...]], ...]
"""The actions that are fused into a transfer: each one's number, and its positions in it."""


class Transfer(NamedTuple):
    """A Pauli transfer matrix on some wires. Transfers of one ``kind`` have equal matrices."""

    wires: tuple[int, ...]
    matrix: np.ndarray
    kind: int


def in_light_cone(actions: Sequence[Action], observed: Iterable[int]) -> list[Action]:
    """Return the actions that an observable on these wires depends on, in their order."""
    cone = LightCones([dict.fromkeys(observed, "X")])
    return [action for action in reversed(actions) if cone.cross(action.wires)][::-1]


class FusedCircuit:
    """Actions that are fused once, and give their transfers at any values of the parameters.

    Every observed wire gets a transfer, even if no action touches it.
    """

    def __init__(self, actions: Sequence[Action], observed: Iterable[int]) -> None:
        idle = sorted(set(observed) - wires_of(actions))
        actions = [*actions, *(Action(None, (wire,), _IDENTITY) for wire in idle)]
        # Trotter steps repeat a few channels many times, so only distinct ones are kept.
        identities = [(id(action.operation), id(action.kraus)) for action in actions]
        distinct = dict(zip(identities, actions))
        number_of = {identity: number for number, identity in enumerate(distinct)}
        self._actions = list(distinct.values())
        self._products: dict[tuple[int, _Members], int] = {}
        # The distinct transfers, as wires and the number of a product, and the order of all.
        self._transfers: dict[tuple[tuple[int, ...], int], int] = {}
        self._order = []
        for wires, members in fuse(action.wires for action in actions):
            own = tuple([(number_of[identities[n]], positions) for n, positions in members])
            transfer = wires, self._products.setdefault((len(wires), own), len(self._products))
            self._order.append(self._transfers.setdefault(transfer, len(self._transfers)))

    @property
    def parameters(self) -> set[Any]:
        """The parameters on which any transfer depends."""
        return {parameter for action in self._actions for parameter in action.parameters}

    @property
    def work(self) -> float:
        """The work of one call to :meth:`transfers`."""
        return _MATRIX_WORK * (len(self._actions) + sum(len(own) for _, own in self._products))

    def transfers(self, values: Mapping[Any, float]) -> list[Transfer]:
        """Return the transfers in the order of time. Equal matrices are made only once."""
        matrices: list[np.ndarray] = []
        number_of: dict[tuple[int, bytes], int] = {}
        numbers = []
        for action in self._actions:
            kraus = action.operators(values).astype(complex, copy=False)
            numbers.append(number_of.setdefault((len(kraus), kraus.tobytes()), len(matrices)))
            if numbers[-1] == len(matrices):
                matrices.append(from_kraus(kraus))

        @cache
        def matrix_and_kind(size: int, members: _Members) -> tuple[np.ndarray, int]:
            matrices.append(fused_matrix(size, ((matrices[n], at) for n, at in members)))
            return matrices[-1], len(matrices)

        products = [
            matrix_and_kind(size, tuple([(numbers[n], positions) for n, positions in members]))
            for size, members in self._products
        ]
        transfers = [Transfer(wires, *products[product]) for wires, product in self._transfers]
        return [transfers[number] for number in self._order]
