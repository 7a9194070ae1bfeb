"""Resolving values far below the norm of their operator, such as photon numbers at weak drive.

The errors of an exact run are absolute: a tolerance on the dropped probability, and the rounding of
Pauli strings that nearly cancel. A value that these would hide is run a second time, with a
tolerance to suit it and with its operator written in projectors, which cancel nothing.

A *count* is an operator such as a population or a number of quanta, whose diagonal has one sign and
is zero somewhere. A *row* here is one operator's values at all times.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...channels.truncation import NEGLIGIBLE
from ...exceptions import KrausSeriesError, warn_caller
from ...model.analysis import DEFAULT_TOLERANCE
from ...model.forms import parity_signs
from ...model.numbers import EPS
from ...model.observables import collect, in_paulis, norm_bound
from ...model.system import LindbladSystem, blocks_of
from .entries import Operator
from .experiments import Experiment, Measured
from .interpolation import Interpolator

_RERUN_ERROR, _AIMED_ERROR, _WARNED_ERROR = 1e-4, 1e-6, 1e-2
"""The relative errors past which a value is run again, that it then aims for, and that warn."""
_MOST_QUBITS = 7
"""The widest block that is run again, and the most qubits that a count's projectors may span.

The number of projectors doubles with each qubit.
"""
_FAINT = 1e-4
"""If all counts are below this share of their norms, small values are what the run is about.

Only then is a costly second run made, or a warning given.
"""
_CHEAP_QUBITS, _CHEAP_ENTRIES = 3, 2**15
"""The widest block, and the most entries of ρ over all times, for which a second run is cheap."""
_LIGHTEST_EIGENVALUE = 1e-13
"""The first run prepares a density matrix without its eigenvalues below this."""
ZERO = 1e-28
"""The probability whose amplitude, 1e-14, cannot be told from rounding."""
_APPROXIMATIONS = ("step_error", "bath_error", "simulation_error")
"""The errors in a result's metadata that a finer tolerance does not lower."""


@dataclass(frozen=True, eq=False)
class Scales:
    """The sizes against which the rows of a result count as small.

    Attributes:
        norms: A bound on each row's values, from its operators.
        are_counts: Whether each row's operator is a count. Others are often zero by symmetry, so a
            value that rounding hides is no reason to warn.
        typical: If the state is known, the size that a row is normalized by, and otherwise 0.
        passing: The share of the state that a correlation's earlier operators leave. The errors of
            the evolution that follows shrink with it.
    """

    norms: np.ndarray
    are_counts: np.ndarray
    typical: float = 0.0
    passing: float = 1.0

    def sizes(self, measured: Measured) -> np.ndarray:
        """Return the largest value of each row, as a share of its operators' norm."""
        sizes = np.maximum(np.abs(measured.evs).max(axis=1), self.typical)
        return sizes / np.where(self.norms > 0, self.norms, 1)


class SecondRun(NamedTuple):
    """How to run some rows again.

    Attributes:
        plan: Takes the rows' numbers and finer settings, and returns the experiments.
        run: Runs those experiments.
    """

    plan: Callable[[np.ndarray, Interpolator], list[Experiment]]
    run: Callable[[list[Experiment]], Measured]


def resolve_small_values(
    first: Measured,
    scales: Scales,
    rows: np.ndarray,
    again: SecondRun,
    *,
    interpolator: Interpolator,
    system: LindbladSystem,
) -> Measured:
    """Run again the rows that truncation or rounding hides, and warn if they stay hidden.

    Args:
        first: The result of the first run.
        scales: The sizes against which its rows count as small.
        rows: A mask of the rows that may be run again.
        again: How to run them.
        interpolator: The settings of the first run.
        system: The system, whose size decides whether a second run is affordable.

    Returns:
        The first result, with the rows that were run again replaced.
    """
    if not aims_to_be_exact(interpolator) or _is_approximate(first):
        return first
    sizes, error = scales.sizes(first), first.metadata["truncation_error"]
    # An error past the tolerance comes from the input's digits, and a second run would keep it.
    floor = scales.passing * min(error, DEFAULT_TOLERANCE) + _LIGHTEST_EIGENVALUE
    (small,) = np.nonzero(rows & (scales.norms > 0) & (floor > _RERUN_ERROR * sizes))
    if not len(small):
        return first
    # Beside large counts, a small one is usually a check that the highest level stays empty.
    is_faint = sizes[rows].max() < _FAINT
    qubits = max((block.num_qubits for block in blocks_of(system)), default=0)
    found, rounding, zero = first, NEGLIGIBLE, 10 * NEGLIGIBLE
    if qubits <= (_MOST_QUBITS if is_faint else _CHEAP_QUBITS):
        needed = _AIMED_ERROR * (sizes[small].min() - floor) / max(scales.passing, ZERO)
        most_times = max(4 * first.metadata["times_run"], _CHEAP_ENTRIES >> 2 * qubits)
        second = _run_finer(again, small, interpolator, max(needed, NEGLIGIBLE), most_times)
        if second is not None and not _is_approximate(second):
            found, error = _with_rows(first, small, second), second.metadata["truncation_error"]
            if interpolator.target.instructions.takes_projectors:
                rounding = zero = ZERO
            rounding += second.rounding
    floor = scales.passing * (error + NEGLIGIBLE) + rounding
    sizes, norms = scales.sizes(found)[small], scales.norms[small]
    is_nonzero = (sizes > zero) | (scales.typical > 0)
    if is_faint and len(checked := np.flatnonzero(scales.are_counts[small] & is_nonzero)):
        row = checked[sizes[checked].argmin()]
        warn_if_hidden(sizes[row] * norms[row], floor * norms[row])
    return found


def _run_finer(
    again: SecondRun, rows: np.ndarray, given: Interpolator, tolerance: float, most_times: int
) -> Measured | None:
    """Run at this tolerance, or at the finest that needs no more than ``most_times`` nodes.

    Returns ``None`` if no tolerance is affordable.
    """
    coarsest = given.synthesis.tolerance
    # A finer series can pass a size limit. The first result then stands.
    with suppress(KrausSeriesError):
        for own in np.unique(np.minimum(tolerance * 100.0 ** np.arange(5), coarsest)):
            finer = replace(given, synthesis=replace(given.synthesis, tolerance=own))
            experiments = again.plan(rows, finer)
            if len(experiments[0].curve.nodes) <= most_times:
                return again.run(experiments)
    return None


def warn_if_hidden(size: float, error: float) -> None:
    """Warn if values of this size are too small to trust, given their absolute error."""
    if error > _WARNED_ERROR * size:
        warn_caller(
            f"Values of about {size:.1g} are too small to resolve: rounding and truncation leave "
            f"an error of up to {error:.1g}. Do not trust them, or a ratio of them such as g². If "
            "they come from a weak drive, use a stronger one."
        )


def aims_to_be_exact(interpolator: Interpolator) -> bool:
    """Return whether a run is a simulation without shots, noise or a series cut short."""
    target, synthesis = interpolator.target, interpolator.synthesis
    is_exact = interpolator.precision == 0 and target.is_local and not target.simulates_noise
    return is_exact and synthesis.order is None and synthesis.tolerance <= DEFAULT_TOLERANCE


def _is_approximate(measured: Measured) -> bool:
    """Return whether a result has errors that no tolerance lowers."""
    return any(measured.metadata[name] for name in _APPROXIMATIONS)


def _with_rows(first: Measured, rows: np.ndarray, second: Measured) -> Measured:
    """Return the first result with these rows taken from the second."""
    evs = first.evs.copy()
    evs[rows] = second.evs
    metadata = dict((second if len(rows) == len(evs) else first).metadata)
    metadata["num_circuits"] = first.metadata["num_circuits"] + second.metadata["num_circuits"]
    return Measured(evs, first.variances, metadata)


def as_count(operator: Operator) -> Operator | None:
    """Return a count with its diagonal written as projectors on levels; ``None`` for a non-count.

    The diagonal is split into groups of qubits that it couples. Each group's extreme value is moved
    into the constant, which must then vanish.
    """
    diagonal = {string: c for string, c in operator.items() if all(p in "Z01" for _, p in string)}
    if not any(diagonal) or any(c.imag for c in diagonal.values()):
        return None
    if all(string and "Z" not in dict(string).values() for string in diagonal):
        return operator if len({c.real > 0 for c in diagonal.values()}) == 1 else None
    groups: list[set[int]] = []
    for string in filter(None, diagonal):
        qubits = {qubit for qubit, _ in string}
        qubits = qubits.union(*(group for group in groups if group & qubits))
        if len(qubits) > _MOST_QUBITS:
            return None
        groups = [*(group for group in groups if not group & qubits), qubits]
    paulis = collect((new, c.real * w) for old, c in diagonal.items() for new, w in in_paulis(old))
    constant, rounding = paulis.pop((), 0.0), 8 * EPS * norm_bound(diagonal)
    found = {string: c for string, c in operator.items() if string not in diagonal}
    sign = np.sign(constant)
    for group in groups:
        bit_of = {qubit: bit for bit, qubit in enumerate(sorted(group))}
        levels, values = np.arange(2 ** len(group)), np.zeros(2 ** len(group))
        for string, coefficient in paulis.items():
            if string[0][0] in group:
                mask = sum(1 << bit_of[qubit] for qubit, _ in string)
                values += coefficient * parity_signs(levels & mask)
        least = sign * (sign * values).min()
        constant += least
        for level in np.flatnonzero(np.abs(values - least) > rounding).tolist():
            projector = tuple((qubit, str(level >> bit & 1)) for qubit, bit in bit_of.items())
            found[projector] = complex(values[level] - least)
    return found if sign and abs(constant) <= rounding else None


def accurate_square_root(state: np.ndarray) -> np.ndarray:
    """Return orthogonal columns A with A A† = ``state``, accurate even for small populations.

    Eigenvectors alone would err by the rounding of the largest population, so each level is first
    scaled to a population near 1.
    """
    scale = np.sqrt(np.abs(state.diagonal()) + _LIGHTEST_EIGENVALUE)
    values, vectors = np.linalg.eigh(state / np.outer(scale, scale))
    keep = values > NEGLIGIBLE * values.max()
    columns = scale[:, None] * vectors[:, keep] * np.sqrt(values[keep])
    left, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return (left * sizes)[:, sizes**2 > ZERO] / np.linalg.norm(sizes)
