"""The propagators of a block that depends on time, by SciPy's DOP853."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise, product
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853
from scipy.linalg import expm

from ... import limits
from ...systems.forms import Entries
from ...systems.numbers import EPS
from ...systems.varying.drive import Drive
from ..steady.equation import mirror_of
from .lookout import Lookout
from .scan import Scan, margin, too_fast

_TOLERANCE = 1e-10
_DENSE = 64
"""Up to this many entries of ρ, the generator is multiplied as a dense matrix."""
_LONG = 16
"""From this angle on, an exponential is cheaper than steps even for a large constant generator."""


class _Stretch(NamedTuple):
    """A piece of time on which all functions are smooth.

    ``speed`` is the generator's typical size, and ``doubt`` how far it may be off. If it is
    constant to within that and takes no steps, ``weights`` are those of its pieces.
    """

    low: float
    high: float
    speed: float
    doubt: float
    weights: np.ndarray | None = None


class Integrator:
    """Integrates all sectors side by side, and goes on from the last time asked.

    ``error`` estimates the error so far, as the tolerance of a step times the steps, plus what
    the rounding of the functions and of exponentials can add.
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
        self._norms = np.array([abs(piece).sum(axis=0).max(initial=0) for piece in pieces])
        self._lookout = Lookout()
        self.restart(start)

    def restart(self, start: float) -> None:
        self.start, self.time, self.steps = start, start, 0
        self.state = np.zeros((sum(self.sizes), max(map(len, self._columns))), dtype=complex)
        for offset, columns in zip(np.cumsum([0, *self.sizes]), self._columns):
            self.state[offset + columns, np.arange(len(columns))] = 1
        self._step: float | None = None
        self.error = 0.0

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
        scan = Scan(self.drive, self.time, ends, whole, self._lookout)
        stretches = [
            stretch
            for low, high in pairwise(scan.breaks(1e-8, 2.0**-14))
            for stretch in self._stretches(scan, low, high)
        ]
        _check_speed(stretches)
        states = {self.time: self.state}
        wanted = np.unique(ends)
        for stretch in stretches:
            first = np.searchsorted(wanted, stretch.low, "right")
            stops = [*wanted[first : np.searchsorted(wanted, stretch.high)], stretch.high]
            leap = None if stretch.weights is None else self._leap(stretch.weights)
            for stop in stops:
                if leap is None:
                    self._step_to(stop, stretch)
                else:
                    self.state = leap(stop - self.time) @ self.state
                    self.error += EPS
                self.time = stop
                if stop != stretch.high or stop in wanted:
                    states[stop] = self.state
            self.error += stretch.doubt * (stretch.high - stretch.low)
            # The time of a jump is known only to rounding.
            self.error += stretch.speed * margin(stretch.low, stretch.high)
        stacked = np.split(
            np.array([states[end] for end in ends]), np.cumsum(self.sizes)[:-1], axis=1
        )
        phases = np.exp(np.outer(self._shared, ends - self.start))[:, :, None, None]
        return [
            _completed(part[:, :, : len(columns)] * phase, columns, mirror)
            for part, phase, columns, mirror in zip(stacked, phases, self._columns, self._mirrors)
        ]

    def _stretches(self, scan: Scan, low: float, high: float) -> list[_Stretch]:
        """A smooth piece, with its long constant parts set apart from the tails of pulses."""
        whole = self._stretch(scan, low, high)
        steps = whole.speed * (high - low) + np.count_nonzero(
            (low < scan.ends) & (scan.ends < high)
        )
        if whole.weights is not None or steps < 16 * _LONG:
            return [whole]
        quarters = list(pairwise(np.linspace(low, high, 5)))
        if all(self._stretch(scan, *quarter).weights is None for quarter in quarters):
            return [whole]
        return [part for quarter in quarters for part in self._stretches(scan, *quarter)]

    def _stretch(self, scan: Scan, low: float, high: float) -> _Stretch:
        middle, sizes = self._known.copy(), np.abs(self._known)
        spread, noise = np.zeros((2, len(sizes)))
        for (index, _), function in zip(self._functions, self.drive.functions):
            values = scan.fit(function, low, high).values
            middle[index] = values[len(values) // 2]
            sizes[index] = np.abs(values).mean()
            spread[index] = np.abs(values - middle[index]).max()
            noise[index] = scan.noise(function, low, high)

        def change(shifts: np.ndarray) -> float:
            """Of the generator, when the coefficients shift by this much."""
            (a, b, c), (da, db, dc) = sizes[self._picks], shifts[self._picks]
            return float(self._norms @ (da * (b + db) * (c + dc) + a * db * (c + dc) + a * b * dc))

        first, second, third = middle[self._picks]
        weights = first * second * third.conj()
        speed = np.abs(self._table @ weights).max(initial=0)
        drift, width = change(spread), high - low
        pays = self._dense is not None or speed * width > _LONG
        if pays and drift <= max(_TOLERANCE / width, 8 * EPS * speed):
            return _Stretch(low, high, speed, drift + 8 * EPS * speed, weights)
        # A drive may pass through zero in the middle.
        typical = np.abs(self._table @ sizes[self._picks].prod(axis=0)).max(initial=0)
        return _Stretch(low, high, typical, change(noise))

    def _leap(self, weights: np.ndarray) -> Callable[[float], Any]:
        """The propagator of a constant generator, as a function of the duration."""
        self._generator.data = self._table @ weights
        edges = pairwise(np.cumsum([0, *self.sizes]))
        if self._dense is None:
            blocks = [self._generator[begin:end, begin:end].toarray() for begin, end in edges]
            return lambda time: sparse.block_diag([expm(time * block) for block in blocks], "csr")
        generator = self._generator.toarray()
        # Even times are only a few different distances apart.
        return lru_cache(64)(lambda time: expm(time * generator))

    def _step_to(self, high: float, stretch: _Stretch) -> None:
        low, width = self.time, high - self.time
        inset = min(margin(stretch.low, stretch.high), width / 2)
        earliest, latest = float(stretch.low + inset), float(stretch.high - inset)

        # Time counts from the start of the piece, so that late steps can be as short as early ones.
        def slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
            return self._slope(min(max(low + elapsed, earliest), latest), flat)

        # A step cannot be more exact than the functions are over its length.
        allowed = max(_TOLERANCE, stretch.doubt * width / (1 + 4 * stretch.speed * width))
        # The integrator's norm is a mean over all entries, of which few may err.
        tolerance = max(allowed / np.sqrt(self.state.size), 1e-13)
        step = min(self._step or width, width)
        if stretch.speed * step > 1:
            step = 1 / stretch.speed
        solver = DOP853(
            slope, 0.0, self.state.ravel(), width, rtol=tolerance, atol=tolerance, first_step=step
        )
        while solver.status == "running":
            solver.step()
            self.steps += 1
            self.error += allowed
            if solver.status == "failed" or self.steps > limits.INTEGRATOR_STEPS:
                raise too_fast(f"Near t = {low + solver.t:g} the system changes too fast")
            if solver.status == "running":
                self._step = solver.step_size
            elif solver.step_size == step:
                self._step = max(2 * step, self._step or 0)
        self.state = solver.y.reshape(self.state.shape)


def _check_speed(stretches: list[_Stretch]) -> None:
    """Refuse at once what would take too many steps, or more digits than there are."""
    stepped = leaped = 0.0
    for stretch in stretches:
        angle = stretch.speed * (stretch.high - stretch.low)
        if stretch.weights is None:
            stepped += angle
        else:
            leaped += angle
    if stepped > 3 * limits.INTEGRATOR_STEPS or leaped * EPS > 1e-5:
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
