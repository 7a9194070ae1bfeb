"""The routes for non-Markovian blocks: baths solved by HEOM, and dynamical maps as given.

There is no Lindblad equation, but the map to each time is still one channel.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import limits
from ...channels.memory.convergence import BathCache
from ...channels.memory.maps import BathMaps, content_of, kraus_operators
from ...channels.operators import Family
from ...exceptions import InputError
from ...model.blocks import Block
from ..dilation import expand_families, takes_signs
from ..factors import Expansion
from ..lowering import lowering_for
from ..lowering.sz_nagy import dense_gates
from ..noise_estimate import dense_exposure
from ..request import Request
from .route import Estimate, Route

_EXACT_RUN_ERROR = 1e-3
"""The error that baths may leave in a run without shots. Less needs a deeper hierarchy."""
_FINEST, _COARSEST = 2e-5, 0.05
"""The range of the error that is asked of one block's hierarchy.

Below it, the error of a bath's tabulated spectrum would show. Above it, successive HEOM depths can
agree by chance.
"""
_SOLVER_ERROR = 1e-4
"""Where no weight may be negative, a given map this near to a channel counts as one."""
_POSITIVITY_SHARE = 0.2
"""The share of the allowed error that is kept for making the maps completely positive."""


def why_not_memory(block: Block, request: Request) -> str:
    """Return the message for a non-Markovian block that neither route fits."""
    assert block.memory is not None
    cause, options = block.memory.cause, request.options
    if options.method not in ("auto", "numeric"):
        return (
            f'method="{options.method}" needs a Lindblad equation, but the system {cause}. Use '
            'method="auto".'
        )
    if options.order is not None:
        return f"order counts jumps, but the system {cause}. Leave it out."
    is_known = block.scope.levels is not None or block.num_qubits <= limits.DENSE_QUBITS
    levels = f"{len(block.real_levels):,} levels on " if is_known else ""
    return (
        f"{levels}{block.num_qubits} qubits are coupled in one block, which {cause}. The limit for "
        f"its hierarchy or maps is {limits.MEMORY_LEVELS} levels on {limits.DENSE_QUBITS} qubits. "
        "Keep fewer levels; simulate counts only those that the state can reach."
    )


def _is_small(block: Block, request: Request) -> bool:
    return (
        request.options.order is None
        and block.num_qubits <= limits.DENSE_QUBITS
        and len(block.real_levels) <= limits.MEMORY_LEVELS
    )


def _has_baths(block: Block, request: Request) -> bool:
    return block.memory is not None and bool(block.memory.baths) and _is_small(block, request)


def _has_maps(block: Block, request: Request) -> bool:
    return block.memory is not None and block.memory.maps is not None and _is_small(block, request)


def _estimate(block: Block, request: Request) -> Estimate:
    size = block.num_qubits
    numbers = 16.0 * len(block.real_levels) ** 2 * 4**size
    gates = dense_gates(size)
    exposure = dense_exposure(gates, size + 1, 1, request)
    return Estimate(gates=gates, numbers=numbers, exposure=exposure, weight=1.0 + size)


def _tolerance(block: Block, request: Request) -> float:
    """Return the block's share of the error, among the blocks that are measured together."""
    assert block.memory is not None
    whole = max(request.reading.precision / 2 or _EXACT_RUN_ERROR, request.options.tolerance)
    together = block.memory.peers
    if request.reading.allows_signs:
        # Expectation values are wanted, and not samples of all the qubits.
        together = min(together, request.reading.string_weight)
    return max(min(whole, _COARSEST) / together / request.reading.magnification, _FINEST)


def _expand_baths(block: Block, request: Request) -> Expansion:
    tolerance = _tolerance(block, request)
    key, aim = (content_of(block), tolerance), (1 - _POSITIVITY_SHARE) * tolerance
    shared = request.cache.once(None, BathCache)
    solver = request.cache.once(key, BathMaps, block, aim, request.expected_points, shared)
    maps, error = solver(request.at)
    # Negative terms within the maps' own error say nothing of the bath.
    allowed = tolerance - error if takes_signs(request) else 2 * tolerance
    families, change = _operators(block, request, maps, allowed)
    expansion = _dilated(block, request, families, 0.0)
    return replace(expansion, estimates={"bath_error": error + float(change.max())})


def _expand_maps(block: Block, request: Request) -> Expansion:
    assert block.memory is not None
    given = block.memory.maps
    assert given is not None
    hidden = min(request.reading.precision / 10, 1e-3) / request.reading.magnification
    allowed = max(request.options.tolerance / 2, hidden)
    if not takes_signs(request):
        allowed = max(allowed, _SOLVER_ERROR)
    maps = given.maps[given.numbers(request.times)]
    limits.check_table(16.0 * maps.size, "The maps", times=len(maps))
    return _dilated(block, request, *_operators(block, request, maps, allowed))


def _operators(
    block: Block, request: Request, maps: np.ndarray, allowed: float
) -> tuple[list[Family], np.ndarray]:
    """Return the maps' Kraus operators, and how far they are from the maps at each time."""
    dim = 2**block.num_qubits
    limits.check_table(8.0 * maps[:, 0].size * dim**2, "The Kraus operators", times=len(maps))
    families, change, negative = kraus_operators(maps, block.real_levels, dim, allowed)
    if any(family.sign < 0 for family in families) and not takes_signs(request):
        worst = np.argmax(negative)
        raise InputError(
            f"The map to the time {request.times[worst]:g} is not completely positive: its "
            f"negative terms weigh {negative[worst]:.2g}. It needs signed weights, which "
            'KrausSeriesSampler and dilation="stinespring" have not. Use KrausSeriesEstimator with '
            'dilation="auto".'
        )
    return families, change


def _dilated(
    block: Block, request: Request, families: list[Family], error: np.ndarray | float
) -> Expansion:
    options = request.options
    is_free = options.max_ancillas is None and not options.paper and len(families) == 1
    if is_free and 2 < block.num_qubits < 7 and not lowering_for(request.target).counts_gates:
        # On our simulator, one circuit for all of the d² terms costs no more than one of them.
        request = request.with_options(weight_one=True)
    return expand_families(block, request, families, error)


BATHS = Route(
    "numeric",
    "baths with memory, by a hierarchy of equations: see bath_error",
    _has_baths,
    _estimate,
    _expand_baths,
    knows_memory=True,
)
GIVEN_MAPS = Route(
    "numeric",
    "given maps, each term dilated by its singular values",
    _has_maps,
    _estimate,
    _expand_maps,
    knows_memory=True,
)
