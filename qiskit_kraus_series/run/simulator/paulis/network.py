"""A circuit as few transfer matrices.

A Pauli string on some wires has a number with one digit in base 4 for each: 0 to 3 for I, X, Y and
Z, with the first wire lowest. A state is its strings' expectation values.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import ParameterExpression
from scipy.linalg import block_diag

from ....model.observables import PAULIS, letter_matrix
from ..actions import Action, OpenChoice

_MATRICES = np.array([np.eye(2), *PAULIS.values()])
COMPONENTS = {
    letter: np.einsum("pab,ba->p", _MATRICES, letter_matrix(letter)).real / 2 for letter in "XYZ01"
}
"""Each letter of a word as a sum of I, X, Y and Z."""
_ZERO_STATE = np.array([1.0, 0.0, 0.0, 1.0])
_ROUNDING = 1e-15
_ACTION_WORK = 1e4

_Recipe = tuple[tuple[int, tuple[int, ...]], ...]
"""The actions in a transfer: each one's number, and its positions among the transfer's wires."""


class Transfer(NamedTuple):
    """``matrix[string after, string before]``. Transfers of one ``kind`` have equal matrices."""

    wires: tuple[int, ...]
    matrix: np.ndarray
    kind: int


class Network(NamedTuple):
    """The transfers in order, and the state in which each wire meets its first."""

    transfers: list[Transfer]
    starts: dict[int, np.ndarray]


def in_light_cone(actions: Sequence[Action], observed: Iterable[int]) -> list[Action]:
    needed = set(observed)
    kept = []
    for action in reversed(actions):
        if not needed.isdisjoint(action.wires):
            needed.update(action.wires)
            kept.append(action)
    return kept[::-1]


class Outline:
    """What the networks of some actions share at all parameter values.

    Each action joins the transfer before it, if that one has all its wires. Every observed wire
    gets a transfer.
    """

    def __init__(self, actions: Sequence[Action], observed: Iterable[int]) -> None:
        # Steps repeat a few channels many times. Recipes count these distinct actions.
        self._distinct = [Action(None, (), np.eye(2)[None])]
        number_of: dict[tuple[int, int], int] = {}
        # By wire, the actions before its first transfer.
        self._preparations: dict[int, list[int]] = {wire: [] for wire in observed}
        # By transfer, its wires and its recipe so far.
        drafts: list[tuple[tuple[int, ...], list[tuple[int, tuple[int, ...]]]]] = []
        latest: dict[int, int] = {}
        for action in actions:
            identity = id(action.operation), id(action.kraus)
            if identity not in number_of:
                number_of[identity] = len(self._distinct)
                self._distinct.append(action)
            number, wires = number_of[identity], action.wires
            host = latest.get(wires[0])
            if host is None and len(wires) == 1:
                self._preparations.setdefault(wires[0], []).append(number)
            elif host is not None and all(latest.get(wire) == host for wire in wires[1:]):
                host_wires, recipe = drafts[host]
                recipe.append((number, tuple(map(host_wires.index, wires))))
            else:
                for wire in wires:
                    latest[wire] = len(drafts)
                    self._preparations.setdefault(wire, [])
                drafts.append((wires, [(number, tuple(range(len(wires))))]))
        drafts += [((wire,), [(0, (0,))]) for wire in self._preparations if wire not in latest]
        self._recipes: dict[_Recipe, int] = {}
        # The distinct transfers, as wires and the number of a recipe, and the order of all.
        self._transfers: dict[tuple[tuple[int, ...], int], int] = {}
        self._order = []
        for wires, recipe in drafts:
            transfer = wires, self._recipes.setdefault(tuple(recipe), len(self._recipes))
            self._order.append(self._transfers.setdefault(transfer, len(self._transfers)))

    @property
    def parameters(self) -> set[Any]:
        return {parameter for action in self._distinct for parameter in action.parameters}

    @property
    def work(self) -> float:
        """That of making one network."""
        return _ACTION_WORK * (len(self._distinct) + len(self._recipes) + len(self._preparations))

    def network(self, values: Mapping[Any, float]) -> Network:
        catalog = _Catalog()
        numbers = [catalog.number(_operators(action, values)) for action in self._distinct]
        products = [
            catalog.product(tuple((numbers[action], positions) for action, positions in recipe))
            for recipe in self._recipes
        ]
        starts = dict.fromkeys(self._preparations, _ZERO_STATE)
        for wire, actions in self._preparations.items():
            for action in actions:
                starts[wire] = catalog.matrices[numbers[action]] @ starts[wire]
        transfers = [Transfer(wires, *products[recipe]) for wires, recipe in self._transfers]
        return Network([transfers[number] for number in self._order], starts)


def tensor(factors: Sequence[np.ndarray]) -> np.ndarray:
    """The product of one vector for each wire, by string."""
    return reduce(np.multiply.outer, factors[::-1]).ravel()


def reordered(matrix: np.ndarray, positions: Sequence[int]) -> np.ndarray:
    """The same transfer, with its wire number k at ``positions[k]``."""
    size = len(positions)
    axes = [size - 1 - positions.index(position) for position in reversed(range(size))]
    both = axes + [size + axis for axis in axes]
    return matrix.reshape((4,) * 2 * size).transpose(both).reshape(matrix.shape)


class _Catalog:
    """Makes the matrices of equal actions, and of equal recipes, once."""

    def __init__(self) -> None:
        self.matrices: list[np.ndarray] = []
        self._numbers: dict[tuple[int, bytes], int] = {}
        self._widened: dict[tuple[int, tuple[int, ...], int], np.ndarray] = {}
        self._products: dict[_Recipe, tuple[np.ndarray, int]] = {}

    def number(self, kraus: np.ndarray) -> int:
        key = len(kraus), kraus.tobytes()
        if key not in self._numbers:
            self._numbers[key] = len(self.matrices)
            self.matrices.append(_transfer_matrix(kraus))
        return self._numbers[key]

    def product(self, recipe: _Recipe) -> tuple[np.ndarray, int]:
        """The matrix and its kind."""
        if recipe not in self._products:
            (first, all_positions), *others = recipe
            matrix = self.matrices[first]
            for number, positions in others:
                matrix = self._on_more_wires(number, positions, len(all_positions)) @ matrix
            self._products[recipe] = matrix, len(self._products)
        return self._products[recipe]

    def _on_more_wires(self, number: int, positions: tuple[int, ...], size: int) -> np.ndarray:
        key = number, positions, size
        if key not in self._widened:
            idle = [position for position in range(size) if position not in positions]
            blocks = np.eye(4 ** len(idle))[:, None, :, None] * self.matrices[number][:, None]
            self._widened[key] = reordered(blocks.reshape(4**size, -1), [*positions, *idle])
        return self._widened[key]


def _operators(action: Action, values: Mapping[Any, float]) -> np.ndarray:
    """By (operator, row, column)."""
    if action.kraus is not None:
        return action.kraus.astype(complex, copy=False)
    gate = action.operation
    if isinstance(gate, OpenChoice):
        return gate.operators(values).astype(complex, copy=False)
    if gate.name in ("unitary", "multiplexer"):
        return block_diag(*gate.params).astype(complex)[None]
    if gate.is_parameterized():
        gate = gate.copy()
        gate.params = [
            angle.bind_all(values) if isinstance(angle, ParameterExpression) else angle
            for angle in gate.params
        ]
    return gate.to_matrix()[None]


@cache
def _strings(dim: int) -> np.ndarray:
    """Their matrices by (string, entry)."""
    strings = np.ones((1, 1, 1))
    while strings.shape[-1] < dim:
        side = 2 * strings.shape[-1]
        strings = np.einsum("pab,qcd->pqacbd", _MATRICES, strings).reshape(-1, side, side)
    return strings.reshape(dim**2, -1)


def _transfer_matrix(kraus: np.ndarray) -> np.ndarray:
    count, dim, _ = kraus.shape
    vectors = kraus.reshape(count, -1)
    # By (row after, row before, column after, column before).
    entries = (vectors.T @ vectors.conj()).reshape((dim,) * 4)
    strings = _strings(dim)
    matrix = (strings.conj() @ entries.swapaxes(1, 2).reshape(dim**2, -1) @ strings.T).real / dim
    return np.where(np.abs(matrix) > _ROUNDING, matrix, 0.0)
