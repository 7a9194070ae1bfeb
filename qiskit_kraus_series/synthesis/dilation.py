"""From Kraus operators to a factor: they are truncated, checked, and dilated to unitaries."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..channels.choi import Scattered
from ..channels.operators import Dense, Family, Ladders, SeriesTooLong
from ..channels.truncation import NEGLIGIBLE, dropped_probability, prune, prune_signed
from ..device.target.default import DEFAULT_ESTIMATOR
from ..exceptions import KrausSeriesError
from ..model.analysis import DEFAULT_TOLERANCE
from ..model.blocks import Block
from ..model.forms import Entries
from ..model.numbers import EPS
from ..model.sites import qubits_for
from .factors import Dilated, Expansion, Terms, Unbuilt
from .lowering import lowering_for, sz_nagy
from .request import Request

_ROUNDING = 1e-8
"""How far Σ K†K may stray from I by rounding, about √ε, before a route is given up."""
_SMALL_BLOCK_QUBITS = 2
"""A channel on this many qubits has at most 16 Kraus operators, so all can be kept."""
_SMALL_BLOCK_TOLERANCE = 1e-14
"""Just above the rounding of a sum of probabilities, which no series can get below."""


def keeping_cheap_terms(block: Block, request: Request) -> Request:
    """Return the request, with a tolerance near rounding for a small block without shots."""
    options = request.options
    is_exact = request.target == DEFAULT_ESTIMATOR and not request.reading.precision
    is_cheap = block.num_qubits <= _SMALL_BLOCK_QUBITS and block.memory is None
    if is_exact and is_cheap and _SMALL_BLOCK_TOLERANCE < options.tolerance <= DEFAULT_TOLERANCE:
        return request.with_options(tolerance=_SMALL_BLOCK_TOLERANCE)
    return request


def takes_signs(request: Request) -> bool:
    """Return whether terms may have negative weights, which samples and Stinespring forbid."""
    return request.reading.allows_signs and not request.options.weight_one


def budget(request: Request, error: np.ndarray | float = 0.0) -> float:
    """Return the probability that may be dropped, if the operators already err by ``error``."""
    tolerance = request.options.tolerance / _cost_of_dropping(request)
    spent = np.resize(error, len(request.at) - request.spare_points).max()
    return max(tolerance - spent, tolerance / 2)


def _cost_of_dropping(request: Request) -> int:
    """A Stinespring circuit puts the dropped probability back, which errs by as much again."""
    return 2 if request.options.weight_one else 1


def expand_families(
    block: Block, request: Request, families: list[Family], error: np.ndarray | float = 0.0
) -> Expansion:
    """Truncate a block's Kraus operators and dilate them, as most routes do last.

    ``error`` is what the operators already err by at each point.

    Raises:
        SeriesTooLong: If the operators have lost too many digits.
        KrausSeriesError: If the dilation that is asked for cannot hold them.
    """
    request = keeping_cheap_terms(block, request)
    options = request.options
    if request.longest == np.inf:
        # A symmetry that holds to the input's rounding gives a channel only to that rounding.
        error = error + 4 * block.eps * np.isinf(request.times)
    if any(family.sign < 0 for family in families):
        families, dropped = prune_signed(families, budget(request, error))
        error = error + _cost_of_dropping(request) * dropped
        if options.weight_one and any(family.sign < 0 for family in families):
            raise KrausSeriesError(
                'Negative rates give signed weights here, which dilation="stinespring" has not. '
                'Use "auto".'
            )
    else:
        families = prune(families, budget(request, error) if options.order is None else 0.0)
        # What an integrator loses is no fault of the route.
        error = checked_error(request, families, error, block.drive is None)
    if options.order is None:
        total = sum(family.weights.sum(axis=0) for family in families)
        allowance = max(float(np.min((options.tolerance - error) / total)), 0.0)
        threshold = options.tolerance / _cost_of_dropping(request)
        request = replace(request, threshold=threshold, allowance=allowance)
    return as_expansion(block, request, dilation_of(block.qubits, families, request), error)


def expand_channel(operators: np.ndarray, request: Request) -> Expansion:
    """Return the expansion at one point of a channel with these Kraus ``operators``."""
    qubits = tuple(range(qubits_for(operators.shape[-1])))
    operators = operators[np.abs(operators).max(axis=(1, 2)) ** 2 > NEGLIGIBLE]
    families = [_family(operator) for operator in operators]
    return Expansion([dilation_of(qubits, families, request)], np.zeros(1))


def _family(operator: np.ndarray) -> Family:
    """Return one operator as a weighted permutation if it is one, and else as a dense matrix."""
    entries = Entries.from_dense(operator * (np.abs(operator) > NEGLIGIBLE))
    if not entries.is_ladder:
        return Dense(operator[None, None])
    targets, values = np.full(entries.dim, -1), np.zeros(entries.dim, dtype=complex)
    targets[entries.cols], values[entries.cols] = entries.rows, entries.values
    return Ladders(targets, values[None, None], np.zeros(entries.dim))


def dilation_of(
    qubits: tuple[int, ...],
    families: list[Family],
    request: Request,
    diagonal: tuple[int, ...] = (),
) -> Unbuilt:
    """Return the factor of these operators, by the Stinespring or the Sz.-Nagy dilation."""
    if request.options.weight_one:
        size = lowering_for(request.target).size_together(families, request)
        weights, numbers = np.ones((1, len(request.at))), np.zeros(1, dtype=int)
    else:
        size = sz_nagy.size_of(families, request)
        weights = np.concatenate([family.sign * family.weights for family in families])
        numbers = np.repeat(np.arange(len(families)), [len(family.values) for family in families])
    build = partial(_dilate, qubits, families, request, diagonal)
    return Unbuilt(qubits, _at_points_run(weights, request), size, numbers, build, diagonal)


def _dilate(
    qubits: tuple[int, ...], families: list[Family], request: Request, diagonal: tuple[int, ...]
) -> Expansion:
    times = request.times
    if request.options.weight_one:
        terms = [lowering_for(request.target).together(families, times, request)]
    else:
        terms = [term for family in families for term in sz_nagy.dilate(family, times, request)]
    return with_circuits(qubits, request, terms, families, diagonal)


def checked_error(
    request: Request, families: list[Family], error: np.ndarray | float, strict: bool = True
) -> np.ndarray:
    """Return the error with the probability that truncation dropped added to it.

    Raises:
        SeriesTooLong: With ``strict``, if more is missing than truncation can have dropped.
    """
    dropped = dropped_probability(families)
    within = dropped <= budget(request, error) + _ROUNDING + 10 * error
    if (
        strict
        and request.options.order is None
        and not within[: len(within) - request.spare_points].all()
    ):
        raise SeriesTooLong(
            f"The method loses too many digits here: the probabilities miss 1 by "
            f'{dropped.max():.2g}. Use method="auto", or a shorter time.'
        )
    return error + _cost_of_dropping(request) * dropped


def as_expansion(block: Block, request: Request, factor: Unbuilt, error: np.ndarray) -> Expansion:
    """Return the expansion of one factor, with the Hamiltonian's rounding in its error."""
    if not block.matrices.hamiltonian.is_diagonal:
        # Rounding in a large frequency leaks into everything that the matrix couples it to.
        error = error + rounding(block, request)
    factor = replace(factor, weights=_at_points_run(factor.weights, request))
    return Expansion([factor], _at_points_run(error, request))


def with_circuits(
    qubits: tuple[int, ...],
    request: Request,
    terms: list[Dilated],
    families: Sequence[Family | Scattered],
    diagonal: tuple[int, ...] = (),
) -> Expansion:
    """Return what an :class:`Unbuilt` becomes: its terms, and the error of omitted gates."""
    error = np.sum([term.error for term in terms], axis=0)
    terms = [replace(term, weights=_at_points_run(term.weights, request)) for term in terms]
    operators = partial(_first_operators, families, request.times, 2 ** len(qubits))
    factor = Terms(qubits, terms, operators, diagonal=diagonal)
    return Expansion([factor], _at_points_run(error, request))


def _at_points_run(table: np.ndarray, request: Request) -> np.ndarray:
    """Return a table whose last axis is the points, without the spare points."""
    return table[..., : len(request.at) - request.spare_points]


def rounding(block: Block, request: Request) -> np.ndarray:
    """Return, for each point, the phase error that the rounding of the Hamiltonian causes."""
    size = block.matrices.hamiltonian.size if block.drive is None else 0.0
    return EPS * size * np.where(np.isinf(request.times), 0, request.times)


def _first_operators(
    families: Sequence[Family | Scattered], times: np.ndarray, dim: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the dense Kraus operators at the first point, and their signs."""
    parts = [f.dense(dim) if isinstance(f, Scattered) else f.dense(times).values for f in families]
    operators = np.concatenate(parts)[:, 0]
    return operators, np.repeat([f.sign for f in families], list(map(len, parts)))
