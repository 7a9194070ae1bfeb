"""Sampled jumps: Trotter steps in which a site's dissipation is a random reset or rotation.

Each circuit is then a quantum trajectory, and the jumps take no ancilla and no two-qubit gate. All
the trajectories share one template, which is transpiled once, and differ only in its angles. A
pump is sampled as a site in its Clifford frame, whose gates stand in every trajectory.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..circuit.sketch import DRAWN_RESET, DRAWN_RZ, DRAWN_U, Op, Template
from ..model.blocks import Block
from ..model.varying.points import Points
from ..synthesis.factors import NUMBERS_PER_GATE, UNCOUNTABLE, Factor
from ..synthesis.frame_gates import standard_gates
from .framed_parts import Core, jumping_qubit
from .generators import Generator
from .parts import PartCircuit, Piece
from .unraveling import RESET, Unraveling

DRAWS_PER_SHOT = 0.6
"""The trajectories that are drawn for each shot that the precision asks for.

Stratified draws scatter less than shots, so fewer will do. With too few, their scatter dominates
the error bar; each further one is a circuit to send.
"""
CHANNEL_TOLERANCE = 1e-10
"""The integrator's tolerance for a site's channel over one span, far below any shot noise."""


class SiteOutcomes(NamedTuple):
    """What may happen to one site each time that its layer is applied.

    Attributes:
        core: The site, as one qubit in a frame. A site that is a qubit needs no gates for that.
        template: The gates of one application, on that qubit.
        resets: The probability of a reset, with axes (point, span).
        flips: For each level of added noise, the probabilities of the I, X, Y and Z that it adds to
            the level before, with axes (point, span, flip).
        angles: The template's angles, with axes (point, span, outcome, angle). The outcomes are the
            four flips and then the reset.
    """

    core: Core
    template: Template
    resets: np.ndarray
    flips: list[np.ndarray]
    angles: np.ndarray

    def blank_circuit(self) -> PartCircuit:
        """Return one application with all its angles at 0, to be filled in by each draw."""
        num_points = len(self.resets)
        angles = np.zeros((num_points, self.template.num_angles))
        frame = [
            Piece(gate.qubits, Template(standard_gates(gate), len(gate.qubits)), angles[:, :0])
            for gate in self.core.frame.gates
        ]
        pieces = [*frame, Piece(self.core.block.qubits, self.template, angles), *frame[::-1]]
        return PartCircuit(pieces, np.zeros(num_points), 0.0)


def sample_site(
    site: Block, spans: np.ndarray, noises: tuple[float, ...], points: Points
) -> SiteOutcomes:
    """Unravel the jumps of one site over each span, at these multiples of the added noise."""
    rows, core = np.arange(len(points)), jumping_qubit(site)
    assert core is not None
    unraveling = Unraveling.of(
        Generator(core.block, points).channels(rows, spans, 1.0, CHANNEL_TOLERANCE)
    )
    flips, angles = unraveling.flips(noises), unraveling.angles()
    is_possible = np.append(np.sum(flips, axis=0).any(axis=(0, 1)), unraveling.resets.any())
    # The product of two different flips is the third.
    is_possible[:RESET] |= is_possible[1:RESET].sum() > 1
    is_possible[0] = True
    if np.abs(angles[:, :, is_possible, 0]).max() < CHANNEL_TOLERANCE:
        # Rotations about Z cost a device nothing.
        ops, angles = [Op(DRAWN_RZ, (0,))], angles[..., 1:].sum(axis=-1, keepdims=True)
    else:
        ops = [Op(DRAWN_U, (0,))]
    if is_possible[RESET]:
        ops.insert(0, Op(DRAWN_RESET, (0,)))
        is_reset = np.broadcast_to(np.arange(RESET + 1) == RESET, angles.shape[:-1])
        angles = np.concatenate([is_reset[..., None], angles], axis=-1)
    return SiteOutcomes(core, Template(tuple(ops), 1), unraveling.resets, flips, angles)


class SampledCircuit(NamedTuple):
    """A template with ``angles[point, angle]``, some of which are drawn for each trajectory.

    The angles of ``sites[site]`` in one span begin at the column ``starts[site, span]``.
    """

    template: Template
    angles: np.ndarray
    sites: list[SiteOutcomes]
    starts: np.ndarray


@dataclass(frozen=True, eq=False)
class SampledJumps(Factor):
    """A factor whose options are quantum trajectories, drawn as they are needed.

    It is a signed sum over the runs of an extrapolation, which are called its arms.

    Attributes:
        circuits: The circuit of each arm.
        levels: For each arm, the index of its multiple of the added noise.
        arm_weights: The weight of each arm.
        made: The circuit and the angles of each option drawn so far. Each stage of a run takes a
            copy of the factor in which this list is empty.
    """

    qubits: tuple[int, ...]
    circuits: list[SampledCircuit]
    levels: list[int]
    arm_weights: np.ndarray
    made: list[tuple[SampledCircuit, np.ndarray]] = field(default_factory=list)

    @property
    def weights(self) -> np.ndarray:  # type: ignore[override]
        """The weights with axes (arm, point)."""
        return np.outer(self.arm_weights, np.ones(len(self.circuits[0].angles)))

    @property
    def numbers(self) -> float:
        return sum(
            2 * own.angles.size + NUMBERS_PER_GATE * len(own.template.ops) for own in self.circuits
        )

    @property
    def has_resets(self) -> bool:
        return any(site.resets.any() for site in self.circuits[0].sites)

    def count(self, slots: Sequence[int]) -> int:
        return UNCOUNTABLE

    def terms(self, slots: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError("Quantum trajectories cannot be listed.")

    def circuit(self, option: int, shared: bool) -> tuple[Template, np.ndarray]:
        """Return a trajectory. It was drawn for one point, and has the same angles at all."""
        circuit, angles = self.made[option]
        return circuit.template, np.broadcast_to(angles, circuit.angles.shape)

    def draw(
        self, slots: Sequence[int], point: int, count: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Draw independent trajectories, as a Sampler needs. There must be a single arm."""
        assert len(self.circuits) == 1
        return self.draw_arms(point, (count, 1), rng), np.ones(count)

    def draw_arms(self, point: int, shape: tuple[int, int], rng: np.random.Generator) -> np.ndarray:
        """Draw ``shape = (batches, draws in each)`` trajectories; return options[draw, arm].

        The arms of one draw jump at the same times as far as they can, so that their differences
        scatter little. Within a batch, the waiting time to each jump of each site is stratified.
        """
        count = shape[0] * shape[1]
        tables = [np.tile(circuit.angles[point], (count, 1)) for circuit in self.circuits]
        for site in range(len(self.circuits[0].sites)):
            processes = [_PoissonProcess(shape, rng) for _ in range(max(self.levels) + 2)]
            for circuit, level, table in zip(self.circuits, self.levels, tables):
                possible = circuit.sites[site]
                outcomes = _draw_outcomes(possible, point, processes[: level + 2])
                spans = np.arange(outcomes.shape[1])
                columns = circuit.starts[site, :, None] + np.arange(possible.angles.shape[-1])
                table[:, columns] = possible.angles[point, spans, outcomes]
        first = len(self.made)
        for circuit, table in zip(self.circuits, tables):
            self.made.extend((circuit, row) for row in table)
        return np.arange(first, len(self.made)).reshape(len(tables), count).T


class _PoissonProcess:
    """One Poisson process of rate 1 for each draw. Each event is marked with a uniform number."""

    def __init__(self, shape: tuple[int, int], rng: np.random.Generator) -> None:
        self._shape, self._rng = shape, rng
        self._times: list[np.ndarray] = []
        self._marks: list[np.ndarray] = []

    def marks(self, probabilities: np.ndarray) -> np.ndarray:
        """Return marks[draw, span]: an event's mark with the span's probability, and else -1."""
        ends = np.cumsum(-np.log1p(-np.minimum(probabilities, 1 - 1e-9)))
        while not self._times or self._times[-1].min() < ends[-1]:
            last = self._times[-1] if self._times else 0.0
            self._times.append(last - np.log1p(-self._stratified()))
            self._marks.append(self._rng.random(len(self._times[-1])))
        count = len(self._times[0])
        # Events after the last span fall into one more column.
        found = np.full((count, len(probabilities) + 1), -1.0)
        for times, marks in zip(self._times, self._marks):
            found[np.arange(count), np.searchsorted(ends, times, side="right")] = marks
        return found[:, :-1]

    def _stratified(self) -> np.ndarray:
        """Return uniform numbers, of which each batch has one in every stratum."""
        batches, size = self._shape
        strata = self._rng.permuted(np.tile(np.arange(size), (batches, 1)), axis=1)
        return ((strata + self._rng.random(self._shape)) / size).ravel()


def _draw_outcomes(site: SiteOutcomes, point: int, processes: list[_PoissonProcess]) -> np.ndarray:
    """Return outcomes[draw, span]. The first process times resets, each other a level's flips."""
    is_reset = processes[0].marks(site.resets[point]) >= 0
    flips = np.zeros(is_reset.shape, dtype=int)
    for probabilities, process in zip(site.flips, processes[1:]):
        # For each span, the probability of X, that of X or Y, and that of any flip.
        bounds = probabilities[point, :, 1:].cumsum(axis=1)
        marks = process.marks(bounds[:, -1])
        kinds = 1 + ((marks * bounds[:, -1])[..., None] >= bounds[:, :-1]).sum(axis=-1)
        flips ^= np.where(marks >= 0, kinds, 0)
    return np.where(is_reset, RESET, flips)
