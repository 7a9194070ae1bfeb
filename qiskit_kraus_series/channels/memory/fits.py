"""Fitting a bath's correlation function C(t) by ever more exponents, plus a terminator.

The terminator is the Markovian part of C(t), which stands for the exponents that are too fast to
keep. A fit is judged by what its error would do to the system over the run.
"""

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
"""The even samples of C(t) in a matrix pencil. A third of them is the length of its windows, which
must be well above the limit on exponents. The SVD's work grows as their cube."""


@dataclass(frozen=True, eq=False)
class _MatrixPencil:
    """The decay rates in a correlation function, by the matrix pencil of its samples (ESPRIT).

    The columns of ``signals`` span the windows of C(t), strongest first. ``step`` is their spacing.
    """

    signals: np.ndarray
    step: float

    @classmethod
    def of(cls, table: Table, span: float) -> _MatrixPencil:
        """The pencil of C(t) from t = 0 to ``span``."""
        times, step = np.linspace(0, span, _SAMPLES, retstep=True)
        stretches = sliding_window_view(np.interp(times, table.nodes, table.values), _SAMPLES // 3)
        # Real samples give rates that are real or in conjugate pairs, as the hierarchy needs them.
        hankel = np.vstack([stretches.real, stretches.imag])
        return cls(np.linalg.svd(hankel, full_matrices=False)[2].T, float(step))

    def rates(self, count: int) -> np.ndarray:
        """At most ``count`` decay rates, none of which grows. A conjugate pair is listed once."""
        signals = self.signals[:, :count]
        factors = np.linalg.eigvals(np.linalg.lstsq(signals[:-1], signals[1:])[0]).astype(complex)
        factors = factors[(factors.imag > 0) | ((factors.imag == 0) & (factors.real > 0))]
        logs = np.log(factors)
        return (np.maximum(-logs.real, 0) + 1j * logs.imag) / self.step


_RANGES = (1.5, 4, 12, 50, 300)
"""The highest frequency of each trial fit, in units of the system's bandwidth. A short range suits
few exponents and a long one many. The best trial is kept, so more of them cost only time."""
_MIXTURES = (0.0, 0.3, 1.5)
"""The weight of the spectrum's odd part beside its even part in each trial fit, in the same
units."""
_SMALL_RELATIVE_ERROR = 1e-3
"""A first fit with this relative error is tried however long the run. Its absolute error grows with
the duration, so without this a long run would begin with too many exponents."""
_NO_EFFECT = 1e-8
"""A bath that can change the maps by no more than this in the whole run is left out. It is far
below any tolerance of a bath."""
_DURATIONS = 10
"""The durations of the run after which a table of C(t) is cut. The Laplace transform has by then
damped it by exp(-10), about the accuracy of the table."""


@dataclass(frozen=True, eq=False)
class BathFit:
    """A sum of exponents for one bath, and how far it is from that bath.

    Attributes:
        exponentials: The exponents and the terminator.
        error: About the error that the fit could cause in the maps, if the system never forgot it.
        relative_error: That error over the error of leaving the bath out.
    """

    exponentials: Exponentials
    error: float
    relative_error: float


BathFits = tuple[BathFit, ...]
"""One for each bath."""


@dataclass(frozen=True, eq=False)
class BathFitter:
    """Fits one bath for a run of this ``duration``, of a system of this ``bandwidth``.

    ``strength`` is that of the coupling. Fits are compared with the bath in the Laplace transform
    of C(t), at z = 1/duration - iω: that leaves out the tails of C that the run does not reach,
    and with them every singularity of the spectrum. Where C(t) itself is given, both it and the
    fit are also cut at the duration, so it need not have decayed by the end of its table.
    """

    environment: Environment
    duration: float
    bandwidth: float
    strength: float
    _best: dict[int, BathFit | None] = field(default_factory=dict)

    def first(self, error: float) -> BathFit:
        """The fit of fewest exponents with at most this error, or a small relative one."""
        for fit in self._fits():
            if fit.error <= error or fit.relative_error <= _SMALL_RELATIVE_ERROR:
                return fit
        raise self.failure()

    def within(self, error: float) -> BathFit:
        """The fit of fewest exponents with at most this error, or else nearly the least."""
        for fit in self._fits():
            if fit.error <= error:
                return fit
        return self.within(1.3 * min(fit.error for fit in self._fits()))

    def disturbed(self, fit: BathFit) -> BathFit:
        """The fit, made wrong by its own error both in its strength and in its terminator."""
        own, scale = fit.exponentials, 1 + fit.relative_error
        instant = scale * own.instant + (1 + 1j) * fit.error / (self.duration * self.strength)
        changed = replace(own, real=scale * own.real, imag=scale * own.imag, instant=instant)
        return replace(fit, exponentials=changed)

    def failure(self) -> KrausSeriesError:
        """The refusal of a bath that no fit within the limit matches."""
        least = min((fit.relative_error for fit in self._fits()), default=1.0)
        way_out = "Smooth the spectral density"
        if self._is_in_time and self._table.nodes[-1] < self.duration:
            way_out = (
                f"The correlation function counts as zero after t = {self._table.nodes[-1]:g}. If "
                "it has not decayed by then, give a tMax that covers the run. Or smooth it"
            )
        return KrausSeriesError(
            "The fit of a bath does not converge: with up to the limit of "
            f"{limits.BATH_EXPONENTS} exponents it still misses by {100 * least:.2g}%, too much "
            f"for a time of {self.duration:g}. {way_out}, ask for a shorter time "
            "or a coarser precision, or give a fit of your own from environment.approximate."
        )

    def _fits(self) -> Iterator[BathFit]:
        """The best fit for each number of exponents. A sum of exponents is its own fit.

        Fits are cached and compared by identity, so each is made once.
        """
        if self._no_bath.error <= _NO_EFFECT:
            yield self._no_bath
            return
        if isinstance(self.environment, Exponentials):
            yield self._as_given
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
                self._best[count] = min(found, key=lambda fit: fit.error, default=None)
            if (best := self._best[count]) is not None:
                yield best

    @cached_property
    def _no_bath(self) -> BathFit:
        """The fit with no exponents, whose error is the most that the bath can do in the run."""
        effect = self.strength * self.environment.variance * self.duration * self.duration
        return BathFit(Exponentials.of([], []), effect, 0.0)

    @cached_property
    def _as_given(self) -> BathFit:
        assert isinstance(self.environment, Exponentials)
        return BathFit(self.environment, 0.0, 0.0)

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
        """The frequencies of the comparison. They and all rates below are in units of the band."""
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
        is_finer = np.diff(peaks) < np.diff(grid)[np.searchsorted(grid, peaks[1:]) - 1] / 2
        added = peaks[1:][is_finer]
        is_new = np.abs(np.subtract.outer(added, grid)).min(axis=1) > spacing / 10
        return np.union1d(grid, added[is_new])

    @cached_property
    def _points(self) -> np.ndarray:
        """The values of z at which the Laplace transforms are compared."""
        return 1 / (self.duration * self._band) - 1j * self._frequencies

    @cached_property
    def _parts(self) -> np.ndarray:
        """The transforms that a fit is compared with, by (point, real or imaginary part of C)."""
        return self._parts_of(self._table.until(self.duration) if self._is_in_time else self._table)

    @cached_property
    def _uncut_parts(self) -> np.ndarray:
        """The transforms of C(t) without the cut at the duration, whose poles are the rates."""
        return self._parts_of(self._table) if self._is_in_time else self._parts

    def _parts_of(self, table: Table) -> np.ndarray:
        """The transforms of the real and of the imaginary part of C, by (point, part)."""
        direct, mirrored = table.transform(self._band * self._points).T
        parts = np.column_stack([direct + mirrored, -1j * (direct - mirrored)]) / 2
        return self.strength * parts / self._band

    @cached_property
    def _weights(self) -> np.ndarray:
        """The effect of a unit error at each frequency.

        Within the band an error is a wrong rate, which acts all the time. Above, it is one kick.
        """
        length = self.duration * self._band
        return length / (1 + self._frequencies**3) + 1 / (1 + self._frequencies)

    @cached_property
    def _pencils(self) -> list[_MatrixPencil]:
        """Matrix pencils over the run, and over its first eighth for the faster exponents."""
        if not self._is_in_time:
            return []
        span = min(self.duration, self._table.nodes[-1])
        return [_MatrixPencil.of(self._table, span / shorter) for shorter in (1, 8)]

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

    def _weighted(self, rates: np.ndarray) -> BathFit:
        """The fit with these rates whose coefficients and terminator are best for this run."""
        is_pair = rates.imag > 0
        direct, mirrored = self._of_exponentials(rates), self._of_exponentials(rates.conj())
        # The transforms of Re exp(-rate·t), of its imaginary part, and of the terminator.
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
        errors = self._weights * np.abs(basis @ solution - self._parts).sum(axis=1)

        amounts = (solution @ [1, 1j]) * self._band / self.strength
        cosines, sines = amounts[: len(rates)], np.zeros(len(rates), dtype=complex)
        sines[is_pair] = amounts[len(rates) : -1]
        exponentials = Exponentials.of(
            self._band * np.concatenate([cosines - 1j * sines, cosines + 1j * sines]) / 2,
            self._band * np.concatenate([rates, rates.conj()]),
            amounts[-1],
        )
        whole = (self._weights * np.abs(self._parts).sum(axis=1)).max()
        return BathFit(exponentials, float(errors.max()), float(errors.max() / whole))
