"""The Sz.-Nagy dilation of a diagonal times a shift of d levels, in O(d) gates.

The subtraction, the amplitudes and the phases are cheaper together than apart. The multiplexer of
the amplitudes can give any sign, so the subtraction need only be right up to signs. It takes its
ancilla in any known basis state, so that ancilla first holds a borrow, which is never uncomputed.
Only the levels that survive must be shifted correctly, so large shifts need short adders or none.
Amplitudes that factor into low and high bits take two small multiplexers. Walsh terms that vanish
at all times are left out, so a linear spectrum costs no two-qubit gate.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...circuit.decompositions import adders, binary, gray
from ...circuit.decompositions.signed_adder import best_chunks, signed_adder
from ...circuit.decompositions.transforms import moebius, unwrap, walsh
from ...circuit.sketch import ROUNDING, Sketch, Template
from ...model.numbers import EPS
from ...model.sites import qubits_for
from ..request import Request

_ANCILLA_COST = 2.5
"""The cost of a second filter in two-qubit gates, for its own readout error.

It is thus used where it saves at least three gates.
"""


class Segment(NamedTuple):
    """The subtraction of ``amount`` from the number that a run of qubits holds."""

    qubits: tuple[int, ...]
    amount: int


def _find_segments(
    sources: np.ndarray, targets: np.ndarray, num_qubits: int
) -> list[Segment] | None:
    """Return the cheapest segments that take each source to its target, or ``None``.

    Only the listed basis states matter. So a term with few entries, or a shift of one mode among
    several, needs shorter adders or plain X gates.
    """
    best: dict[int, tuple[int, list[Segment]]] = {0: (0, [])}
    for stop in range(1, num_qubits + 1):
        options = []
        for start in (start for start in range(stop) if start in best):
            amounts = ((sources >> start) - (targets >> start)) % (1 << (stop - start))
            if (amounts == amounts[0]).all():
                cost, segments = best[start]
                segment = Segment(tuple(range(start, stop)), int(amounts[0]))
                options.append((cost + (stop - start - 1) ** 2, [*segments, segment]))
        if options:
            best[stop] = min(options)
    return [s for s in best[num_qubits][1] if s.amount] if num_qubits in best else None


def _value_in(numbers: np.ndarray, segment: Segment) -> np.ndarray:
    """Return the value that the segment's bits hold in each number."""
    return (numbers >> segment.qubits[0]) % (1 << len(segment.qubits))


def _apply_segments(segments: list[Segment], num_qubits: int) -> np.ndarray:
    """Return the basis state that the segments take each basis state to."""
    numbers = np.arange(1 << num_qubits)
    for segment in segments:
        before = _value_in(numbers, segment)
        after = (before - segment.amount) % (1 << len(segment.qubits))
        numbers = numbers + ((after - before) << segment.qubits[0])
    return numbers


def dilate_ladder(
    targets: np.ndarray,
    values: np.ndarray,
    energies: np.ndarray,
    clock: np.ndarray,
    request: Request,
) -> tuple[Template, Sketch] | None:
    """Dilate operators of norm 1 that take each level to its target level.

    Args:
        targets: The level that each level is taken to.
        values: The amplitudes, with axes (row, level). Each row is one operator at one point.
        energies: The phase rates that follow, with axes (kind of phase, level).
        clock: The time for which each kind of phase runs, with axes (row, kind of phase).
        request: The limits on ancillas, and what is measured afterwards.

    Returns:
        The template and the sketch that holds its angles, or ``None`` if the levels are not shifted
            by subtractions.
    """
    dim = len(targets)
    size = qubits_for(dim)
    present = np.abs(values).max(axis=0) > 1e-15
    (sources,) = np.nonzero(present)
    segments = _find_segments(sources, targets[sources], size)
    if segments is None:
        return None
    moved = _apply_segments(segments, size)
    unitary = np.abs(values).min() > 1 - 1e-14
    request.require(0 if unitary else 1)

    if request.reading.in_z and not request.options.paper:
        # Phases do not show in Z, and the shift only renames the outcomes.
        sketch = request.sketch(size, len(values))
        if not unitary:
            sketch = _contracted([], np.abs(values), request)
        outcomes, possible = tuple(moved.tolist()), tuple(present.tolist())
        return replace(sketch.template(), outcomes=outcomes, possible=possible), sketch

    amplitudes, angles = _polar(values[:, np.argsort(moved)], unitary)
    if unitary or request.options.paper:
        sketch = request.sketch(size, len(values))
        for segment in segments:
            subtract_exactly(sketch, segment, request)
        if not unitary:
            binary.contract(sketch, range(size), size, np.arcsin(np.clip(amplitudes, -1, 1)))
    else:
        sketch = _contracted(segments, amplitudes, request)
    # Bits on which all the targets agree need not control a phase.
    reached = moved[sources]
    varying = np.bitwise_or.reduce(reached ^ reached[0])
    same = np.arange(dim) & varying | reached[0] & ~varying
    transform, apply = (moebius, binary.phases) if request.options.paper else (walsh, gray.phases)
    terms = energy_terms(energies[:, same], clock, transform)
    if angles is not None:
        terms += transform(unwrap(angles[:, same]))
    apply(sketch, range(size), terms)
    return sketch.template(), sketch


def energy_terms(
    energies: np.ndarray, clock: np.ndarray, transform: Callable[[np.ndarray], np.ndarray] = walsh
) -> np.ndarray:
    """Return the transform of the phases -E·t, without the terms that are rounding in E."""
    terms = transform(energies)
    noise = (
        4
        * EPS
        * np.abs(energies).max(axis=1, keepdims=True)
        * (1 if transform is walsh else energies.shape[1])
    )
    return -clock @ np.where(np.abs(terms) > noise, terms, 0)


def _polar(values: np.ndarray, unitary: bool) -> tuple[np.ndarray, np.ndarray | None]:
    """Return signed amplitudes, and phases if signs are not enough, up to a phase for each row."""
    pivots = values[np.arange(len(values)), np.abs(values).argmax(axis=1)]
    values = values * (np.abs(pivots) / pivots)[:, None]
    if not unitary and np.abs(values.imag).max() <= ROUNDING:
        return values.real, None
    return np.abs(values), np.angle(values)


def subtract_exactly(sketch: Sketch, segment: Segment, request: Request) -> None:
    """Add a segment's subtraction to the sketch, by the adder with the fewest gates."""
    trials = []
    for adder in (adders.ripple,) if request.options.paper else adders.ADDERS:
        trials.append(Sketch(sketch.num_qubits))
        adder(trials[-1], segment.qubits, segment.amount, request.ancillas(sketch.num_qubits))
    sketch.extend(min(trials, key=lambda trial: trial.cost).ops)


def _contracted(segments: list[Segment], amplitudes: np.ndarray, request: Request) -> Sketch:
    """Return the cheapest circuit for the segments followed by the amplitudes."""
    candidates = list(_candidates(segments, amplitudes, request, dirty=True))
    if any(len(segment.qubits) > 3 for segment in segments) and len(candidates) == 1:
        candidates += _candidates(segments, amplitudes, request, dirty=False)
    return min(candidates, key=lambda sketch: sketch.cost + _ANCILLA_COST * len(sketch.filters))


def _candidates(
    segments: list[Segment], amplitudes: np.ndarray, request: Request, dirty: bool
) -> Iterator[Sketch]:
    """Yield the circuit with one filter, and one with two if the amplitudes factor.

    With ``dirty``, the longest subtraction leaves its borrow on the filter's ancilla.
    """
    rows, dim = amplitudes.shape
    size = qubits_for(dim)
    ancillas = request.ancillas(size)
    moves, leftover = Sketch(size), np.zeros(dim, dtype=int)
    ordered = sorted(segments, key=lambda segment: len(segment.qubits))
    for segment in ordered:
        length, keep = len(segment.qubits), dirty and segment is ordered[-1]
        if length == 1 or best_chunks(length, len(ancillas), keep)[0] > 2 * length * (length - 1):
            subtract_exactly(moves, segment, request)
            continue
        adder = signed_adder(segment.qubits, segment.amount, ancillas, keep)
        moves.extend(adder.ops)
        part = _value_in(np.arange(dim), segment)
        amplitudes, leftover = amplitudes * adder.signs[part], adder.leftover[part]

    def begin() -> Sketch:
        sketch = request.sketch(size, rows)
        sketch.extend(moves.ops)
        return sketch

    whole = begin()
    gray.contract(whole, range(size), size, amplitudes, leftover)
    yield whole
    cuts = sorted(range(1, size), key=lambda cut: abs(2 * cut - size))
    for cut in cuts if len(ancillas) > 1 and size > 2 else ():
        starts = leftover.reshape(-1, 1 << cut)
        if (starts == starts[0]).all() and (factors := _factor(amplitudes, cut)):
            split = begin()
            gray.contract(split, range(cut), size, factors[0], starts[0])
            gray.contract(split, range(cut, size), size + 1, factors[1])
            yield split
            return


def _factor(amplitudes: np.ndarray, cut: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return tables on the bits below and above the cut that multiply to the amplitudes."""
    rows = np.arange(len(amplitudes))
    grid = amplitudes.reshape(len(rows), -1, 1 << cut)
    top, bottom = np.divmod(np.abs(amplitudes).argmax(axis=1), 1 << cut)
    low, high = grid[rows, top], grid[rows, :, bottom] / grid[rows, top, bottom][:, None]
    matches = np.abs(high[:, :, None] * low[:, None] - grid).max() <= ROUNDING
    return (low, high) if matches else None
