"""The Stinespring dilation: one circuit of weight 1, whose ancillas are traced out."""

from __future__ import annotations

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ... import limits
from ...channels.operators import Family, Ladders
from ...circuit.decompositions import gray
from ...circuit.decompositions.adders import fourier, fourier_phase
from ...circuit.decompositions.shannon import Shannon, cosine_sine
from ...circuit.decompositions.transforms import walsh
from ...circuit.sketch import ROUNDING, Sketch
from ...circuit.state_preparation import prepare
from ...exceptions import KrausSeriesError
from ...model.sites import qubits_for
from ..factors import Dilated, TermSize
from ..request import Request
from .ladder import energy_terms
from .sz_nagy import as_dense


def size_of(families: list[Family], request: Request) -> TermSize:
    """Return the expected size of the circuit, without synthesizing it.

    Raises:
        KrausSeriesError: If the circuit would pass a limit on ancillas or angles.
    """
    dim, rows = families[0].values.shape[-1], families[0].values.shape[1]
    if (shifted := _by_shift(families)) is not None:
        ancillas = shifted.code_bits + shifted.term_bits
        gates = angles = dim << ancillas
    else:
        ancillas = qubits_for(sum(len(family.values) for family in families))
        angles = (4 * dim**2) << ancillas
        gates = int(0.7 * dim**2) << ancillas
    request.require(ancillas)
    if angles > limits.STINESPRING_ANGLES:
        raise KrausSeriesError(
            f"The Stinespring circuit would have about {angles} rotations; the limit is "
            f'{limits.STINESPRING_ANGLES}. Use dilation="sz-nagy" or a larger tolerance.'
        )
    limits.check_table(4.0 * angles * rows, "The angles", times=rows)
    return TermSize(gates, ancillas, 0)


def dilate_together(families: list[Family], times: np.ndarray, request: Request) -> Dilated:
    """Return the channel's circuit. What truncation dropped is spread over the kept terms."""
    sketch = request.sketch(qubits_for(families[0].values.shape[-1]), len(times))
    if (shifted := _by_shift(families)) is not None:
        _shifted(sketch, shifted, times)
    else:
        _dense(sketch, np.concatenate([as_dense(family, times).values for family in families]))
    return Dilated(sketch.template(), sketch.angles(), np.ones(len(times)), sketch.error)


class _Shifted(NamedTuple):
    """Kraus operators that each shift the level by a constant.

    The operators in ``by_code[c]`` subtract ``first + c * step``. ``ladder`` is any one family of
    them, and gives the energies.
    """

    first: int
    step: int
    by_code: dict[int, list[np.ndarray]]
    ladder: Ladders

    @property
    def code_bits(self) -> int:
        """The number of ancillas that record the shift."""
        return qubits_for(max(self.by_code) + 1)

    @property
    def term_bits(self) -> int:
        """The number of ancillas that tell the operators of one shift apart."""
        return qubits_for(max(map(len, self.by_code.values())))


def _by_shift(families: list[Family]) -> _Shifted | None:
    """Return the operators grouped by their shifts, or ``None`` if one is no shift."""
    ladders = [family for family in families if isinstance(family, Ladders)]
    shifts = [shift for ladder in ladders if (shift := _shift(ladder)) is not None]
    if len(shifts) < len(families):
        return None
    dim = len(ladders[0].targets)
    # Count from the shift that leaves the shortest run around the circle.
    first = min(shifts, key=lambda start: (max((s - start) % dim for s in shifts), start))
    step = int(np.gcd.reduce([(shift - first) % dim for shift in shifts])) or 1
    by_code: dict[int, list[np.ndarray]] = defaultdict(list)
    for ladder, shift in zip(ladders, shifts):
        by_code[(shift - first) % dim // step] += list(ladder.values)
    return _Shifted(first, step, by_code, ladders[0])


def _shift(ladder: Ladders) -> int | None:
    """Return what the family subtracts from the level modulo d, if that is a constant."""
    (sources,) = np.nonzero(ladder.targets >= 0)
    shifts = np.unique((sources - ladder.targets[sources]) % len(ladder.targets))
    return int(shifts[0]) if len(shifts) == 1 else None


def _shifted(sketch: Sketch, shifted: _Shifted, times: np.ndarray) -> None:
    """Record the shift and the operator on the ancillas, and then subtract that shift."""
    size, dim = sketch.num_qubits, 1 << sketch.num_qubits
    first, step, by_code, ladder = shifted
    code_bits, term_bits = shifted.code_bits, shifted.term_bits
    ancillas = list(range(size, size + code_bits + term_bits))
    table = np.zeros((len(times), 1 << code_bits, 1 << term_bits, dim), dtype=complex)
    for code, terms in by_code.items():
        table[:, code, : len(terms)] = np.stack(terms, axis=1)
    # An operator that is alone with its shift and has one entry needs no further label.
    entries = (np.abs(table).max(axis=0) > ROUNDING).sum(axis=(1, 2))
    prepare(sketch, table.reshape(len(times), -1, dim), ancillas, range(size), entries <= 1)

    codes = ancillas[term_bits:]
    if first % (dim // 2) == 0 and (not codes or step == dim // 2):
        for ancilla in codes:
            sketch.add("cx", ancilla, size - 1)
        if first:
            sketch.add("x", size - 1)
    elif codes or first:
        forward, backward = fourier(range(size))
        sketch.extend(forward)
        for k in range(size):
            sketch.add("p", k, angle=fourier_phase(first, k))
            for bit, ancilla in enumerate(codes):
                if angle := fourier_phase(step << bit, k):
                    sketch.add("cp", ancilla, k, angle=angle)
        sketch.extend(backward)
    gray.phases(
        sketch, range(size), energy_terms(np.atleast_2d(ladder.energies), ladder.ticks(times))
    )


def _dense(sketch: Sketch, operators: np.ndarray) -> None:
    """Add the isometry of ``operators[term, point]``, by cosine-sine decompositions.

    Each ancilla halves the set of operators that remain.
    """
    count, rows, dim, _ = operators.shape
    depth, system = qubits_for(count), list(range(sketch.num_qubits))
    ancillas = list(range(sketch.num_qubits, sketch.num_qubits + depth))
    stacked = np.zeros((rows, dim << depth, dim), dtype=complex)
    stacked[:, : count * dim] = np.concatenate(operators, axis=1)
    left, _, right = np.linalg.svd(stacked, full_matrices=False)
    isometries = (left @ right)[:, None]
    shannon = Shannon(sketch)
    for level in range(depth):
        known = ancillas[depth - level :]
        bases, triangles = np.linalg.qr(isometries.reshape(rows << level, 2, -1, dim))
        columns = triangles.reshape(-1, 2 * dim, dim)
        unitaries = np.linalg.qr(columns, mode="complete")[0]
        unitaries[..., :dim] = columns
        after, angles, before = cosine_sine(unitaries)
        shannon.multiplexed(before[:, 0].reshape(rows, -1, dim, dim), known, last=False)
        terms = walsh(angles.reshape(rows, -1))
        gray.multiplex(sketch, "ry", ancillas[-1 - level], system + known, terms, ends="open_start")
        isometries = (bases @ after).reshape(rows, 2 << level, -1, dim)
    shannon.multiplexed(isometries, ancillas, last=True)
