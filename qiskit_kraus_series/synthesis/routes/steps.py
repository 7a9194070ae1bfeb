"""Any other local Lindbladian: layers of small parts, each by its exact channel, in steps.

This is the one route whose depth grows with time, and whose error is estimated and not bounded.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ... import limits
from ...exceptions import KrausSeriesError
from ...series.stepping.estimate import StepError, candidates, choose_counts
from ...series.stepping.order import extrapolation, schedule
from ...systems.blocks import Block
from ...systems.structure.local import layers_of, why_not_local
from ..factors import CircuitSize, Expansion, Unbuilt
from ..lowering import lowering_for
from ..request import Request
from .route import Estimate, Route
from .stepped_circuits import build_steps, part_gates

_EXACT_TARGET = 3e-5
"""The step error that an exact run aims for."""


class _Counts(NamedTuple):
    """The counts of steps, their error, and the ``doubt`` of each one's term."""

    counts: tuple[int, ...]
    error: float
    doubts: np.ndarray


def why_not_steps(block: Block, request: Request) -> str:
    options = request.options
    if options.order is not None or options.paper or request.longest == np.inf:
        return 'they take no order, construction="paper" or infinite time'
    if block.drive.signed if block.drive else not block.is_plain:
        return "they take no negative rates"
    return why_not_local(block)


def _fits(block: Block, request: Request) -> bool:
    return not why_not_steps(block, request)


def _target_error(request: Request) -> float:
    return request.reading.precision / 2 or _EXACT_TARGET


def _estimate(block: Block, request: Request) -> Estimate:
    """The error of s steps is about t³ times the cube of a typical term, over s²."""
    layers, bias = layers_of(block), _target_error(request)
    strength = max((part.hamiltonian.size for layer in layers for part in layer), default=0.0)
    turns = 2 * strength * (request.longest or 0.0)
    count = int(np.clip(np.sqrt(turns**3 / bias) / 8, 1, limits.STEPS))
    size = _size(layers, max(request.options.steps or [count]))
    return Estimate(
        gates=size.gates, ancillas=size.ancillas, numbers=4000 * block.num_qubits, bias=bias
    )


def _size(layers: list[list[Block]], count: int) -> CircuitSize:
    gates = [sum(map(part_gates, layer)) for layer in layers]
    total = sum(gates[layer] for layer, _, _ in schedule(len(layers), count))
    has_jumps = any(part.jumps for layer in layers for part in layer)
    return CircuitSize(total, int(has_jumps), 0)


def _expand(block: Block, request: Request) -> Expansion:
    lowering, num_points = lowering_for(request.target), len(request.at)
    is_deep = max(request.options.steps or [3]) > 2
    if block.jumps and is_deep and block.num_qubits > lowering.max_stepped_qubits:
        raise KrausSeriesError(
            f"The default simulator cannot hold a light cone of {block.num_qubits} qubits that are "
            f"coupled by steps: the limit for its density matrix is {limits.NOISY_QUBITS}. Use "
            "fewer sites, or give a precision and wrap a Sampler: a device's, or Aer's with a "
            "matrix product state."
        )
    layers = layers_of(block)
    counts, step_error, doubts = _counts(layers, request)
    visits = _visits(layers, counts)
    limits.check_table(
        visits * num_points * lowering.numbers_per_part,
        "The angles of the steps",
        "Use fewer steps.",
        times=num_points,
    )
    own = request.with_options(tolerance=request.options.tolerance / max(visits, 1))
    runs = extrapolation(counts)
    factor = Unbuilt(
        block.qubits,
        np.repeat(runs.weights[:, None], num_points, axis=1),
        _size(layers, max(counts)),
        np.arange(len(counts)),
        partial(build_steps, block, layers, runs, doubts, own),
        is_final=bool(block.jumps),
    )
    estimates = {"step_error": step_error}
    return Expansion([factor], np.zeros(num_points), estimates=estimates, steps=counts)


def _counts(layers: list[list[Block]], request: Request) -> _Counts:
    given, reading = request.options.steps, request.reading
    if not layers:
        counts = given or (1,)
        return _Counts(counts, 0.0, np.zeros(len(counts)))
    exact, target = not reading.precision, _target_error(request)
    signed = reading.allows_signs and not request.options.weight_one
    options = [given] if given else list(candidates(exact, signed))
    fitting = [counts for counts in options if _visits(layers, counts) <= limits.STEP_PARTS]
    if not fitting:
        raise _too_much_work(f"The steps apply {_visits(layers, options[0]):,} small channels")
    error = StepError(layers, request.at, reading.string_weight, exact)
    counts, step_error = choose_counts(error, fitting, target)
    if len(fitting) < len(options) and step_error > (reading.precision or 30 * target):
        raise _too_much_work(f"{counts[-1]} steps leave an error of about {step_error:.2g}")
    if not given and step_error > max(30 * target, 0.1):
        raise KrausSeriesError(
            f"{limits.STEPS} steps, the limit, leave an error of about {step_error:.2g}. Use a "
            "shorter time, or move fast frequencies into a rotating frame."
        )
    if not exact or len(counts) == 1:
        return _Counts(counts, step_error, np.zeros(len(counts)))
    # The user's values change when the coarsest count is dropped. The patches say how much of
    # such a change is still left as an error, unless they see none.
    change = error.change(counts)
    share = np.clip(2 * step_error / change, 0.03, 1) if change > 1e-9 else 1.0
    without_coarsest = np.append(0, extrapolation(counts[1:]).weights)
    doubts = share * (1 - without_coarsest / extrapolation(counts).weights)
    return _Counts(counts, step_error, doubts)


def _visits(layers: list[list[Block]], counts: tuple[int, ...]) -> int:
    """How often a part is applied, in the circuits of all these counts."""
    sizes = [len(layer) for layer in layers]
    return sum(sizes[layer] for steps in counts for layer, _, _ in schedule(len(layers), steps))


def _too_much_work(cause: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"{cause}. The limit for a system of this size is the steps that apply "
        f"{limits.STEP_PARTS:,} small channels in all. Use a shorter time, fewer sites or a "
        "coarser precision."
    )


STEPS = Route(
    "steps",
    "no exact route was taken, so depth grows with time: see step_error",
    _fits,
    _estimate,
    _expand,
)
