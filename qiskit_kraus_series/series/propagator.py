"""exp(t·Liouvillian) on a set of density-matrix entries that it keeps among themselves."""

from __future__ import annotations

from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy.linalg import expm

from .. import limits
from ..exceptions import KrausSeriesError
from ..systems.numbers import EPS
from ..systems.scope import Scope
from . import fixed_point
from .steady.equation import Sector, liouvillian, mirror_of, on_real_numbers
from .steady.limit import limit

_SMALL = 8
"""Up to this many entries, each time takes its own exponential."""
_STIFF = 1e7
"""The ‖Liouvillian‖·t above which double precision would err by more than about 1e-9."""
_FINER = 64
"""The most that a step is divided by, to fit another gap between times."""
_STRIDE_NUMBERS = 2**24


class Propagator:
    """A sector's propagator. It goes on from the last time asked, so an even grid costs one
    product for each time, and a few of a grid's times not much more.

    With ``wanted``, it gives only those entries after the evolution, in ascending order. They must
    hold their own transposes, if the sector does.
    """

    def __init__(self, sector: Sector, scope: Scope, wanted: np.ndarray | None = None) -> None:
        self.sector = sector
        self.scope = scope
        self._wanted = slice(None) if wanted is None else wanted
        self._reached, self._last = 0.0, np.zeros((0, 0))
        # The propagators over a step, two steps, four, and so on.
        self._step, self._strides = 0.0, list[np.ndarray]()
        size, order = len(sector.rows), sector.order
        if order is not None and (order + 1) * size > limits.COUNTED_STATES:
            raise KrausSeriesError(
                f"Counting {order} jumps on the numeric route needs {(order + 1) * size} states; "
                f"the limit is {limits.COUNTED_STATES}. Leave order out and set tolerance."
            )
        generator = liouvillian(sector)
        # A frequency that all the entries share is a plain phase, however fast.
        self._shared = 1j * generator.diagonal().imag.mean()
        centered = generator - self._shared * np.eye(len(generator))
        self._centered = centered if centered.imag.any() else centered.real.copy()
        # Fast dephasing cancels on the diagonal of ρ, and takes any slow rate there with it.
        losses = sum((np.abs(jump) ** 2).sum(axis=0).max() for jump in sector.jumps)
        self._speed = np.abs(centered).sum(axis=0).max() + losses

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """By (time, entry after, entry before)."""
        centered, size = self._centered, len(self.sector.rows)
        limits.check_table(2.0 * centered.size * len(times), "The propagator", times=len(times))
        if (endless := np.isinf(times)).any():
            found = np.empty((len(times), *self._limit.shape), dtype=complex)
            found[endless], found[~endless] = (
                self._limit,
                self(times[~endless]) if not endless.all() else 0,
            )
            return found
        if self._speed * times.max() > _STIFF:
            generator = centered + self._shared * np.eye(len(centered))
            result = stiff_propagators(self.sector, times, generator)[:, self._wanted]
        else:
            small = len(centered) <= _SMALL
            result = (
                expm(times[:, None, None] * centered)[:, self._wanted]
                if small
                else np.array([*map(self._advance, times)])
            )
            result = (
                result * np.exp(self._shared * times)[:, None, None] if self._shared else result
            )
        if self.sector.order is None:
            return result
        return result[:, :, :size].reshape(len(times), -1, size, size).sum(axis=1)

    @cached_property
    def _limit(self) -> np.ndarray:
        return limit(self.sector, self.scope)[self._wanted]

    @cached_property
    def _real(self) -> tuple[np.ndarray, np.ndarray | None]:
        """The generator on Re ρ + Im ρ, if the sector holds its own transpose, and that order."""
        rows, cols, generator = self.sector.rows, self.sector.cols, self._centered
        dim = len(self.sector.hamiltonian)
        swap = mirror_of(rows * dim + cols, dim)
        if swap is None or np.isrealobj(generator) or len(generator) != len(swap):
            return generator, None
        return on_real_numbers(generator, swap), swap

    def _advance(self, time: float) -> np.ndarray:
        generator, swap = self._real
        if time < self._reached or not self._last.size:
            self._reached, self._last = 0.0, np.eye(len(generator))[self._wanted]
        count = self._count_steps(time)
        for bit in range(count.bit_length()):
            if bit == len(self._strides):
                self._strides.append(self._strides[-1] @ self._strides[-1])
            if count >> bit & 1:
                self._last = self._last @ self._strides[bit]
        self._reached += count * self._step
        if swap is None:
            return self._last
        rows = np.arange(len(swap))[self._wanted]
        mirrored = np.searchsorted(rows, swap[rows])
        right = self._last[:, swap]
        found = np.empty(right.shape, dtype=complex)
        found.real = self._last + right[mirrored]
        found.imag = right - self._last[mirrored]
        found /= 2
        return found

    def _count_steps(self, time: float) -> int:
        """The steps to this time, after changing the step if they are no whole number."""
        gap, generator = time - self._reached, self._real[0]
        # The steps of an even grid differ by rounding, which is carried along.
        slack = max(1e-11 / self._speed, 4 * EPS * time) if self._speed else np.inf
        if gap <= slack:
            return 0
        step = gap
        if self._strides:
            most = 2 ** int(np.clip(_STRIDE_NUMBERS // generator.size, 1, 24))
            ratio = Fraction(gap / self._step).limit_denominator(_FINER)
            if ratio.numerator < most and abs(gap - ratio * self._step) <= slack:
                if ratio.denominator == 1:
                    return ratio.numerator
                step = self._step / ratio.denominator
        self._step, self._strides = step, [expm(step * generator)]
        return round(gap / step)


def stiff_propagators(sector: Sector, times: np.ndarray, generator: np.ndarray) -> np.ndarray:
    """Scale and square in fixed point, so that a slow rate survives beside a fast one.

    The squares are the propagators over 2^k steps. Each time is a product of at most 53 of them,
    which double precision can take.
    """
    hamiltonian, jumps = sector.hamiltonian, sector.jumps
    scale = 2 * np.abs(hamiltonian).sum(axis=0).max() + 2 * sum(np.sum(abs(j) ** 2) for j in jumps)
    # At this step a second-order expansion is as accurate as the input.
    step = 4.0 ** np.floor(np.log2(2.0**-26 / scale) / 2)
    counts, rests = zip(*(divmod(Fraction(float(time)), Fraction(step)) for time in times))
    squarings = max(counts).bit_length()
    if squarings > limits.SQUARINGS:
        raise KrausSeriesError(
            f"The time is more than the limit of 1e{(limits.SQUARINGS - 28) * 0.3:.0f} of the "
            "system's fastest time scale. Check the units of time, rates and hbar."
        )
    num_limbs = (squarings + 72) // fixed_point.LIMB_BITS + 2
    one_step = sector._replace(
        hamiltonian=fixed_point.split(hamiltonian * step, num_limbs),
        jumps=[fixed_point.split(jump * np.sqrt(step), num_limbs) for jump in jumps],
    )
    small = liouvillian(one_step, fixed_point.product, fixed_point.half)
    identity = np.eye(len(generator))
    power = fixed_point.carry(small)
    power = power + fixed_point.half(fixed_point.product(power, power))
    power[0] += identity
    result = identity + np.array(rests, dtype=float)[:, None, None] * generator
    for k in range(squarings):
        chosen = [index for index, count in enumerate(counts) if count >> k & 1]
        result[chosen] = fixed_point.join(power) @ result[chosen]
        power = fixed_point.product(power, power)
    return result
