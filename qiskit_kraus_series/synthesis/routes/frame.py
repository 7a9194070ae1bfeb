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
    request = request.with_reading(from_level=False, only_z=False, in_z=False)
    request = request.with_options(tolerance=request.options.tolerance / count)
    if request.options.max_ancillas is not None:
        dissipative = sum(bool(inner.jumps) for inner in framed.blocks)
        request = request.with_options(max_ancillas=request.options.max_ancillas // dissipative)
    return replace(request, room=request.room / count)


def _inner_route(inner: Block, request: Request) -> Route | None:
    return next((route for route in _INNER_ROUTES if route.fits(inner, request)), None)


def _fits(block: Block, request: Request) -> bool:
    if request.options.order is not None or request.options.paper or block.num_qubits < 2:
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
    framed = _framed(block)
    assert framed is not None
    frame, own = framed.frame, _inner_request(framed, request)
    factors: list[Factor] = []
    error, estimates = np.zeros(len(request.at)), defaultdict[str, float](float)
    pumped: dict[int, pumps.Pump] = {}
    with_field = set()
    # By Pauli string on the block's own qubits, the exposure to the pumps' Pauli errors.
    exposures: dict[PauliString, np.ndarray] = {}
    for inner in framed.blocks:
        if (kinds := _pump_kinds(inner, own)) is None:
            route, qubits = _inner_route(inner, own), tuple(block.qubits[q] for q in inner.qubits)
            assert route is not None
            expansion = route.expand(_on_qubits(inner, qubits, request), own)
            factors += expansion.factors
            error = error + expansion.error
            for name, value in expansion.estimates.items():
                estimates[name] += value
            continue
        (home,) = inner.qubits
        pump = pumped[home] = pumps.Pump.of(inner, kinds, request.at)
        with_field |= {home} if pumps.has_field(inner) else set()
        if inner.drive and inner.drive.functions:
            estimates["integration_error"] += pump.integration_error
        for string, exposure in zip(paulis_on(home), pump.exposures):
            if exposure.any():
                exposures[frame.original(string)[0]] = exposure

    pairs = _pairs(framed, own)
    for gate in pairs:
        factors.append(_pair(block, frame, gate, [pumped.pop(q) for q in gate.qubits], with_field))
    for home, pump in pumped.items():
        sketch = pumps.qubit_sketch(pump, home in with_field)
        factors.append(sketch_factor(block, (home,), sketch, pump.operators))
    paired = {qubit for gate in pairs for qubit in gate.qubits}
    gates = [
        gate
        for gate in frame.gates
        if gate not in pairs and not (anticommute(*gate) and paired.issuperset(gate.qubits))
    ]
    before = _without_leading_diagonals(gates) if request.reading.from_level else gates
    after = _without_leading_diagonals(gates) if request.reading.only_z else gates
    table = np.reshape([*exposures.values()], (-1, len(request.at)))
    factors = [
        *noise(block, dict(enumerate(exposures)), table, own.with_options(weight_one=False)),
        *(frame_factor(block, gate, len(request.at)) for gate in before),
        *factors,
        *(frame_factor(block, gate, len(request.at)) for gate in reversed(after)),
    ]
    return Expansion(factors, error, estimates=dict(estimates))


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
    block: Block, frame: Frame, gate: FrameGate, two: list[pumps.Pump], with_field: set[int]
) -> Terms:
    """Return the factor of the two pumps on the qubits of a gate that is left out of the frame."""
    stabilizers = [frame.original(paulis_on(qubit)[2])[0] for qubit in gate.qubits]
    axes = "".join(letters_of(string)[qubit] for string, qubit in zip(stabilizers, gate.qubits))
    flips = "".join(letters_of(string)[qubit] for string, qubit in zip(gate, gate.qubits))
    sketch = pumps.pair_sketch(two, axes, flips, not with_field.isdisjoint(gate.qubits))
    return sketch_factor(block, gate.qubits, sketch)


FRAME = Route(
    "fused",
    "one Clifford frame turns each jump into an operator on one qubit",
    _fits,
    _estimate,
    _expand,
)
