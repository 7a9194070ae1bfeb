"""A factor whose circuits are drawn at random: a reset or a rotation at each visit to a site."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import Template
from .unraveling import RESET

DRAWS_PER_SHOT = 0.6
"""Stratified draws scatter less than shots, so fewer of them will do for the same precision."""


class Chances(NamedTuple):
    """What may happen to a site. All arrays start with the axes (point, visit).

    Attributes:
        resets: The probability of a reset.
        flips: For each level of noise, the probabilities of the I, X, Y and Z that it adds.
        angles: The template's angles for each flip, and last for a reset.
    """

    resets: np.ndarray
    flips: list[np.ndarray]
    angles: np.ndarray


class DrawnCircuit(NamedTuple):
    """A template with ``angles[point]``. Those drawn begin at ``starts[site, visit]``."""

    template: Template
    angles: np.ndarray
    sites: list[Chances]
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class SampledJumps:
    """A signed sum of *arms*: ``circuits[arm]`` at the level of noise ``levels[arm]``.

    Its options are the circuits drawn so far, in ``made``. Each stage takes an empty copy.
    """

    qubits: tuple[int, ...]
    circuits: list[DrawnCircuit]
    levels: list[int]
    arm_weights: np.ndarray
    made: list[tuple[DrawnCircuit, np.ndarray]] = field(default_factory=list)
    diagonal = ()
    spreads = True
    num_filters = 0

    @property
    def slots(self) -> list[tuple[int, ...]]:
        return [self.qubits]

    @property
    def weights(self) -> np.ndarray:
        """By (arm, point)."""
        return np.outer(self.arm_weights, np.ones(len(self.circuits[0].angles)))

    @property
    def numbers(self) -> float:
        return sum(2 * own.angles.size + 16 * len(own.template.ops) for own in self.circuits)

    @property
    def has_resets(self) -> bool:
        return any(site.resets.any() for site in self.circuits[0].sites)

    def count(self, slots: Sequence[int]) -> int:
        return 2**32

    def totals(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        total = np.abs(self.weights).sum(axis=0)
        return total, total

    def terms(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("Drawn circuits cannot be listed.")

    def matrices(self) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("Circuits are drawn only for a run with shots.")

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        """An option was drawn for one point, and has those angles at all."""
        circuit, angles = self.made[option]
        return circuit.template, np.broadcast_to(angles, circuit.angles.shape)

    def draw(
        self, slots: Sequence[int], point: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Independent draws, as samples need. There must be one arm."""
        assert len(self.circuits) == 1
        return self.draw_arms(point, (count, 1), rng), np.ones(count)

    def draw_arms(self, point: int, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """New options by (draw, arm), for so many independent batches of so many draws.

        The arms of a draw jump at the same times as far as they can, so that their differences
        scatter little. Within a batch, the time to each jump of each site is stratified.
        """
        count = shape[0] * shape[1]
        tables = [np.tile(circuit.angles[point], (count, 1)) for circuit in self.circuits]
        for site in range(len(self.circuits[0].sites)):
            clocks = [_Clock(shape, rng) for _ in range(max(self.levels) + 2)]
            for circuit, level, table in zip(self.circuits, self.levels, tables):
                chances = circuit.sites[site]
                outcomes = _outcomes(chances, point, clocks[: level + 2])
                visits = np.arange(outcomes.shape[1])
                columns = circuit.starts[site, :, None] + np.arange(chances.angles.shape[-1])
                table[:, columns] = chances.angles[point, visits, outcomes]
        first = len(self.made)
        for circuit, table in zip(self.circuits, tables):
            self.made.extend((circuit, row) for row in table)
        return np.arange(first, len(self.made)).reshape(len(tables), count).T


class _Clock:
    """For each draw a Poisson process of rate 1, with a uniform number that marks each tick."""

    def __init__(self, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._shape, self._rng = shape, rng
        self._ticks: list[np.ndarray] = []
        self._marks: list[np.ndarray] = []

    def marks(self, chances: np.ndarray) -> np.ndarray:
        """By (draw, visit): a mark with the visit's chance, and otherwise -1."""
        ends = np.cumsum(-np.log1p(-np.minimum(chances, 1 - 1e-9)))
        while not self._ticks or self._ticks[-1].min() < ends[-1]:
            last = self._ticks[-1] if self._ticks else 0.0
            self._ticks.append(last - np.log1p(-self._stratified()))
            self._marks.append(self._rng.random(len(self._ticks[-1])))
        count = len(self._ticks[0])
        # Ticks after the last visit fall into one more column.
        found = np.full((count, len(chances) + 1), -1.0)
        for ticks, marks in zip(self._ticks, self._marks):
            found[np.arange(count), np.searchsorted(ends, ticks, side="right")] = marks
        return found[:, :-1]

    def _stratified(self) -> np.ndarray:
        """Uniform numbers, of which each batch has one in every stratum."""
        batches, size = self._shape
        strata = self._rng.permuted(np.tile(np.arange(size), (batches, 1)), axis=1)
        return ((strata + self._rng.random(self._shape)) / size).ravel()


def _outcomes(chances: Chances, point: int, clocks: list[_Clock]) -> np.ndarray:
    """By (draw, visit). The first clock times the resets, and each other one a level's flips."""
    is_reset = clocks[0].marks(chances.resets[point]) >= 0
    flips = np.zeros(is_reset.shape, dtype=int)
    for probabilities, clock in zip(chances.flips, clocks[1:]):
        # By (visit, flip): the probability of X, of X or Y, and of any.
        bounds = probabilities[point, :, 1:].cumsum(axis=1)
        marks = clock.marks(bounds[:, -1])
        kinds = 1 + ((marks * bounds[:, -1])[..., None] >= bounds[:, :-1]).sum(axis=-1)
        flips ^= np.where(marks >= 0, kinds, 0)
    return np.where(is_reset, RESET, flips)
