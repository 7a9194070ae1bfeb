"""A circuit as Pauli transfer matrices on one or two qubits, without and with a device's noise.

A gate depolarizes by its error, a waiting qubit relaxes, and a measurement or a reset may flip.
A *stretch* is all that happens to one qubit between two instructions on several. There are many
short stretches, so they are multiplied out side by side before they are fused with the gates.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from qiskit.circuit import Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping

from ...pauli.fusion import fuse, fused_matrix
from ...pauli.transfer import ZERO_STATE, from_kraus
from .angles import Angles
from .schedule import COPY, READ, Listing, TimedOp, mean_waits

_GATES = get_standard_gate_name_mapping()
_ROTATIONS = frozenset(["rx", "ry", "rz", "p", "u1", "rxx", "ryy", "rzz", "rzx", "cp"])


@cache
def fourier_parts(name: str) -> np.ndarray | None:
    """Return A, B and C of an instruction whose matrix is A + B·cos θ + C·sin θ, or ``None``."""
    if name in _ROTATIONS:
        none, quarter, half = (
            _transfer(_GATES[name].base_class(angle)) for angle in (0, np.pi / 2, np.pi)
        )
        return np.array([none + half, none - half, 2 * quarter - none - half]) / 2
    if name.startswith("reset"):
        fixed = np.outer(ZERO_STATE, [1, 0, 0, 0])
    elif name.startswith("measure"):
        fixed = np.diag(ZERO_STATE)
    elif name in ("delay", READ):
        fixed = np.eye(4)
    elif name == COPY:
        fixed = _transfer(_GATES["cx"])
    elif name in _GATES and not _GATES[name].params and _GATES[name].num_qubits <= 2:
        fixed = _transfer(_GATES[name])
    else:
        return None
    return np.array([fixed, 0 * fixed, 0 * fixed])


def rotations_of(op: TimedOp) -> list[tuple[str, Any]]:
    """Return an instruction as gate names with one angle each, in the order of time."""
    if op.name in ("u", "u3"):
        theta, phi, lam = op.params
        return [("rz", lam), ("ry", theta), ("rz", phi)]
    if op.name == "r":
        theta, phi = op.params
        return [("rz", -phi), ("rx", theta), ("rz", phi)]
    return [(op.name, op.params[0] if op.name in _ROTATIONS else 0.0)]


def is_known(name: str) -> bool:
    """Tell whether the forecast has a transfer matrix for the instruction of this name."""
    return name in ("barrier", "u", "u3", "r") or fourier_parts(name) is not None


def depolarizing_factor(error: Any, dimension: int) -> Any:
    """Return what depolarizing with this average gate error leaves of a Pauli string."""
    return np.maximum(1 - error * dimension / (dimension - 1), 0)


def relaxation(seconds: np.ndarray, lifetimes: np.ndarray) -> np.ndarray:
    """Return the transfer matrices of some waits, given ``lifetimes[wait]`` as T1 and T2."""
    t1, t2 = lifetimes.T
    matrices = np.zeros((len(seconds), 4, 4))
    matrices[:, 0, 0] = 1
    matrices[:, 1, 1] = matrices[:, 2, 2] = np.exp(-seconds / np.minimum(t2, 2 * t1))
    matrices[:, 3, 3] = np.exp(-seconds / t1)
    matrices[:, 3, 0] = 1 - matrices[:, 3, 3]
    return matrices


def _transfer(gate: Any) -> np.ndarray:
    return from_kraus(gate.to_matrix()[None])


class Channel(NamedTuple):
    """Fused instructions, with ``matrices[row, ideal or noisy, string after, string before]``."""

    qubits: tuple[int, ...]
    matrices: np.ndarray


class _Stretch(NamedTuple):
    """The numbers of the rotations on a qubit that follow the instruction at position ``after``."""

    qubit: int
    after: int
    rotations: list[int]


class _Rotation(NamedTuple):
    """A rotation or a fixed instruction. The last one that makes up ``op`` carries its error."""

    name: str
    angle: Any
    op: TimedOp
    error: float


class _Batch(NamedTuple):
    """Pairs of a stretch and a row, whose matrices are multiplied out side by side."""

    stretches: np.ndarray
    rows: np.ndarray


class NoisyCircuit:
    """Gives a listing's channels at any ``values[row, column]``.

    The columns are the circuit's parameters, and then 0 or 1 for each optional reset.
    """

    def __init__(
        self, listing: Listing, parameters: Sequence[Parameter], lifetimes: np.ndarray
    ) -> None:
        self._listing, self._lifetimes = listing, lifetimes
        self._num_parameters = len(parameters)
        self._stretches: list[_Stretch] = []
        self._rotations: list[_Rotation] = []
        # In the order of time: each stretch's number, or for a two-qubit gate -1 less its number.
        self._order: list[int] = []
        self._split()
        self._groups = fuse(
            (self._stretches[n].qubit,) if n >= 0 else self._rotations[-1 - n].op.qubits
            for n in self._order
        )
        self._angles = Angles([rotation.angle for rotation in self._rotations], parameters)
        self._tables = _RotationTables(
            self._stretches, self._rotations, self._angles.varying, lifetimes
        )

    def channels(self, values: np.ndarray) -> list[Channel]:
        """Return the channels of all rows. Every row gets the mean of their waits."""
        count, angles = len(values), self._angles.at(values)
        stretches, rows = np.divmod(np.arange(len(self._stretches) * count), count)
        matrices = self._multiplied(_Batch(stretches, rows), angles, values)
        return self._joined(matrices.reshape(len(self._stretches), count, 2, 4, 4), angles)

    def mean_channels(self, values: np.ndarray, weights: np.ndarray) -> list[Channel]:
        """Return channels with one row, the weighted mean of samples of the jumps.

        The mean is taken stretch by stretch, since their jumps are sampled independently.
        """
        angles, tables = self._angles.at(values), self._tables
        # Rows that are alike in a stretch get the same random key, and are multiplied once.
        variables = np.vstack([angles, values[:, self._num_parameters + tables.markers].T])
        owners = tables.stretch_of[np.concatenate([self._angles.varying, tables.marked])]
        differs = (np.ptp(variables, axis=1) > 0) & (owners >= 0)
        sampled, slots = np.unique(owners[differs], return_inverse=True)
        rng = np.random.default_rng(0)
        keys = np.repeat(rng.random((len(sampled), 1)), len(values), axis=1)
        np.add.at(keys, slots, variables[differs] * rng.random((len(slots), 1)))
        _, first, entry_of = np.unique(keys.ravel(), return_index=True, return_inverse=True)
        of_sampled = np.bincount(entry_of, np.tile(weights / weights.sum(), len(sampled)))
        steady = np.setdiff1d(np.arange(len(self._stretches)), sampled)
        batch = _Batch(
            np.concatenate([steady, sampled[first // len(values)]]),
            np.concatenate([0 * steady, first % len(values)]),
        )
        shares = np.concatenate([np.ones(len(steady)), of_sampled])[:, None, None, None]
        means = np.zeros((len(self._stretches), 2, 4, 4))
        np.add.at(means, batch.stretches, shares * self._multiplied(batch, angles, values))
        return self._joined(means[:, None], angles[:, :1])

    def _split(self) -> None:
        """Sort the listing's instructions into stretches and two-qubit gates."""
        current: dict[int, _Stretch] = {}

        def begin(qubit: int, after: int) -> None:
            current[qubit] = _Stretch(qubit, after, [])
            self._order.append(len(self._stretches))
            self._stretches.append(current[qubit])

        for qubit in self._listing.qubits:
            begin(qubit, -1)
        for position, op in enumerate(self._listing.ops):
            qubits = op.qubits
            if op.name != "barrier" and qubits[0] in current:
                first = len(self._rotations)
                *leading, last = rotations_of(op)
                self._rotations += [_Rotation(*own, op, 0.0) for own in leading]
                self._rotations.append(_Rotation(*last, op, op.error))
                if len(qubits) == 1:
                    current[qubits[0]].rotations.extend(range(first, len(self._rotations)))
                else:
                    self._order.append(-1 - first)
            if len(qubits) > 1:
                for qubit in current.keys() & qubits:
                    begin(qubit, position)

    def _multiplied(self, batch: _Batch, angles: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the stretches' matrices, by (batch entry, ideal or noisy, after, before)."""
        tables, resets = self._tables, values[:, self._num_parameters :]
        waits = mean_waits(self._listing, resets)
        seconds = np.array(
            [waits.get((stretch.after, stretch.qubit), 0.0) for stretch in self._stretches]
        )
        lifetimes = self._lifetimes[[stretch.qubit for stretch in self._stretches]]
        found = np.empty((len(batch.stretches), 2, 4, 4))
        # Gates start as late as they can, so a qubit waits before them.
        found[:, 0], found[:, 1] = np.eye(4), relaxation(seconds, lifetimes)[batch.stretches]
        for place in range(tables.lengths.max(initial=0)):
            (at,) = np.nonzero(tables.lengths[batch.stretches] > place)
            rotations = tables.in_order[tables.starts[batch.stretches[at]] + place]
            markers = tables.marker_of[rotations]
            is_run = markers < 0
            is_run[~is_run] = resets[batch.rows[at[~is_run]], markers[~is_run]] > 0
            at, rotations = at[is_run], rotations[is_run]
            turns, numbers = self._angles.fixed[rotations], tables.angle_of[rotations]
            varies = numbers >= 0
            turns[varies] = angles[numbers[varies], batch.rows[at[varies]]]
            moved = (
                _turned(tables.fourier_parts[tables.kinds[rotations]], turns)[:, None] @ found[at]
            )
            moved[:, 1] = tables.noises[rotations] @ moved[:, 1]
            found[at] = moved
        return found

    def _joined(self, stretches: np.ndarray, angles: np.ndarray) -> list[Channel]:
        """Fuse ``stretches[stretch, row, ideal or noisy, after, before]`` with the gates."""
        stretches = stretches.astype(np.float32)
        matrices = [stretches[n] if n >= 0 else self._gate(-1 - n, angles) for n in self._order]
        return [
            Channel(qubits, fused_matrix(len(qubits), ((matrices[n], at) for n, at in members)))
            for qubits, members in self._groups
        ]

    def _gate(self, number: int, angles: np.ndarray) -> np.ndarray:
        """Return a two-qubit gate's matrices, by (row, ideal or noisy, after, before)."""
        rotation, row = self._rotations[number], self._tables.angle_of[number]
        parts = fourier_parts(rotation.name)
        assert parts is not None
        turns = angles[row] if row >= 0 else self._angles.fixed[number : number + 1]
        ideal = _turned(parts[None], turns) if rotation.op.params else parts[:1]
        matrices = np.repeat(ideal[:, None], 2, axis=1).astype(np.float32)
        matrices[:, 1, 1:] *= depolarizing_factor(rotation.error, 4)
        return matrices


class _RotationTables:
    """The rotations' properties as arrays. -1 stands for no stretch, marker or varying angle."""

    def __init__(
        self,
        stretches: list[_Stretch],
        rotations: list[_Rotation],
        varying: np.ndarray,
        lifetimes: np.ndarray,
    ) -> None:
        self.lengths = np.array([len(stretch.rotations) for stretch in stretches], dtype=int)
        self.starts = np.cumsum(self.lengths) - self.lengths
        self.in_order = np.array(
            [rotation for stretch in stretches for rotation in stretch.rotations], dtype=int
        )
        self.stretch_of, self.angle_of, self.kinds = np.full((3, len(rotations)), -1)
        self.stretch_of[self.in_order] = np.repeat(np.arange(len(stretches)), self.lengths)
        self.angle_of[varying] = np.arange(len(varying))
        markers = [
            -1 if rotation.op.marker is None else rotation.op.marker for rotation in rotations
        ]
        self.marker_of = np.array(markers, dtype=int)
        self.marked = np.flatnonzero(self.marker_of >= 0)
        self.markers = self.marker_of[self.marked]
        names: dict[str, int] = {}
        own = (rotations[number].name for number in self.in_order.tolist())
        self.kinds[self.in_order] = [names.setdefault(name, len(names)) for name in own]
        self.fourier_parts = np.array([fourier_parts(name) for name in names])
        idle = np.array(
            [rotation.op.seconds if rotation.name == "delay" else 0.0 for rotation in rotations]
        )
        self.noises = relaxation(idle, lifetimes[[rotation.op.qubits[0] for rotation in rotations]])
        # After a measurement or a reset only Z is left, so depolarizing is a flip.
        self.noises[:, 1:] *= depolarizing_factor(
            np.array([rotation.error for rotation in rotations]), 2
        )[:, None, None]


def _turned(parts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return A + B·cos θ + C·sin θ for each angle, from ``parts[angle, A or B or C]``."""
    angles = angles[:, None, None]
    return parts[:, 0] + parts[:, 1] * np.cos(angles) + parts[:, 2] * np.sin(angles)
