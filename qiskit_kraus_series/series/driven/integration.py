"""The propagators of a block that depends on time, by SciPy's DOP853."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.integrate import DOP853

from ... import limits
from ...systems.forms import Entries
from ...systems.numbers import EPS
from ...systems.varying.drive import Drive
from ..steady.equation import mirror_of
from .generator import DrivenGenerator
from .lookout import Lookout
from .scan import Scan, margin, too_fast

_TOLERANCE = 1e-10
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
    the rounding of the functions and of exponentials can add. ``breaks`` are the times between
    which the functions were found smooth. With ``inputs[entry, column]``, on the entries of all
    sectors, it gives the images of those in place of the propagators.
    """

    def __init__(
        self,
        drive: Drive,
        start: float,
        sectors: list[np.ndarray],
        inputs: np.ndarray | None = None,
    ) -> None:
        self.drive, self._inputs = drive, inputs
        self.sizes = [len(sector) for sector in sectors]
        assert isinstance(drive.zero, Entries)
        # The image of |j⟩⟨i| is the adjoint of that of |i⟩⟨j|, so one of them is integrated.
        self._mirrors = [mirror_of(sector, drive.zero.dim) for sector in sectors]
        self._columns = [
            np.arange(size) if mirror is None else np.flatnonzero(mirror >= np.arange(size))
            for size, mirror in zip(self.sizes, self._mirrors)
        ]
        if inputs is not None:
            self._mirrors = [None] * len(sectors)
            self._columns = [np.arange(inputs.shape[1])] * len(sectors)
        self._generator = DrivenGenerator(drive, sectors)
        self._lookout = Lookout()
        self.restart(start)

    def restart(self, start: float) -> None:
        self.start, self.time, self.steps = start, start, 0
        self.state = np.zeros((sum(self.sizes), max(map(len, self._columns))), dtype=complex)
        if self._inputs is None:
            for offset, columns in zip(np.cumsum([0, *self.sizes]), self._columns):
                self.state[offset + columns, np.arange(len(columns))] = 1
        else:
            self.state += self._inputs
        self.breaks: list[float] = []
        self._step: float | None = None
        self.error = 0.0

    def __call__(self, ends: np.ndarray, whole: float) -> list[np.ndarray]:
        """Each sector's propagator, at these rising times, within a run of this length."""
        width = max(self.sizes) if self._inputs is None else self._inputs.shape[1]
        limits.check_table(
            2.0 * len(self.state) * width * (len(ends) + 16),
            "The propagator",
            times=len(ends),
        )
        scan = Scan(self.drive, self.time, ends, whole, self._lookout)
        breaks = scan.breaks()
        self.breaks += breaks[1:-1].tolist()
        stretches = [
            stretch
            for low, high in pairwise(breaks)
            for stretch in self._stretches(scan, low, high)
        ]
        _check_speed(stretches)
        states = {self.time: self.state}
        wanted = np.unique(ends)
        for stretch in stretches:
            first = np.searchsorted(wanted, stretch.low, "right")
            stops = [*wanted[first : np.searchsorted(wanted, stretch.high)], stretch.high]
            leap = None
            if stretch.weights is not None:
                leap = self._generator.propagator(stretch.weights)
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
        phases = np.exp(np.outer(self._generator.shared_frequencies, ends - self.start))[
            :, :, None, None
        ]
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
        generator = self._generator
        middle = generator.coefficients.copy()
        sizes = np.abs(middle)
        spread, noise = np.zeros((2, len(sizes)))
        for index, function in generator.functions:
            values = scan.fit(function, low, high).values
            middle[index] = values[len(values) // 2]
            sizes[index] = np.abs(values).mean()
            spread[index] = np.abs(values - middle[index]).max()
            noise[index] = scan.noise(function, low, high)
        weights = generator.weights(middle)
        speed = generator.largest_entry(weights)
        drift = generator.change(sizes, spread)
        width = high - low
        pays = generator.is_dense or speed * width > _LONG
        if pays and drift <= max(_TOLERANCE / width, 8 * EPS * speed):
            return _Stretch(low, high, speed, drift + 8 * EPS * speed, weights)
        # A drive may pass through zero in the middle.
        typical = generator.largest_entry(generator.weights(sizes))
        return _Stretch(low, high, typical, generator.change(sizes, noise))

    def _step_to(self, high: float, stretch: _Stretch) -> None:
        low, width = self.time, high - self.time
        inset = min(margin(stretch.low, stretch.high), width / 2)
        earliest, latest = float(stretch.low + inset), float(stretch.high - inset)

        # Time counts from the start of the piece, so that late steps can be as short as early ones.
        def slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
            time = min(max(low + elapsed, earliest), latest)
            return self._generator.apply(time, flat.reshape(self.state.shape)).ravel()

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
