"""A circuit as channels on one or two qubits, each without the device's noise and with it.

A gate depolarizes by its error, a waiting qubit relaxes, and a measurement or a reset may flip.
A *run* is what happens to one qubit between two instructions on several.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter

from ...pauli.fusion import fuse, fused_matrix
from .angles import Angles
from .gates import harmonics, kept_by, relaxation, rotations_of
from .listing import Listing, Op
from .schedule import mean_waits

_IDENTITY = np.eye(4, dtype=np.float32)


class Channel(NamedTuple):
    """Its ``matrices`` go by (row, ideal or noisy, letters after, letters before)."""

    qubits: tuple[int, ...]
    matrices: np.ndarray


class _Run(NamedTuple):
    """It follows the instruction at the position ``after``, and has these steps."""

    qubit: int
    after: int
    steps: list[int]


class _Step(NamedTuple):
    """A rotation or a fixed instruction, with the error of its ``op`` if it is the last."""

    name: str
    angle: Any
    op: Op
    error: float


class _Lanes(NamedTuple):
    """Pairs of a run and a row, whose matrices are multiplied out side by side."""

    runs: np.ndarray
    rows: np.ndarray


class NoisyCircuit:
    """Its values are those of the parameters, and then 0 or 1 for each marker."""

    def __init__(
        self, listing: Listing, parameters: Sequence[Parameter], lifetimes: np.ndarray
    ) -> None:
        self._listing, self._lifetimes = listing, lifetimes
        self._num_parameters = len(parameters)
        self._runs: list[_Run] = []
        self._steps: list[_Step] = []
        # In the order of time: runs by their numbers, and two-qubit gates as -1 - their steps.
        self._order: list[int] = []
        self._split()
        self._groups = fuse(
            (self._runs[n].qubit,) if n >= 0 else self._steps[-1 - n].op.qubits for n in self._order
        )
        self._angles = Angles([step.angle for step in self._steps], parameters)
        self._tables = _Tables(self._runs, self._steps, self._angles.varying, lifetimes)

    def channels(self, values: np.ndarray) -> list[Channel]:
        """Those of each row. All rows get the mean of their waits."""
        count, angles = len(values), self._angles.at(values)
        runs, rows = np.divmod(np.arange(len(self._runs) * count), count)
        matrices = self._multiplied(_Lanes(runs, rows), angles, values)
        return self._joined(matrices.reshape(len(self._runs), count, 2, 4, 4), angles)

    def mean_channels(self, values: np.ndarray, weights: np.ndarray) -> list[Channel]:
        """One row, the weighted mean of draws. Draws are independent from run to run."""
        angles, tables = self._angles.at(values), self._tables
        # Rows that are alike in a run get the same key, and share a lane.
        variables = np.vstack([angles, values[:, self._num_parameters + tables.markers].T])
        owners = tables.run_of[np.concatenate([self._angles.varying, tables.marked])]
        differs = (np.ptp(variables, axis=1) > 0) & (owners >= 0)
        drawn, slots = np.unique(owners[differs], return_inverse=True)
        rng = np.random.default_rng(0)
        keys = np.repeat(rng.random((len(drawn), 1)), len(values), axis=1)
        np.add.at(keys, slots, variables[differs] * rng.random((len(slots), 1)))
        _, first, lane_of = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        of_drawn = np.bincount(lane_of, np.tile(weights / weights.sum(), len(drawn)))
        steady = np.setdiff1d(np.arange(len(self._runs)), drawn)
        lanes = _Lanes(
            np.concatenate([steady, drawn[first // len(values)]]),
            np.concatenate([0 * steady, first % len(values)]),
        )
        shares = np.concatenate([np.ones(len(steady)), of_drawn])[:, None, None, None]
        means = np.zeros((len(self._runs), 2, 4, 4))
        np.add.at(means, lanes.runs, shares * self._multiplied(lanes, angles, values))
        return self._joined(means[:, None], angles[:, :1])

    def _split(self) -> None:
        current: dict[int, _Run] = {}

        def begin(qubit: int, after: int) -> None:
            current[qubit] = _Run(qubit, after, [])
            self._order.append(len(self._runs))
            self._runs.append(current[qubit])

        for qubit in self._listing.qubits:
            begin(qubit, -1)
        for position, op in enumerate(self._listing.ops):
            qubits = op.qubits
            if op.name != "barrier" and qubits[0] in current:
                first = len(self._steps)
                *leading, last = rotations_of(op)
                self._steps += [_Step(*rotation, op, 0.0) for rotation in leading]
                self._steps.append(_Step(*last, op, op.error))
                if len(qubits) == 1:
                    current[qubits[0]].steps.extend(range(first, len(self._steps)))
                else:
                    self._order.append(-1 - first)
            if len(qubits) > 1:
                for qubit in current.keys() & qubits:
                    begin(qubit, position)

    def _multiplied(self, lanes: _Lanes, angles: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The matrices of runs, by (lane, ideal or noisy)."""
        tables, resets = self._tables, values[:, self._num_parameters :]
        waits = mean_waits(self._listing, resets)
        seconds = np.array([waits.get((run.after, run.qubit), 0.0) for run in self._runs])
        lifetimes = self._lifetimes[[run.qubit for run in self._runs]]
        found = np.empty((len(lanes.runs), 2, 4, 4))
        # Gates start as late as they can, so a qubit waits before them.
        found[:, 0], found[:, 1] = _IDENTITY, relaxation(seconds, lifetimes)[lanes.runs]
        for place in range(tables.lengths.max(initial=0)):
            (at,) = np.nonzero(tables.lengths[lanes.runs] > place)
            steps = tables.in_order[tables.starts[lanes.runs[at]] + place]
            markers = tables.marker_of[steps]
            is_run = markers < 0
            is_run[~is_run] = resets[lanes.rows[at[~is_run]], markers[~is_run]] > 0
            at, steps = at[is_run], steps[is_run]
            turns, numbers = self._angles.fixed[steps], tables.angle_of[steps]
            varies = numbers >= 0
            turns[varies] = angles[numbers[varies], lanes.rows[at[varies]]]
            moved = _turned(tables.harmonics[tables.kinds[steps]], turns)[:, None] @ found[at]
            moved[:, 1] = tables.noises[steps] @ moved[:, 1]
            found[at] = moved
        return found

    def _joined(self, runs: np.ndarray, angles: np.ndarray) -> list[Channel]:
        """All gates in a row on one pair become one channel, with the runs around them."""
        runs = runs.astype(np.float32)
        matrices = [runs[n] if n >= 0 else self._gate(-1 - n, angles) for n in self._order]
        return [
            Channel(qubits, fused_matrix(len(qubits), ((matrices[n], at) for n, at in members)))
            for qubits, members in self._groups
        ]

    def _gate(self, number: int, angles: np.ndarray) -> np.ndarray:
        step, row = self._steps[number], self._tables.angle_of[number]
        parts = harmonics(step.name)
        assert parts is not None
        turns = angles[row] if row >= 0 else self._angles.fixed[number : number + 1]
        ideal = _turned(parts[None], turns) if step.op.params else parts[:1]
        matrices = np.repeat(ideal[:, None], 2, axis=1).astype(np.float32)
        matrices[:, 1, 1:] *= kept_by(step.error, 4)
        return matrices


class _Tables:
    """The steps as arrays. -1 stands for no run, no marker and no varying angle."""

    def __init__(
        self, runs: list[_Run], steps: list[_Step], varying: np.ndarray, lifetimes: np.ndarray
    ) -> None:
        self.lengths = np.array([len(run.steps) for run in runs], dtype=int)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.in_order = np.array([step for run in runs for step in run.steps], dtype=int)
        self.run_of, self.angle_of, self.kinds = np.full((3, len(steps)), -1)
        self.run_of[self.in_order] = np.repeat(np.arange(len(runs)), self.lengths)
        self.angle_of[varying] = np.arange(len(varying))
        markers = [-1 if step.op.marker is None else step.op.marker for step in steps]
        self.marker_of = np.array(markers, dtype=int)
        self.marked = np.flatnonzero(self.marker_of >= 0)
        self.markers = self.marker_of[self.marked]
        names: dict[str, int] = {}
        own = (steps[number].name for number in self.in_order.tolist())
        self.kinds[self.in_order] = [names.setdefault(name, len(names)) for name in own]
        self.harmonics = np.array([harmonics(name) for name in names])
        idle = np.array([step.op.seconds if step.name == "delay" else 0.0 for step in steps])
        self.noises = relaxation(idle, lifetimes[[step.op.qubits[0] for step in steps]])
        # After a measurement or a reset only Z is left, so depolarizing is a flip.
        self.noises[:, 1:] *= kept_by(np.array([step.error for step in steps]), 2)[:, None, None]


def _turned(parts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    angles = angles[:, None, None]
    return parts[:, 0] + parts[:, 1] * np.cos(angles) + parts[:, 2] * np.sin(angles)
