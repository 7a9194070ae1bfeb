"""The propagators of a driven block: by Runge-Kutta steps, or exponentials where it is constant."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ... import limits
from ...model.forms import Entries
from ...model.numbers import EPS
from ...model.varying.drive import Drive
from ..liouvillian import mirror_of
from ..propagation import integration_steps, margin, too_fast
from .generator import DrivenGenerator
from .pulse_search import PulseSearch
from .scan import Scan

_TOLERANCE = 1e-10
"""The error allowed in one step, unless the rounding of the drive's functions is larger."""
_LONG = 16
"""The ‖Liouvillian‖·t from which an exponential is cheaper than steps, even for a large block."""


class _Interval(NamedTuple):
    """An interval of time on which all of the drive's functions are smooth.

    ``speed`` is the typical size of the Liouvillian's largest entry, and ``generator_error`` bounds
    how far the Liouvillian that is used may be from the true one. Where it is taken as constant,
    ``weights`` holds the weights of its terms.
    """

    low: float
    high: float
    speed: float
    generator_error: float
    weights: np.ndarray | None = None


class Integrator:
    """Integrates a driven block on all of its sectors at once, going on from the last time asked.

    Args:
        drive: The equation, with its parameters bound.
        start: The time at which the propagators are the identity.
        sectors: Sets of entries of ρ, stacked by rows, that the Liouvillian keeps apart.
        inputs: Operators by (entry, column), on the entries of one sector after another. If they
            are given, their images are computed in place of the propagators.

    Attributes:
        error: An estimate of the error so far. It is the sum of the steps' tolerances, plus what
            the rounding of the functions and of the exponentials can add.
        breaks: The times so far between which the functions were found smooth.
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
        self._pulse_search = PulseSearch()
        self.restart(start)

    def restart(self, start: float) -> None:
        """Begin a new evolution at this time."""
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
        """Each sector's propagators by (time, entry after, entry before), at the rising ``ends``.

        ``whole`` is the length of the run of which these times are a part. It sets how densely the
        drive is sampled.
        """
        width = max(self.sizes) if self._inputs is None else self._inputs.shape[1]
        limits.check_table(
            2.0 * len(self.state) * width * (len(ends) + 16),
            "The propagator",
            times=len(ends),
        )
        scan = Scan(self.drive, self.time, ends, whole, self._pulse_search)
        breaks = scan.breaks()
        self.breaks += breaks[1:-1].tolist()
        intervals = [
            interval
            for low, high in pairwise(breaks)
            for interval in self._intervals(scan, low, high)
        ]
        _check_speed(intervals)
        states = {self.time: self.state}
        wanted = np.unique(ends)
        for interval in intervals:
            first = np.searchsorted(wanted, interval.low, "right")
            stops = [*wanted[first : np.searchsorted(wanted, interval.high)], interval.high]
            reached: Iterable[np.ndarray]
            if interval.weights is None:
                frame = self._generator.rotating_frame((interval.low + interval.high) / 2)
                reached = (self._step_to(stop, interval, frame) for stop in stops)
            else:
                durations = np.array(stops) - interval.low
                reached = self._generator.evolve(interval.weights, self.state, durations)
                self.error += EPS * len(stops)
            for stop, state in zip(stops, reached):
                self.time, self.state = stop, state
                if stop != interval.high or stop in wanted:
                    states[stop] = state
            self.error += interval.generator_error * (interval.high - interval.low)
            # The time of a jump is known only to rounding.
            self.error += interval.speed * margin(interval.low, interval.high)
        stacked = np.split(
            np.array([states[end] for end in ends]), np.cumsum(self.sizes)[:-1], axis=1
        )
        phases = np.exp(np.outer(self._generator.shared_frequencies, ends - self.start))
        return [
            _completed(part[:, :, : len(columns)] * phase[:, None, None], columns, mirror)
            for part, phase, columns, mirror in zip(stacked, phases, self._columns, self._mirrors)
        ]

    def _intervals(self, scan: Scan, low: float, high: float) -> list[_Interval]:
        """Cut a smooth interval so that its long constant parts are apart from pulses' tails."""
        whole = self._interval(scan, low, high)
        steps = whole.speed * (high - low) + np.count_nonzero(
            (low < scan.ends) & (scan.ends < high)
        )
        if whole.weights is not None or steps < 16 * _LONG:
            return [whole]
        quarters = list(pairwise(np.linspace(low, high, 5)))
        if all(self._interval(scan, *quarter).weights is None for quarter in quarters):
            return [whole]
        return [part for quarter in quarters for part in self._intervals(scan, *quarter)]

    def _interval(self, scan: Scan, low: float, high: float) -> _Interval:
        """Measure the Liouvillian on a smooth interval, and decide whether it is constant."""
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
        drift = generator.largest_change(sizes, spread)
        width = high - low
        is_cheaper = generator.is_dense or speed * width > _LONG
        if is_cheaper and drift <= max(_TOLERANCE / width, 8 * EPS * speed):
            return _Interval(low, high, speed, drift + 8 * EPS * speed, weights)
        # A drive may pass through zero in the middle.
        typical = generator.largest_entry(generator.weights(sizes))
        return _Interval(low, high, typical, generator.largest_change(sizes, noise))

    def _step_to(self, end: float, interval: _Interval, frame: np.ndarray | None) -> np.ndarray:
        """The state at a later time within the interval, by Runge-Kutta steps.

        ``frame`` holds the frequencies of the rotating frame in which they are taken, if any.
        """
        width, generator = end - self.time, self._generator
        # A step cannot be more exact than the functions are over its length.
        allowed = max(
            _TOLERANCE, interval.generator_error * width / (1 + 4 * interval.speed * width)
        )
        # The integrator's norm is a mean over all entries, of which few may err.
        tolerance = max(allowed / np.sqrt(self.state.size), 1e-13)
        step = min(self._step or width, width)
        # In the rotating frame, a step that has served on this interval may span many radians.
        if interval.speed * step > 1 and (frame is None or self.time == interval.low):
            step = 1 / interval.speed
        for solver in integration_steps(
            generator.apply if frame is None else partial(generator.apply_in_frame, frame),
            self.state,
            self.time,
            width,
            tolerance,
            most_steps=limits.INTEGRATOR_STEPS - self.steps,
            with_elapsed=frame is not None,
            first_step=step,
        ):
            self.steps += 1
            self.error += allowed
            # The next call starts from this step size. A last step is cut short, so it tells less.
            if solver.status == "running":
                self._step = solver.step_size
            elif solver.step_size == step:
                self._step = max(2 * step, self._step or 0)
        state = solver.y.reshape(self.state.shape)
        return state if frame is None else np.exp(1j * width * frame)[:, None] * state


def _check_speed(intervals: list[_Interval]) -> None:
    """Refuse at once a run that would take too many steps, or lose its phases to rounding."""
    stepped = exponentiated = 0.0
    for interval in intervals:
        angle = interval.speed * (interval.high - interval.low)
        if interval.weights is None:
            stepped += angle
        else:
            exponentiated += angle
    if stepped > 3 * limits.INTEGRATOR_STEPS or exponentiated * EPS > 1e-5:
        raise too_fast("The time is too many of the system's periods")


def _completed(images: np.ndarray, columns: np.ndarray, mirror: np.ndarray | None) -> np.ndarray:
    """A sector's whole propagators, from the ``images[time, entry, k]`` of entries ``columns[k]``.

    The other columns follow from Hermiticity.
    """
    if mirror is None:
        return images
    whole = np.empty((len(images), len(mirror), len(mirror)), dtype=complex)
    whole[:, :, mirror[columns]] = images[:, mirror].conj()
    whole[:, :, columns] = images
    return whole
