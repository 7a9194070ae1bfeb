"""The circuit of a part that has a core: its frame, the core's channel, and the frame's inverse.

A pure pump has a second circuit without a frame, in which the ancilla meets each qubit of the
stabilizer. It takes about half the gates, but all of them on the ancilla.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ..circuit.dense import STINESPRING, Tables
from ..circuit.sketch import Op, Template
from ..model.blocks import Block
from ..model.structure.frames import FrameGate, paulis_on
from ..synthesis import pumps
from ..synthesis.factors import Dilated, Expansion, Terms
from ..synthesis.frame_gates import frame_factor, matrix_of, sketch_factor, standard_gates
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import partners_of
from ..synthesis.request import Request
from ..synthesis.routes.general import GENERAL
from ..synthesis.routes.pauli import PAULI
from ..synthesis.routes.shift import SHIFT
from .framed_parts import core_of


def fits_frame(part: Block, request: Request) -> bool:
    """Return whether a frame brings a dissipative part onto fewer qubits."""
    core = core_of(part) if part.jumps and part.num_qubits > 1 else None
    return core is not None and core.block.num_qubits < part.num_qubits


def expand_in_frame(part: Block, request: Request) -> Expansion:
    """Return the part's channel as that of its core, between the frame and its inverse."""
    core, lowering = core_of(part), lowering_for(request.target)
    assert core is not None
    if lowering.joins_parts:
        inner = lowering.part(core.block, request)
        gates = [_as_matrix(gate, len(request.at)) for gate in core.frame.gates]
    else:
        route = next(r for r in (PAULI, SHIFT, GENERAL) if r.fits(core.block, request))
        inner = route.expand(core.block, request.with_reading(from_level=False, only_z=False))
        gates = [frame_factor(part, gate, len(request.at)) for gate in core.frame.gates]
    return replace(inner, factors=[*gates, *inner.factors, *gates[::-1]])


def _as_matrix(gate: FrameGate, num_points: int) -> Terms:
    """Return a frame's gate as the instruction in which the default Estimator takes a part."""
    template = _matrix_template(standard_gates(gate), len(gate.qubits))
    zeros = np.zeros(num_points)
    return Terms(gate.qubits, [Dilated(template, zeros[:, None], zeros + 1, zeros)], None)


@cache
def _matrix_template(ops: tuple[Op, ...], num_qubits: int) -> Template:
    tables = Tables((matrix_of(ops, num_qubits)[None, None],))
    return Template((Op(STINESPRING, tuple(range(num_qubits)), None, tables),), num_qubits)


def fits_pump(part: Block, request: Request) -> bool:
    """Return whether the part is a pure pump, whose ancilla can reach its qubits cheaply.

    Beyond one more than the couplers of a device's qubit, the ancilla would have to travel, and the
    frame's gates between neighbors are cheaper.
    """
    if not fits_frame(part, request) or (core := core_of(part)) is None:
        return False
    device = request.target.device
    if device is not None and part.num_qubits > 1 + max(partners_of(device.couplers).values()):
        return False
    kinds = pumps.jump_kinds(core.block, None)
    return kinds is not None and pumps.is_pure(kinds)


def expand_pump(part: Block, request: Request) -> Expansion:
    """Return the channel of a pure pump, by gates between its ancilla and its qubits."""
    core = core_of(part)
    assert core is not None
    kinds = pumps.jump_kinds(core.block, None)
    assert kinds is not None
    pump = pumps.Pump.of(core.block, kinds, request.at)
    *flips, (stabilizer, sign) = map(core.frame.original, paulis_on(core.frame.homes[0]))
    flip = min((string for string, _ in flips), key=lambda s: (s[0] | s[1]).bit_count())
    sketch = pumps.damping_sketch(pump, part.num_qubits, stabilizer, flip, sign)
    factor = sketch_factor(part, tuple(range(part.num_qubits)), sketch)
    return Expansion([factor], np.zeros(len(request.at)), estimates=pump.estimates)
