"""Ever closer sums of exponentials for a bath, judged by what they would do to the system."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ... import limits
from ...exceptions import KrausSeriesError
from ...model.memory.environments import Environment, Exponentials
from ...model.memory.tables import Table

_SAMPLES = 512


@dataclass(frozen=True, eq=False)
class Pencil:
    """The ``signals`` are columns that span the stretches of C(t), the strongest first."""

    signals: np.ndarray
    step: float

    @classmethod
    def of(cls, table: Table, span: float) -> Pencil:
        """From the times up to ``span``."""
        times, step = np.linspace(0, span, _SAMPLES, retstep=True)
        stretches = sliding_window_view(np.interp(times, table.nodes, table.values), _SAMPLES // 3)
        # Real samples give rates that are real or in conjugate pairs, as the hierarchy needs them.
        hankel = np.vstack([stretches.real, stretches.imag])
        return cls(np.linalg.svd(hankel, full_matrices=False)[2].T, float(step))

    def rates(self, count: int) -> np.ndarray:
        """At most so many, none of which grows. A conjugate pair is listed once."""
        signals = self.signals[:, :count]
        factors = np.linalg.eigvals(np.linalg.lstsq(signals[:-1], signals[1:])[0]).astype(complex)
        factors = factors[(factors.imag > 0) | ((factors.imag == 0) & (factors.real > 0))]
        logs = np.log(factors)
        return (np.maximum(-logs.real, 0) + 1j * logs.imag) / self.step


_RANGES = (1.5, 4, 12, 50, 300)
"""How far the frequencies of a fit reach, in units of the system's bandwidth."""
_MIXTURES = (0.0, 0.3, 1.5)
"""How much the spectrum's odd part counts beside its even part, in the same units."""
_SMALL_SHARE = 1e-3
"""A fit that misses by no more than this share is worth a try, however long the run."""
_NO_EFFECT = 1e-8
"""A bath that can change the maps by no more than this in the whole run is left out."""
_DURATIONS = 10
"""After so many, the Laplace transform has damped C(t) to about the accuracy of its table."""


@dataclass(frozen=True, eq=False)
class Fit:
    """``miss`` is about the error that it could cause, if the system never forgot it.

    ``share`` is that miss over the miss of no bath at all.
    """

    exponentials: Exponentials
    miss: float
    share: float


Fits = tuple[Fit, ...]
"""One for each bath."""


@dataclass(frozen=True, eq=False)
class Fitter:
    """For a run of this ``duration``, of a system whose frequencies reach to ``bandwidth``.

    ``strength`` is that of the coupling. Fits are compared with the bath in the Laplace transform
    of C(t), at z = 1/duration - iω: that leaves out the tails of C that the run does not reach,
    and with them every singularity of the spectrum. Where C(t) itself is given, both it and the
    fit are also cut at the duration, so it need not have decayed by the end of its table.
    """

    environment: Environment
    duration: float
    bandwidth: float
    strength: float
    _best: dict[int, Fit | None] = field(default_factory=dict)

    def first(self, miss: float) -> Fit:
        """The shortest fit that is worth a try. In a very long run, any has a larger miss."""
        for fit in self._fits():
            if fit.miss <= miss or fit.share <= _SMALL_SHARE:
                return fit
        raise self.failure()

    def within(self, miss: float) -> Fit:
        """The shortest fit with at most this miss, or else with nearly the least."""
        for fit in self._fits():
            if fit.miss <= miss:
                return fit
        return self.within(1.3 * min(fit.miss for fit in self._fits()))

    def disturbed(self, fit: Fit) -> Fit:
        """The fit, made wrong by its own miss: in its strength, and by a noise without memory."""
        own, scale = fit.exponentials, 1 + fit.share
        instant = scale * own.instant + (1 + 1j) * fit.miss / (self.duration * self.strength)
        changed = replace(own, real=scale * own.real, imag=scale * own.imag, instant=instant)
        return replace(fit, exponentials=changed)

    def failure(self) -> KrausSeriesError:
        share = min((fit.share for fit in self._fits()), default=1.0)
        way_out = "Smooth the spectral density"
        if self._is_in_time and self._table.nodes[-1] < self.duration:
            way_out = (
                f"The correlation function counts as zero after t = {self._table.nodes[-1]:g}. If "
                "it has not decayed by then, give a tMax that covers the run. Or smooth it"
            )
        return KrausSeriesError(
            "The fit of a bath does not converge: with up to the limit of "
            f"{limits.BATH_EXPONENTS} exponents it still misses by {100 * share:.2g}%, too much "
            f"for a time of {self.duration:g}. {way_out}, ask for a shorter time "
            "or a coarser precision, or give a fit of your own from environment.approximate."
        )

    def _fits(self) -> Iterator[Fit]:
        """The best of each length. A sum of exponentials is its own fit."""
        effect = self.strength * self.environment.variance * self.duration * self.duration
        if effect <= _NO_EFFECT:
            yield self._best.setdefault(0, Fit(Exponentials.of([], []), effect, 0.0))  # type: ignore[misc]
            return
        if isinstance(self.environment, Exponentials):
            yield self._best.setdefault(0, Fit(self.environment, 0.0, 0.0))  # type: ignore[misc]
            return
        if self.environment.is_cut and self.duration > self.environment.nodes[-1]:
            raise KrausSeriesError(
                "The correlation function of a bath rings for longer than a table within the limit "
                f"of {limits.BATH_SAMPLES:,} nodes can hold: that reaches to "
                f"t = {self.environment.nodes[-1]:g}, and the run to {self.duration:g}. Ask for a "
                "shorter time, or give its modes as an ExponentialBosonicEnvironment."
            )
        for count in range(1, limits.BATH_EXPONENTS + 1):
            if count not in self._best:
                found = (self._weighted(rates) for rates in self._rates(count))
                self._best[count] = min(found, key=lambda fit: fit.miss, default=None)
            if (best := self._best[count]) is not None:
                yield best

    @property
    def _is_in_time(self) -> bool:
        """Whether the bath is a table of C(t)."""
        return isinstance(self.environment, Table) and not self.environment.is_spectrum

    @cached_property
    def _table(self) -> Table:
        assert isinstance(self.environment, Table)
        if self._is_in_time:
            return self.environment.until(_DURATIONS * self.duration)
        return self.environment

    @cached_property
    def _band(self) -> float:
        """The bandwidth, with what the bath adds: it shifts and broadens the levels."""
        band = self.bandwidth + 2 / self.duration
        # The width w at which the bath's own rate, taken over a time 1/w, is w.
        widths = band * np.logspace(-1, 4, 21)
        rates = self.strength * np.abs(self._table.transform(widths)[:, 0])
        return band + float(np.minimum(widths, rates).max())

    @cached_property
    def _frequencies(self) -> np.ndarray:
        """In units of the band, as are all numbers from here on."""
        slowest = min(0.1 / (self.duration * self._band), 0.01)
        grid = np.union1d(np.linspace(0.0125, 1.5, 120), np.geomspace(slowest, _RANGES[-1], 140))
        # A narrow peak may lie between these. The run cannot resolve less than 1/duration.
        spacing = 0.25 / (self.duration * self._band)
        cells, counts = np.unique(
            np.rint(self._table.features / self._band / spacing), return_counts=True
        )
        # A line that is narrower than that fills one cell, and needs its flanks as well.
        is_line = (counts > 1) & (np.interp(cells * spacing, grid[1:], np.diff(grid)) > 8 * spacing)
        peaks = np.union1d(cells, np.add.outer(cells[is_line], [-4, -2, 2, 4])) * spacing
        peaks = peaks[(grid[0] < peaks) & (peaks < grid[-1])]
        is_crowded = np.diff(peaks) < np.diff(grid)[np.searchsorted(grid, peaks[1:]) - 1] / 2
        added = peaks[1:][is_crowded]
        is_new = np.abs(np.subtract.outer(added, grid)).min(axis=1) > spacing / 10
        return np.union1d(grid, added[is_new])

    @cached_property
    def _points(self) -> np.ndarray:
        return 1 / (self.duration * self._band) - 1j * self._frequencies

    @cached_property
    def _parts(self) -> np.ndarray:
        """What a fit is compared with."""
        return self._parts_of(self._table.until(self.duration) if self._is_in_time else self._table)

    @cached_property
    def _uncut_parts(self) -> np.ndarray:
        """What has the rates as its poles."""
        return self._parts_of(self._table) if self._is_in_time else self._parts

    def _parts_of(self, table: Table) -> np.ndarray:
        """The transforms of the real and of the imaginary part of C, by (point, part)."""
        direct, mirrored = table.transform(self._band * self._points).T
        parts = np.column_stack([direct + mirrored, -1j * (direct - mirrored)]) / 2
        return self.strength * parts / self._band

    @cached_property
    def _weights(self) -> np.ndarray:
        """Within the band a miss is a wrong rate, which acts all the time; above, a small kick."""
        length = self.duration * self._band
        return length / (1 + self._frequencies**3) + 1 / (1 + self._frequencies)

    @cached_property
    def _pencils(self) -> list[Pencil]:
        """Over the run, and over its beginning for the modes that are too fast for that."""
        if not self._is_in_time:
            return []
        span = min(self.duration, self._table.nodes[-1])
        return [Pencil.of(self._table, span / shorter) for shorter in (1, 8)]

    def _of_exponentials(self, rates: np.ndarray) -> np.ndarray:
        """The transforms of exp(-rate·t), by (point, rate)."""
        sums = np.add.outer(self._points, rates)
        return (-np.expm1(-sums * self.duration * self._band) if self._is_in_time else 1) / sums

    def _rates(self, count: int) -> Iterator[np.ndarray]:
        """Sets of at most so many rates, by QuTiP's AAA fit. A conjugate pair is listed once.

        Fitted as a function of ω², a spectrum has poles that are real or in pairs. The hierarchy
        needs the conjugate of each rate anyway, so none of its terms is wasted. A table of C(t)
        offers the rates of its matrix pencils too, which need no decay.
        """
        from qutip.utilities import aaa

        for pencil in self._pencils:
            yield pencil.rates(count) / self._band
        even = self._uncut_parts[:, 0].real
        odd = -self._uncut_parts[:, 1].imag / self._frequencies
        for reach, mixture in product(_RANGES, _MIXTURES):
            within = self._frequencies <= reach
            values = (even + mixture * odd)[within]
            with suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
                fit = aaa(values, self._frequencies[within] ** 2, tol=1e-13, max_iter=count + 1)
                roots = np.sqrt(-fit["poles"].astype(complex))
                roots = roots[(roots.real > 0) & (roots.imag >= 0)]
                shift = self._points[0].real
                yield np.maximum(roots.real - shift, 1e-3 * shift) + 1j * roots.imag

    def _weighted(self, rates: np.ndarray) -> Fit:
        """The coefficients of these rates, and the terminator, that are best for this run."""
        is_pair = rates.imag > 0
        direct, mirrored = self._of_exponentials(rates), self._of_exponentials(rates.conj())
        # The transforms of Re exp(-rate·t), of its imaginary part, and of an instant.
        basis = np.column_stack(
            [(direct + mirrored) / 2, (direct - mirrored)[:, is_pair] / 2j, np.ones(len(direct))]
        )
        weighted, wanted = self._weights[:, None] * basis, self._weights[:, None] * self._parts
        sizes = np.linalg.norm(weighted, axis=0)
        matrix = np.vstack([weighted.real, weighted.imag]) / sizes
        wanted = np.vstack([wanted.real, wanted.imag])
        plain = np.linalg.lstsq(matrix, wanted)[0]
        # Large terms that cancel would need a deep hierarchy, so a term's size counts a little.
        ridge = 0.1 * np.linalg.norm(matrix @ plain - wanted) / np.linalg.norm(wanted)
        solution = np.linalg.solve(
            matrix.T @ matrix + (ridge**2 + 1e-15) * np.eye(len(sizes)), matrix.T @ wanted
        )
        solution /= sizes[:, None]
        misses = self._weights * np.abs(basis @ solution - self._parts).sum(axis=1)

        amounts = (solution @ [1, 1j]) * self._band / self.strength
        cosines, sines = amounts[: len(rates)], np.zeros(len(rates), dtype=complex)
        sines[is_pair] = amounts[len(rates) : -1]
        exponentials = Exponentials.of(
            self._band * np.concatenate([cosines - 1j * sines, cosines + 1j * sines]) / 2,
            self._band * np.concatenate([rates, rates.conj()]),
            amounts[-1],
        )
        whole = (self._weights * np.abs(self._parts).sum(axis=1)).max()
        return Fit(exponentials, float(misses.max()), float(misses.max() / whole))
