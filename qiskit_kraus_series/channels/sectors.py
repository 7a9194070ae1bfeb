"""The propagators of a block's sectors, whether it is constant, has parameters or is driven.

A constant equation is exponentiated without being diagonalized, so exceptional points are no
special case. A very stiff one is exponentiated in more digits.
"""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError
from ..model.blocks import Matrices, Scope, constant_block
from ..model.varying.drive import Drive
from ..model.varying.points import Points
from . import fixed_point
from .driven.integration import Integrator
from .driven.scan import runs
from .liouvillian import (
    Sector,
    from_real_numbers,
    on_real_numbers,
    sector_liouvillian,
    sectors_of,
    without_shared_phase,
)
from .propagation import Exponential
from .steady.limit import limit

_STIFF = 1e7
"""The ‖Liouvillian‖·t above which double precision would err by more than about 1e-9."""
_GRID_TOLERANCE = 1e-11
"""The error allowed for rounding a time onto a grid. It is far below what ``_STIFF`` allows, and
far above the rounding of a grid's gaps, each of which would otherwise take its own exponential."""


class Propagator:
    """A sector's propagator at any times, including very long and infinite ones.

    It goes on from the last time asked, so a grid may be asked for in rising batches.

    Args:
        sector: The equation.
        scope: What is occupied and measured, which decides whether t → ∞ has a limit.
        wanted: The rising positions in the sector that are needed after the evolution; by default
            all. They must include their own transposes, if the sector does.
    """

    def __init__(self, sector: Sector, scope: Scope, wanted: np.ndarray | None = None) -> None:
        self.sector, self.scope = sector, scope
        size, order = len(sector.rows), sector.order
        if order is not None and (order + 1) * size > limits.COUNTED_STATES:
            raise KrausSeriesError(
                f"Counting {order} jumps on the numeric route needs {(order + 1) * size} states; "
                f"the limit is {limits.COUNTED_STATES}. Leave order out and set tolerance."
            )
        generator, self._frequency = without_shared_phase(sector_liouvillian(sector))
        self._wanted = np.arange(len(generator)) if wanted is None else wanted
        # Fast dephasing cancels on the diagonal of ρ, and takes any slow rate there with it.
        losses = sum((np.abs(jump) ** 2).sum(axis=0).max() for jump in sector.jumps)
        self._speed = np.abs(generator).sum(axis=0).max() + losses
        self._mirror = sector.mirror() if order is None and np.iscomplexobj(generator) else None
        if self._mirror is not None:
            generator = on_real_numbers(generator, self._mirror)
        # The transposed generator evolves the propagator's rows, so only the wanted ones cost work.
        self._exponential = Exponential(generator.T, _GRID_TOLERANCE)
        self._reached, self._rows = np.inf, np.zeros((0, 0))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The propagators, by (time, entry after, entry before)."""
        entries = 2.0 * self._exponential.size**2 * len(times)
        limits.check_table(entries, "The propagator", times=len(times))
        if (endless := np.isinf(times)).any():
            found = np.repeat(self._limit[None], len(times), axis=0)
            if not endless.all():
                found[~endless] = self(times[~endless])
            return found
        if self._speed * times.max() > _STIFF:
            found = stiff_propagators(self.sector, times)[:, self._wanted]
        elif (np.diff(times) < 0).any():
            rising, places = np.unique(times, return_inverse=True)
            found = self._advance(rising)[places]
        else:
            found = self._advance(times)
        if self.sector.order is None:
            return found
        # The state starts with no jumps, and ends with any count of them.
        size = len(self.sector.rows)
        return found[:, :, :size].reshape(len(times), -1, size, size).sum(axis=1)

    @cached_property
    def _limit(self) -> np.ndarray:
        return limit(self.sector, self.scope)[self._wanted].astype(complex)

    def _advance(self, times: np.ndarray) -> np.ndarray:
        """The wanted rows of the propagator at rising times, in double precision."""
        if times[0] < self._reached:
            self._reached, self._rows = 0.0, np.eye(self._exponential.size)[self._wanted]
        found = self._exponential(self._rows.T, times - self._reached).swapaxes(1, 2)
        self._reached, self._rows = times[-1], found[-1].copy()
        if self._mirror is not None:
            found = from_real_numbers(found, self._mirror, self._wanted)
        if self._frequency:
            found = found * np.exp(1j * self._frequency * times)[:, None, None]
        return found


def stiff_propagators(sector: Sector, times: np.ndarray) -> np.ndarray:
    """A sector's propagators by (time, entry after, entry before), however stiff its equation.

    Scaling and squaring is done in fixed point, so that a slow rate survives beside a fast one. The
    squares are the propagators over 2^k steps. Each time is a product of at most 53 of them, which
    double precision can take.
    """
    generator = sector_liouvillian(sector)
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
    # Each squaring doubles the error, and so costs one bit beyond those of the result.
    num_limbs = (squarings + 72) // fixed_point.LIMB_BITS + 2
    one_step = sector._replace(
        hamiltonian=fixed_point.split(hamiltonian * step, num_limbs),
        jumps=[fixed_point.split(jump * np.sqrt(step), num_limbs) for jump in jumps],
    )
    small = sector_liouvillian(one_step, fixed_point.product, fixed_point.half)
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


class Sectors:
    """The propagators of a block on some sectors, at any points.

    Args:
        block: The equation.
        sectors: Sets of entries of ρ, stacked by rows, that the Liouvillian keeps apart.
        order: The most jumps that are counted, or ``None`` for all.
        wanted: For each sector, the only positions in it that are needed after the evolution.

    Attributes:
        estimates: Holds the ``"integration_error"``, once a drive has been integrated.
    """

    def __init__(
        self,
        block: Matrices,
        sectors: list[np.ndarray],
        order: int | None,
        wanted: list[np.ndarray | None] | None = None,
    ) -> None:
        if order is not None and (block.drive is not None or block.is_signed):
            raise KrausSeriesError(
                "order needs constant, positive rates. Leave it out and set tolerance."
            )
        self.block, self.sectors, self.order = block, sectors, order
        self._wanted = wanted or [None] * len(sectors)
        self.estimates: dict[str, float] = {}
        self._constant = [] if block.drive else self._propagators(block)
        # The solver for the latest parameter values, which goes on from the time that it reached.
        self._values = b""
        self._integrator: Integrator | None = None

    def _propagators(self, block: Matrices) -> list[Propagator]:
        # A block that is bound to values has lost the rounding and the scope of the original.
        equations = sectors_of(replace(block, eps=self.block.eps), self.sectors, self.order)
        return [
            Propagator(equation, self.block.scope, wanted)
            for equation, wanted in zip(equations, self._wanted)
        ]

    def __call__(self, points: Points) -> list[np.ndarray]:
        """For each sector, its propagators by (point, entry after, entry before)."""
        if self.block.drive is None:
            return [propagator(points.times) for propagator in self._constant]
        found = [
            np.zeros((len(points), len(s if wanted is None else wanted), len(s)), dtype=complex)
            for s, wanted in zip(self.sectors, self._wanted)
        ]
        for drive, start, own in runs(self.block.drive, points):
            own = own[np.argsort(points.times[own], kind="stable")]
            times, key = points.times[own], points.values[own[0]].tobytes()
            for whole, part in zip(found, self._run(drive, start, times, key, points.span)):
                whole[own] = part
        return found

    def _run(
        self, drive: Drive, start: float, times: np.ndarray, key: bytes, span: float
    ) -> list[np.ndarray]:
        """The propagators at rising durations from one start, for the values with this ``key``."""
        if key != self._values:
            self._values, self._constant, self._integrator = key, [], None
        if not drive.functions:
            if not self._constant:
                self._constant = self._propagators(constant_block((), drive, 0.0).matrices)
            return [propagator(times) for propagator in self._constant]
        solver = self._integrator = self._integrator or Integrator(drive, start, self.sectors)
        if solver.start != start or solver.time > start + times[0]:
            solver.restart(start)
        found = solver(start + times, span)
        self.estimates["integration_error"] = max(
            solver.error, self.estimates.get("integration_error", 0)
        )
        return [part if own is None else part[:, own] for part, own in zip(found, self._wanted)]
