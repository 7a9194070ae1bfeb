"""Pumps: loss and gain between the two eigenspaces of a Pauli string, with one ancilla.

In its Clifford frame a pump is a qubit with loss, gain, Pauli jumps and a field along Z. That
channel is exactly a Pauli channel followed by amplitude damping. The Pauli errors are sampled and
cost no gates. For the damping, an ancilla turns by an angle that depends on the stabilizer, which
is Z in the frame, and then controls the flip, which is X.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..channels.driven.scan import integrals, over
from ..circuit.sketch import Op, Sketch
from ..model.blocks import Block
from ..model.forms import PauliString, PauliSum, letters_of
from ..model.structure.frames import paulis_on
from ..model.varying.points import Points
from .factors import on_wires
from .frame_gates import turns_to_z

_X, _, _Z = paulis_on(0)
_LOSS, _GAIN = "loss", "gain"


def _kind(jump: PauliSum) -> str | None:
    """Return "loss", "gain" or the letter of a jump on one qubit, or ``None`` for any other."""
    if len(jump.terms) == 1:
        return letters_of(next(iter(jump.terms))).get(0)
    entries = jump.entries()
    if len(entries.values) > 1 or entries.is_diagonal:
        return None
    return _GAIN if entries.rows[0] else _LOSS


def jump_kinds(block: Block, longest: float | None) -> list[str] | None:
    """Return the kind of each jump if the block is a pump in its frame, and otherwise ``None``.

    The block is in Pauli form, and ``longest`` is the longest time at which it is wanted.
    """
    drive = block.drive
    if block.num_qubits != 1 or any(x for x, _ in block.hamiltonian.terms):  # type: ignore[union-attr]
        return None
    if block.matrices.is_signed or (drive and any(len(terms) != 1 for terms in drive.jumps)):
        return None
    kinds = [kind for jump in block.jumps if (kind := _kind(jump))]  # type: ignore[arg-type]
    flipping = set(kinds) - {"Z"}
    if len(kinds) < len(block.jumps) or not flipping & {_LOSS, _GAIN}:
        return None
    if _has_field(block) and (flipping & {"X", "Y"} or longest == np.inf):
        return None
    # Several kinds of flips do not commute, so the closed form needs the ratios of their rates.
    if len(flipping) > 1 and (longest == np.inf or (drive and drive.functions)):
        return None
    return kinds


def _has_field(block: Block) -> bool:
    """Return whether a pump's Hamiltonian is more than a constant."""
    return any(any(string) for string, _ in block.hamiltonian.pauli_strings())


def is_pure(kinds: list[str]) -> bool:
    """Return whether a pump with jumps of these kinds is amplitude damping without Pauli errors."""
    return len(set(kinds)) == 1


class Pump(NamedTuple):
    """A pump's channel in its frame. Each array has the points as its last axis.

    Attributes:
        exposures: The time integrals of the rates of the Pauli errors X, Y and Z, which come first.
        decay: Minus the logarithm of the probability that the damping does not flip.
        target: The value of Z, 1 or -1, that the damping leads to.
        phase: The angle φ of the rotation exp(-iφZ).
        has_field: Whether there is a rotation, at any time or parameter value.
        estimates: The estimated error of integrating a drive, if there is one.
    """

    exposures: np.ndarray
    decay: np.ndarray
    target: np.ndarray
    phase: np.ndarray
    has_field: bool
    estimates: dict[str, float]

    @classmethod
    def of(cls, block: Block, kinds: list[str], points: Points) -> Pump:
        """Return the channel of a block whose jumps are of these kinds."""
        if block.drive is None:
            fields, error = [block.hamiltonian], 0.0
            phases = np.where(np.isinf(points.times), 0, points.times)[None]
            by_jump = over(block.rates * [jump.size**2 for jump in block.jumps], points.times)
        else:
            fields = [form for form, _ in block.drive.hamiltonian]
            phases, by_jump, error = integrals(block.drive, points)
        energies = np.array([dict(form.pauli_strings()).get(_Z, 0) for form in fields])
        x, y, z, loss, gain = (
            by_jump[np.array(kinds) == kind].sum(axis=0) for kind in ("X", "Y", "Z", _LOSS, _GAIN)
        )
        # The size of a lowering operator in Pauli form is a half.
        loss, gain = 4 * loss, 4 * gain
        decay, rest = np.maximum(loss, gain), np.zeros(len(points))
        if len(set(kinds) - {"Z"}) > 1:
            # Z relaxes by exp(-total), toward net/total. The damping alone gives that shift, and
            # the Pauli errors make up the relaxation that is then still missing.
            net, mixing = np.abs(loss - gain), 2 * (np.minimum(loss, gain) + x + y)
            total = np.maximum(net + mixing, np.finfo(float).tiny)
            with np.errstate(divide="ignore"):
                decay = np.log(total) - np.logaddexp(np.log(mixing), np.log(net) - total)
            decay = decay.clip(0, net)
            rest = (loss + gain - decay) / 4
        target = np.where(loss >= gain, 1.0, -1.0)
        exposures, phase = np.array([x + rest, y + rest, z]), (energies @ phases).real
        estimates = {"integration_error": error} if block.drive and block.drive.functions else {}
        return cls(exposures, decay, target, phase, _has_field(block), estimates)

    @property
    def amplitudes(self) -> tuple[np.ndarray, np.ndarray]:
        """The amplitudes with which the state that decays stays, and with which it flips."""
        return np.exp(-self.decay / 2), np.sqrt(-np.expm1(-self.decay))

    def operators(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Kraus operators of damping and rotation at the first point, and signs."""
        stay, flip = (amplitude[0] for amplitude in self.amplitudes)
        damping = np.array([[[1, 0], [0, stay]], [[0, flip], [0, 0]]])
        damping = damping if self.target[0] > 0 else damping[:, ::-1, ::-1]
        return damping * np.exp(1j * self.phase[0] * np.array([-1, 1])), np.ones(2)


def _controlled(ancilla: int, string: PauliString) -> list[Op]:
    return [Op(f"c{letter.lower()}", (ancilla, q)) for q, letter in letters_of(string).items()]


def _turn(sketch: Sketch, name: str, ancillas: Iterable[int], angles: Iterable[np.ndarray]) -> None:
    for ancilla, angle in zip(ancillas, angles):
        sketch.rotate(name, [ancilla], angle)


def damping_sketch(
    pump: Pump, num_qubits: int, stabilizer: PauliString, flip: PauliString, sign: int = 1
) -> Sketch:
    """Return the gates of a pump's damping, where Z is ``sign`` times the stabilizer.

    They take one two-qubit gate for each letter of the two strings, and no frame.
    """
    stay, flipped = pump.amplitudes
    sketch, angle = Sketch(num_qubits, len(stay)), np.arctan2(flipped, stay)
    sketch.rotate("ry", [num_qubits], angle)
    sketch.extend(_controlled(num_qubits, stabilizer))
    sketch.rotate("ry", [num_qubits], -sign * pump.target * angle)
    sketch.extend(_controlled(num_qubits, flip))
    return sketch


def qubit_sketch(pump: Pump) -> Sketch:
    """Return the gates of a pump's damping and rotation, on its qubit in the frame."""
    sketch = damping_sketch(pump, 1, _Z, _X)
    if pump.has_field:
        sketch.rotate("rz", [0], 2 * pump.phase)
    return sketch


def pair_sketch(pumps: list[Pump], axes: str, flips: str) -> Sketch:
    """Return the gates of two pumps on the line qubit 0, ancilla, ancilla, qubit 1.

    The last gate of the frame, which would join the two qubits, is left out. Pump k then flips its
    own qubit by the letter ``flips[k]``. Its stabilizer is ``axes[k]`` on that qubit, times the
    other pump's flip. Each ancilla meets the far qubit first, and then swaps places with the other.
    """
    sketch, ancillas = Sketch(2, len(pumps[0].decay)), (2, 3)
    near, far = (
        [Op(f"c{letter.lower()}", (2 + k, k)) for k, letter in enumerate(letters)]
        for letters in (axes, flips)
    )
    # The two stabilizers are interleaved, which a cz corrects. With the swap that is two gates.
    swap = [Op("h", (3,)), Op("cx", (3, 2)), Op("cx", (2, 3)), Op("h", (2,))]
    if any(pump.has_field for pump in pumps):
        # One pass gives the state that decays a real amplitude, and two give it any phase.
        tilts, turns = [], []
        for pump in pumps:
            stay, flipped = pump.amplitudes
            amplitude = stay * np.exp(2j * pump.phase * pump.target)
            tilts.append(np.arctan2(amplitude.imag, flipped))
            turns.append(np.arctan2(np.hypot(amplitude.imag, flipped), amplitude.real))
        _turn(sketch, "ry", ancillas, tilts)
        sketch.extend(near + swap + far)
        _turn(sketch, "rx", ancillas[::-1], (p.target * turn for p, turn in zip(pumps, turns)))
        sketch.extend(far + swap + near)
        _turn(sketch, "rx", ancillas, (-turn for turn in turns))
        _turn(sketch, "ry", ancillas, (-tilt for tilt in tilts))
    else:
        angles = [np.arctan2(*pump.amplitudes[::-1]) for pump in pumps]
        _turn(sketch, "ry", ancillas[::-1], angles)
        sketch.extend(far + swap + near)
        _turn(sketch, "ry", ancillas, (-p.target * angle for p, angle in zip(pumps, angles)))
    sketch.extend(far)
    return sketch


def pair_sketch_into_frame(pumps: list[Pump], axes: str, flips: str) -> Sketch:
    """Return the gates of two pumps as :func:`pair_sketch` takes them, but ending in the frame.

    The ancillas carry the frame's last gate across the line before they serve the pumps.
    """
    sketch = Sketch(2, len(pumps[0].decay))
    turns, copies = turns_to_z(enumerate(flips)), [Op("cx", (0, 2)), Op("cx", (1, 3))]
    sketch.extend([*turns, *copies, Op("cz", (2, 3)), *copies, *turns])
    sketch.extend(turns_to_z(enumerate(axes)))
    for qubit, own in enumerate(map(qubit_sketch, pumps)):
        sketch.extend(on_wires(own.ops, (qubit, 2 + qubit)), own.angles())
    return sketch
