"""The route for jumps that one Clifford frame turns into operators on single qubits.

In that frame the block falls into small independent blocks, or into an Ising model. The circuit is
the frame, their exact channels, and the frame's inverse, so its depth does not grow with time. The
pumps of a cluster state are an example. Those of a toric code are not, because the flip of one pump
changes the stabilizer of the next.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...model.blocks import Block, commute
from ...model.forms import Form, PauliString, letters_of, support
from ...model.structure.frames import (
    Algebra,
    Frame,
    FrameGate,
    algebras_spanning,
    anticommute,
    frame_of,
    paulis_on,
)
from ...model.structure.splitting import split_paulis
from .. import pumps
from ..factors import Expansion, Factor, Terms
from ..frame_gates import frame_factor, sketch_factor
from ..noise_estimate import Exposure, device_error, local_exposure, partners_of, routing_factor
from ..request import Request
from .general import GENERAL
from .ising import ISING
from .pauli import PAULI, noise
from .route import Estimate, Route
from .shift import SHIFT

_INNER_ROUTES = (PAULI, ISING, SHIFT, GENERAL)
"""The routes for the blocks within the frame, from the cheapest on."""


class _Framed(NamedTuple):
    """A frame, and the independent blocks in it. Their qubits are positions in the whole block."""

    frame: Frame
    blocks: list[Block]


def _qubit_algebra(jump: Form) -> Algebra | None:
    """Return the X, Y and Z of a jump that is an operator on one qubit in some frame."""
    # A fifth string would rule that out, so no matrix is expanded further.
    strings = [string for string, _ in islice(jump.pauli_strings(), 5)]
    algebras = algebras_spanning(strings) if len(strings) < 5 else []
    return algebras[0] if len(algebras) == 1 and len(algebras[0]) == 3 else None


@lru_cache(maxsize=16)
def _framed(block: Block) -> _Framed | None:
    """Return the block in the frame of its jumps, or ``None`` if they have none or need none."""
    if block.num_qubits < 2 or block.memory is not None:
        return None
    distinct: dict[frozenset[PauliString], Algebra] = {}
    for algebra in filter(None, map(_qubit_algebra, block.jumps)):
        distinct.setdefault(frozenset(algebra), algebra)
    algebras = list(distinct.values())
    if all(len(support(string)) == 1 for algebra in algebras for string in algebra):
        return None
    for number, algebra in enumerate(algebras):
        if not commute([s for other in algebras[:number] for s in other[:2]], list(algebra[:2])):
            return None
    if block.in_pauli_form is None:
        return None
    frame = frame_of(algebras)
    return _Framed(frame, split_paulis(frame.block(block.in_pauli_form)))


def frame_for(block: Block) -> Frame | None:
    """Return the frame that this route would take for a block, if it has one."""
    framed = _framed(block)
    return None if framed is None else framed.frame


def _pump_kinds(inner: Block, request: Request) -> list[str] | None:
    """Return the kinds of an inner block's jumps, if it is to be run as a pump."""
    kinds = pumps.jump_kinds(inner, request.longest)
    if kinds is None or request.options.dilation == "sz-nagy":
        return None
    can_sample = request.reading.precision > 0 and not request.options.weight_one
    return kinds if can_sample or pumps.is_pure(kinds) else None


def _inner_request(framed: _Framed, request: Request) -> Request:
    """Return the request for a block within the frame, where nothing is known of the state."""
    count = len(framed.blocks)
    request = request.with_reading(from_level=False, only_z=False, in_z=False, in_frame=False)
    request = request.with_options(tolerance=request.options.tolerance / count)
    if request.options.max_ancillas is not None:
        dissipative = sum(bool(inner.jumps) for inner in framed.blocks)
        request = request.with_options(max_ancillas=request.options.max_ancillas // dissipative)
    return replace(request, room=request.room / count)


def _inner_route(inner: Block, request: Request) -> Route | None:
    return next((route for route in _INNER_ROUTES if route.fits(inner, request)), None)


def _fits(block: Block, request: Request) -> bool:
    if request.options.order is not None or request.options.paper:
        return False
    if (framed := _framed(block)) is None:
        return False
    request = _inner_request(framed, request)
    if request.options.max_ancillas == 0:
        return False
    for inner in framed.blocks:
        route = _inner_route(inner, request)
        if route is None or (inner.num_qubits == block.num_qubits and route is not ISING):
            return False
        # Whether an undamped oscillation shows at t = ∞ is known only outside the frame.
        is_damped = inner.num_qubits == 1 and inner.paulis is None
        if request.longest == np.inf and inner.hamiltonian.size and not is_damped:
            return False
    return True


def _pairs(framed: _Framed, request: Request) -> list[FrameGate]:
    """Return the gates of the frame that give way to two ancillas between their qubits.

    A device has no idle qubit beside each site of a chain. With two ancillas in every second bond,
    the whole circuit lies on a line and needs no routing.
    """
    device, frame = request.target.device, framed.frame
    if device is None or len(device.couplers) == device.num_qubits * (device.num_qubits - 1) // 2:
        return []
    at: dict[int, list[FrameGate]] = defaultdict(list)
    for gate in frame.couplings:
        for qubit in gate.qubits:
            at[qubit].append(gate)
    if any(len(own) > 2 or not own[0].commutes_with(own[-1]) for own in at.values()):
        return []
    # A pump can be paired if its stabilizer is what the frame's gates spread, and not its flip.
    free = {
        qubit
        for inner in framed.blocks
        if _pump_kinds(inner, request) and (qubit := inner.qubits[0]) in at
        if len(support(frame.original(paulis_on(qubit)[2])[0])) > 1
    }
    found = []
    for qubit, gate in _along_chains(at):
        # The site at which a chain begins has room for an ancilla beside it.
        if len(at[qubit]) == 2 and free.issuperset(gate.qubits):
            free -= set(gate.qubits)
            found.append(gate)
    return found


def _along_chains(at: dict[int, list[FrameGate]]) -> Iterator[tuple[int, FrameGate]]:
    """Walk along chains and rings, and yield each gate with the qubit from which it is reached."""
    seen = set()
    for qubit in sorted(at, key=lambda qubit: (len(at[qubit]), qubit)):
        while gate := next((gate for gate in at[qubit] if gate not in seen), None):
            seen.add(gate)
            yield qubit, gate
            qubit = sum(gate.qubits) - qubit


def _estimate(block: Block, request: Request) -> Estimate:
    framed = _framed(block)
    assert framed is not None
    request, estimates = _inner_request(framed, request), []
    for inner in framed.blocks:
        if _pump_kinds(inner, request):
            estimates.append(Estimate(gates=2, numbers=16, exposure=Exposure(2, 2)))
        elif route := _inner_route(inner, request):
            estimates.append(route.estimate(inner, request))
    couplings = [gate.qubits for gate in framed.frame.couplings]
    routed = 2 * len(couplings) * routing_factor(partners_of(couplings), request)
    outer = local_exposure(routed, block.num_qubits)
    worst = max(estimates, key=lambda estimate: device_error(estimate.exposure, request))
    exposure = worst.exposure._replace(
        gates=worst.exposure.gates + outer.gates, layers=worst.exposure.layers + outer.layers
    )
    return Estimate(
        gates=2 * len(couplings) + sum(estimate.gates for estimate in estimates),
        numbers=sum(estimate.numbers for estimate in estimates),
        exposure=exposure,
        weight=max(estimate.weight for estimate in estimates),
    )


def _expand(block: Block, request: Request) -> Expansion:
    framed, reading = _framed(block), request.reading
    assert framed is not None
    frame, request = framed.frame, _inner_request(framed, request)
    pumped, others = {}, []
    for inner in framed.blocks:
        if kinds := _pump_kinds(inner, request):
            pumped[inner.qubits[0]] = pumps.Pump.of(inner, kinds, request.at)
        elif route := _inner_route(inner, request):
            qubits = tuple(block.qubits[qubit] for qubit in inner.qubits)
            others.append(route.expand(_on_qubits(inner, qubits, request), request))

    opening = _without_leading_diagonals(frame.gates) if reading.from_level else frame.gates
    pairs = [gate for gate in _pairs(framed, request) if gate in opening or not reading.in_frame]
    # The circuit of a pair stands in for its gate, and for the one-qubit gates that follow it.
    paired = {qubit for gate in pairs for qubit in gate.qubits}
    turns = [gate for gate in frame.gates if anticommute(*gate) and gate.qubits[0] in paired]
    within = Frame((*pairs, *turns), ())
    opening = [gate for gate in opening if gate not in within.gates]
    closing = [gate for gate in frame.gates if reading.in_frame or gate not in within.gates]
    if reading.only_z and not reading.in_frame:
        closing = _without_leading_diagonals(closing)

    factors: list[Factor] = [frame_factor(block, gate, len(request.at)) for gate in opening]
    factors += _pauli_errors(block, pumped, within, request)
    for gate in pairs:
        factors.append(_pair(block, gate, within, pumped, reading.in_frame))
    for home, pump in pumped.items():
        if home not in paired:
            factors.append(sketch_factor(block, (home,), pumps.qubit_sketch(pump), pump.operators))
    factors += [factor for expansion in others for factor in expansion.factors]
    factors += [frame_factor(block, gate, len(request.at)) for gate in reversed(closing)]

    estimates: dict[str, float] = defaultdict(float)
    for own in [one.estimates for one in others] + [pump.estimates for pump in pumped.values()]:
        for name, value in own.items():
            estimates[name] += value
    return Expansion(
        factors,
        sum((expansion.error for expansion in others), np.zeros(len(request.at))),
        estimates=dict(estimates),
        measured_in=(frame, block.qubits) if reading.in_frame else None,
    )


def _pauli_errors(
    block: Block, pumped: dict[int, pumps.Pump], rest: Frame, request: Request
) -> list[Factor]:
    """Return the pumps' Pauli errors, at a place where the ``rest`` of the frame is yet to come."""
    exposures = {
        rest.original(string)[0]: exposure
        for home, pump in pumped.items()
        for string, exposure in zip(paulis_on(home), pump.exposures)
        if exposure.any()
    }
    if not exposures:
        return []
    return noise(block, dict(enumerate(exposures)), np.array([*exposures.values()]), request)


def _on_qubits(inner: Block, qubits: tuple[int, ...], request: Request) -> Block:
    """Return the block on the system's qubits: the same object in each stage, to share solvers."""
    return request.cache.once(inner, replace, inner, qubits=qubits)


def _without_leading_diagonals(gates: Iterable[FrameGate]) -> list[FrameGate]:
    """Return the gates without the diagonal ones that no other precedes on their qubits.

    Those change no basis state. In the frame's inverse, they change no measurement of Z.
    """
    kept, touched = [], set[int]()
    for gate in gates:
        if not (gate.is_diagonal and touched.isdisjoint(gate.qubits)):
            kept.append(gate)
            touched.update(gate.qubits)
    return kept


def _pair(
    block: Block, gate: FrameGate, rest: Frame, pumped: dict[int, pumps.Pump], stays_in_frame: bool
) -> Terms:
    """Return the factor of the two pumps on a gate's qubits, with the ``rest`` of the frame."""
    qubits = gate.qubits
    stabilizers = [rest.original(paulis_on(qubit)[2])[0] for qubit in qubits]
    axes = "".join(letters_of(string)[qubit] for string, qubit in zip(stabilizers, qubits))
    flips = "".join(letters_of(string)[qubit] for string, qubit in zip(gate, qubits))
    sketch_of = pumps.pair_sketch_into_frame if stays_in_frame else pumps.pair_sketch
    return sketch_factor(block, qubits, sketch_of([pumped[q] for q in qubits], axes, flips))


FRAME = Route(
    "fused",
    "one Clifford frame turns each jump into an operator on one qubit",
    _fits,
    _estimate,
    _expand,
)
