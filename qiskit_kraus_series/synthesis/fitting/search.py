"""The shortest circuit on a line of qubits for one matrix, and one circuit for many like it.

All random starts are seeded, so equal input gives equal circuits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import cycle, islice, pairwise
from typing import NamedTuple

import numpy as np

from ...circuit.sketch import Sketch
from ..request import Request
from .ansatz import Ansatz
from .least_squares import refine

EXACT = 1e-9
"""The residual at which a fit counts as exact. Convergence is quadratic, so it is soon reached."""
MOST_WIDE_FITS = 400
"""The most fits on four qubits for one block, past which exact circuits are taken instead. Each
takes about a twentieth of a second. A fit on three qubits takes milliseconds, and has no limit."""
_SHARE_OF_PRECISION = 1e-4
"""The residual that is accepted of a stalled fit, relative to a run's precision. The bounds of the
two hundred parts of a long chain then add up to a few percent of the precision, at worst."""
_STARTS = {3: 6, 4: 2}
"""The random starts of one attempt, by the qubits. On a bond with its ancilla, a third or more of
them succeed at the least number of gates. On four qubits a start takes twenty times as long."""
_SHORTENING = 0.9
"""The ratio of two lengths that are tried. A finer search takes seconds on four qubits."""
_SPARE_GATES = 1.15
"""A circuit with this multiple of the gates that counting angles asks for fits from most starts."""
_BATCH = 2**20
"""The most entries of the Jacobians that are held at once."""


@dataclass(frozen=True)
class Line:
    """Qubits of which only neighbors are coupled, and the entries of their matrix that matter.

    Attributes:
        qubits: The qubits in their order on the line.
        inputs, outputs: The columns and rows of the matrix that matter.
        is_traced: Whether the highest qubit is an ancilla that is traced out. Its final basis is
            then free.
    """

    qubits: tuple[int, ...]
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]
    is_traced: bool = False

    @property
    def enough_gates(self) -> int:
        """A number of ``cz`` gates that fits any matrix. Each brings four angles."""
        rows, columns = len(self.outputs), len(self.inputs)
        is_isometry = rows == 2 ** len(self.qubits)
        angles = 2 * rows * columns - is_isometry * columns**2
        return math.ceil(_SPARE_GATES * (angles - 3 * len(self.qubits)) / 4)

    def ansatzes(self, gates: int) -> list[Ansatz]:
        """Return the circuits of this many ``cz`` gates that are worth trying, the likeliest first.

        They go through the couplers there and back, or in a brick pattern, from either end.
        """
        couplers = list(pairwise(self.qubits))
        periods = [couplers + couplers[::-1], couplers[::-1] + couplers]
        periods += [couplers[::2] + couplers[1::2], couplers[1::2] + couplers[::2]]
        sequences = dict.fromkeys(tuple(islice(cycle(period), gates)) for period in periods)
        return [Ansatz(len(self.qubits), pairs, self.inputs, self.outputs) for pairs in sequences]


class Fit(NamedTuple):
    """Circuits of one shape, with their free ``gates`` and the norms of their residuals by fit."""

    line: Line
    ansatz: Ansatz
    gates: np.ndarray
    residuals: np.ndarray

    def sketch(self, num_qubits: int) -> Sketch:
        """Return the circuits on a system of this many qubits, with one row for each fit.

        For matrices A and B of norm at most 1, the maps ρ → AρA† and ρ → BρB† differ by at most
        2‖A − B‖ in the diamond norm. That is the sketch's error.
        """
        sketch, highest = Sketch(num_qubits, len(self.gates)), self.ansatz.num_qubits - 1
        self.ansatz.write(sketch, self.gates, traced=[highest] if self.line.is_traced else [])
        sketch.error = 2 * self.residuals
        return sketch


def shortest_fit(line: Line, target: np.ndarray, most_gates: int) -> Fit | None:
    """Return an exact fit with the fewest ``cz`` gates found, if ``most_gates`` are enough."""
    return _search(line, target.astype(complex).tobytes(), min(most_gates, line.enough_gates))


@lru_cache(maxsize=64)
def _search(line: Line, entries: bytes, gates: int) -> Fit | None:
    """Shorten the circuit until a fit fails, which takes many times as long as a success."""
    best, target = None, np.frombuffer(entries, dtype=complex).reshape(len(line.outputs), -1)
    while gates >= len(line.qubits) - 1 and (found := _exact_fit(line, target, gates)):
        best, gates = found, min(round(_SHORTENING * gates), gates - 1)
    return best


def random_start(line: Line) -> Fit:
    """Return random gates in a shape that is long enough for any matrix."""
    ansatz = line.ansatzes(line.enough_gates)[0]
    return Fit(line, ansatz, ansatz.random_gates(1, np.random.default_rng(0)), np.full(1, np.inf))


def tolerances(request: Request) -> tuple[float, float]:
    """Return the residual that fits aim for, and the one that is accepted where they stall."""
    reading, aim = request.reading, max(request.options.tolerance / 2, EXACT)
    return aim, max(aim, _SHARE_OF_PRECISION * reading.precision / reading.magnification)


def fit_all(start: Fit, targets: np.ndarray, tolerance: float, accepted: float) -> Fit:
    """Fit one shape to all ``targets[fit, output, input]``, beginning with the shape of ``start``.

    The fits aim for a residual of ``tolerance``. While any is left above ``accepted``, the shape
    is replaced by a longer one. The longest is returned with whatever residuals it has.
    """
    line, rng = start.line, np.random.default_rng(0)
    fit = _continued(start, targets, tolerance, accepted, rng)
    gates, stride = len(start.ansatz.pairs), 1
    while fit.residuals.max() > accepted and gates < 2 * line.enough_gates:
        gates, stride = gates + stride, 2 * stride
        hardest = targets[np.flatnonzero(fit.residuals > accepted)[0]]
        attempts = (_from_random(line, a, hardest, accepted, rng) for a in line.ansatzes(gates))
        longer = next((found for found in attempts if found.residuals[0] <= accepted), None)
        if longer is not None:
            fit = _continued(longer, targets, tolerance, accepted, rng)
    return fit


def _exact_fit(line: Line, target: np.ndarray, gates: int) -> Fit | None:
    rng = np.random.default_rng(gates)
    attempts = (_from_random(line, ansatz, target, EXACT, rng) for ansatz in line.ansatzes(gates))
    return next((found for found in attempts if found.residuals[0] <= EXACT), None)


def _from_random(
    line: Line, ansatz: Ansatz, target: np.ndarray, tolerance: float, rng: np.random.Generator
) -> Fit:
    """Return the best fit of one target from a few random starts."""
    count = _STARTS[ansatz.num_qubits]
    starts, targets = ansatz.random_gates(count, rng), np.repeat(target[None], count, axis=0)
    gates, residuals = refine(ansatz, starts, targets, tolerance, until_first=True)
    best = [residuals.argmin()]
    return Fit(line, ansatz, gates[best], residuals[best])


def _continued(
    start: Fit, targets: np.ndarray, tolerance: float, accepted: float, rng: np.random.Generator
) -> Fit:
    """Fit all the targets in the shape of ``start``, or as many as come before one that fails.

    One target is fitted first and is the start of all the others, so that similar targets get
    similar angles, and with them similar noise. Any that stall are tried again in the same way.
    """
    line, ansatz = start.line, start.ansatz
    gates, residuals = np.repeat(start.gates, len(targets), axis=0), np.full(len(targets), np.inf)
    while len(waiting := np.flatnonzero(residuals > accepted)):
        first = waiting[len(waiting) // 2]
        leader = _from_fit(start, targets[[first]], tolerance)
        for _ in range(2):
            if leader.residuals[0] > accepted:
                leader = _from_random(line, ansatz, targets[first], accepted, rng)
        found = _from_fit(leader, targets[waiting], tolerance)
        gates[waiting], residuals[waiting] = found.gates, found.residuals
        if residuals[first] > accepted:
            break
    return Fit(line, ansatz, gates, residuals)


def _from_fit(start: Fit, targets: np.ndarray, tolerance: float) -> Fit:
    """Return the fits of the targets, each begun at the gates of one earlier fit."""
    ansatz, gates = start.ansatz, np.repeat(start.gates, len(targets), axis=0)
    if start.line.is_traced:
        # The ancilla's last gate mixes the Kraus operators, and its best value is a polar factor.
        own = ansatz.matrices(start.gates).reshape(2, -1)
        left, _, right = np.linalg.svd(targets.reshape(len(targets), 2, -1) @ own.conj().T)
        gates[:, -1] = left @ right @ gates[:, -1]
    size = max(_BATCH // (2 * gates.shape[1] * targets[0].size), 1)
    batches = [
        refine(ansatz, gates[first : first + size], targets[first : first + size], tolerance)
        for first in range(0, len(targets), size)
    ]
    fitted, residuals = map(np.concatenate, zip(*batches))
    return Fit(start.line, ansatz, fitted, residuals)
