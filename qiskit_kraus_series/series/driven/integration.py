"""The propagators of a block that depends on time, by SciPy's DOP853."""

from __future__ import annotations

from itertools import pairwise, product
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853

from ... import limits
from ...systems.forms import Entries
from ...systems.varying.drive import Drive
from ..propagator import mirror_of
from .scan import Scan, too_fast

_TOLERANCE = 1e-10
_DENSE = 64
"""Up to this many entries of ρ, the generator is multiplied as a dense matrix."""


class Integrator:
    """Integrates all sectors side by side, and goes on from the last time asked.

    ``error`` estimates the error so far, as the tolerance of a step times the steps.
    """

    def __init__(self, drive: Drive, start: float, sectors: list[np.ndarray]) -> None:
        self.drive, self.sizes, entries = drive, [len(s) for s in sectors], np.concatenate(sectors)
        assert isinstance(drive.zero, Entries)
        # The image of |j⟩⟨i| is the adjoint of that of |i⟩⟨j|, so one of them is integrated.
        self._mirrors = [mirror_of(sector, drive.zero.dim) for sector in sectors]
        self._columns = [
            np.arange(size) if mirror is None else np.flatnonzero(mirror >= np.arange(size))
            for size, mirror in zip(self.sizes, self._mirrors)
        ]
        pieces, self._factors = _pieces(drive)
        pieces = [piece[entries][:, entries] for piece in pieces]
        index = {f: k for k, f in enumerate(drive.coefficients)}
        self._known = np.array(
            [0 if f.is_function else f.value for f in index] + [1], dtype=complex
        )
        self._functions = [(index[f], f.at) for f in drive.functions]
        self._picks = np.array([[index.get(f, -1) for f in own] for own in self._factors]).T
        # A constant frequency that a whole sector shares is a plain phase, however fast.
        constant = sum(
            (w * piece.diagonal() for w, piece in zip(self._weights(), pieces)), 0j * entries
        )
        self._shared = [
            1j * part.imag.mean() for part in np.split(constant, np.cumsum(self.sizes)[:-1])
        ]
        pieces.append(sparse.diags_array(-np.repeat(self._shared, self.sizes)).tocsr())
        self._picks = np.pad(self._picks, ((0, 0), (0, 1)), constant_values=-1)
        # Each piece's values on the entries that any of them has.
        self._generator = sparse.csr_array(
            sum(abs(piece).astype(bool).astype(complex) for piece in pieces)
        )
        self._generator.sort_indices()
        rows, cols = self._generator.nonzero()
        keys, parts = (
            rows.astype(np.int64) * len(entries) + cols,
            [piece.tocoo() for piece in pieces],
        )
        self._table: Any = sparse.vstack(
            [
                sparse.csr_array(
                    (
                        p.data[p.data != 0],
                        (
                            0 * p.row[p.data != 0],
                            np.searchsorted(
                                keys, (p.row.astype(np.int64) * len(entries) + p.col)[p.data != 0]
                            ),
                        ),
                    ),
                    shape=(1, len(keys)),
                )
                for p in parts
            ]
        ).T.tocsr()
        self._dense = None
        if len(entries) <= _DENSE and len(pieces) <= _DENSE:
            self._dense = np.array([piece.toarray().ravel() for piece in pieces], dtype=complex)
        self.restart(start)

    def restart(self, start: float) -> None:
        self.start, self.time, self.steps = start, start, 0
        self.state = np.zeros((sum(self.sizes), max(map(len, self._columns))), dtype=complex)
        for offset, columns in zip(np.cumsum([0, *self.sizes]), self._columns):
            self.state[offset + columns, np.arange(len(columns))] = 1
        self._step: float | None = None

    @property
    def error(self) -> float:
        return self.steps * _TOLERANCE

    def _weights(self) -> np.ndarray:
        """Each piece's factor: a rate or a coefficient, times f_a and the conjugate of f_b."""
        first, second, third = self._known[self._picks]
        return first * second * third.conj()

    def _slope(self, time: float, flat: np.ndarray) -> np.ndarray:
        for index, function in self._functions:
            self._known[index] = function(time)
        state = flat.reshape(self.state.shape)
        if self._dense is not None:
            return ((self._weights() @ self._dense).reshape(len(state), -1) @ state).ravel()
        self._generator.data = self._table @ self._weights()
        return (self._generator @ state).ravel()

    def __call__(self, ends: np.ndarray, whole: float) -> list[np.ndarray]:
        """Each sector's propagator, at these rising times, within a run of this length."""
        limits.check_table(
            2.0 * len(self.state) * max(self.sizes) * (len(ends) + 16),
            "The propagator",
            times=len(ends),
        )
        scan = Scan(self.drive, self.time, ends, whole)
        edges = np.unique([*scan.breaks(1e-8, 2.0**-14), *ends])
        self._check_speed(scan)
        states = {self.time: self.state}
        # The integrator's norm is a mean over all entries, of which few may err.
        tolerance = max(_TOLERANCE / np.sqrt(self.state.size), 1e-13)
        for low, high in pairwise(edges):
            step = self._step and min(self._step, high - low)
            solver = DOP853(
                self._slope,
                low,
                self.state.ravel(),
                high,
                rtol=tolerance,
                atol=tolerance,
                first_step=step,
            )
            while solver.status == "running":
                solver.step()
                self.steps += 1
                if solver.status == "failed" or self.steps > limits.INTEGRATOR_STEPS:
                    raise too_fast(f"Near t = {solver.t:g} the system changes too fast")
                if solver.status == "running" or solver.step_size == step:
                    self._step = solver.step_size * (1 if solver.status == "running" else 2)
            self.time, self.state = high, solver.y.reshape(self.state.shape)
            if high in ends:
                states[high] = self.state
        stacked = np.split(
            np.array([states[end] for end in ends]), np.cumsum(self.sizes)[:-1], axis=1
        )
        phases = np.exp(np.outer(self._shared, ends - self.start))[:, :, None, None]
        return [
            _completed(part[:, :, : len(columns)] * phase, columns, mirror)
            for part, phase, columns, mirror in zip(stacked, phases, self._columns, self._mirrors)
        ]

    def _check_speed(self, scan: Scan) -> None:
        """Refuse at once what would take the integrator too many steps."""
        picked = slice(None, None, max(len(scan.times) // 16, 1))
        known = np.array(
            [scan.samples[f][picked] for f in self.drive.coefficients]
            + [1 + 0 * scan.times[picked]]
        )
        first, second, third = known[self._picks]
        speed = np.median(
            np.abs(self._table @ (first * second * third.conj())).max(axis=0, initial=0)
        )
        if speed * (scan.times[-1] - scan.start) > 3 * limits.INTEGRATOR_STEPS:
            raise too_fast("The time is too many of the system's periods")


def _completed(images: np.ndarray, columns: np.ndarray, mirror: np.ndarray | None) -> np.ndarray:
    """The whole propagators, from ``images[time, entry, k]`` of the entries ``columns[k]``."""
    if mirror is None:
        return images
    whole = np.empty((len(images), len(mirror), len(mirror)), dtype=complex)
    whole[:, :, mirror[columns]] = images[:, mirror].conj()
    whole[:, :, columns] = images
    return whole


def _pieces(drive: Drive) -> tuple[list[Any], list[tuple[Any, Any, Any]]]:
    """Superoperators on ρ stacked by rows, and the three coefficients that weigh each."""

    def matrix(form: Any) -> Any:
        return sparse.csr_array((form.values, (form.rows, form.cols)), shape=(form.dim,) * 2)

    assert isinstance(drive.zero, Entries)
    identity = sparse.eye_array(drive.zero.dim)

    def sides(op: Any, sign: int) -> Any:
        return sparse.kron(op, identity, "csr") + sign * sparse.kron(identity, op.T, "csr")

    pieces = [-1j * sides(matrix(form), -1) for form, _ in drive.hamiltonian]
    factors: list[tuple[Any, Any, Any]] = [(f, None, None) for _, f in drive.hamiltonian]
    for terms, rate in zip(drive.jumps, drive.rates):
        for (a, first), (b, second) in product([(matrix(form), f) for form, f in terms], repeat=2):
            pieces.append(sparse.kron(a, b.conj(), "csr") - sides(b.conj().T @ a, 1) / 2)
            factors.append((rate, first, second))
    return pieces, factors
