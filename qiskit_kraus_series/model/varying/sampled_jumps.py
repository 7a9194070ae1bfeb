"""Interpolating jump operators and rates whose coefficients are arrays of samples.

The dissipator of Σ f_a·L_a holds the products f_a·conj(f_b). QuTiP lays a spline through the
samples of each product, which is not the product of the splines. The same input must give the same
number here, so such jumps are rewritten with rates that follow those splines. A spline through
samples of |f|² may fall below 0 between them. We call that a dip, and the rates are then signed.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy.interpolate import PPoly

from ...exceptions import warn_caller
from .coefficients import ONE, Coefficient, WeightedRate
from .drive import Drive, DrivenOperator
from .grids import SampledSpline, pieces_of

_SHALLOW = 1e-10
"""A dip by less than this share of the largest value is cut off, which spares signed weights."""

_Jump = tuple[DrivenOperator, Coefficient]


def with_interpolated_products(drive: Drive) -> Drive:
    """Rewrite the jumps and rates that have samples. A drive with none is returned itself."""
    found: list[_Jump] = []
    for terms, rate in zip(drive.jumps, drive.rates):
        found += _rewritten(terms, _excusing_dips(rate))
    rates = tuple(rate for _, rate in found)
    if not any(isinstance(rate.value, WeightedRate) for rate in rates):
        return drive
    dips = not drive.signed and any(rate.may_dip for rate in rates)
    jumps = tuple(terms for terms, _ in found)
    return replace(drive, jumps=jumps, rates=rates, signed=drive.signed or dips, only_dips=dips)


def without_dips(drive: Drive) -> tuple[Drive, list[int]]:
    """Undo the dips of a drive from ``with_interpolated_products``, so that no rate is negative.

    The splines are cut off at 0, and a jump of several terms goes back to the plain products of its
    coefficients. Also returns the numbers of the jumps that are left.
    """
    kept = [
        n
        for n, rate in enumerate(drive.rates)
        if not isinstance(getattr(rate.value, "weight", None), _Difference)
    ]
    return drive.with_coefficients(_cut_off).with_jumps(kept), kept


def warn_of_dips(unable: str) -> None:
    """Warn that the dips are cut off. ``unable`` names what cannot take a negative rate."""
    warn_caller(
        "Between the samples of a jump or a rate, QuTiP's interpolation gives a negative rate, "
        f"which {unable} cannot take. That part is left out, so results differ from mesolve's "
        "unless the samples are fine. Give the coefficient as a function of t, or as a QobjEvo "
        "with order=0."
    )


def _cut_off(rate: Coefficient) -> Coefficient:
    if not isinstance(rate.value, WeightedRate):
        return rate
    return replace(rate, value=WeightedRate(_cut_off(rate.value.rate), rate.value.weight, False))


def _excusing_dips(rate: Coefficient) -> Coefficient:
    """Let a rate dip below 0 between its samples, if none of the samples is negative."""
    # A rate that was read from a generator shows the spline that it follows.
    pieces = pieces_of(rate.value) or getattr(rate.value, "spline", None)
    if pieces is None or pieces.c.imag.any():
        return rate
    samples = pieces(pieces.x).real
    if samples.min() < -_SHALLOW * samples.max():
        return rate
    return _weighted(replace(ONE, name=rate.name), rate.value, _dips(pieces), rate.knots)


def _rewritten(terms: DrivenOperator, rate: Coefficient) -> list[_Jump]:
    """Return jumps and rates whose dissipators add up to QuTiP's dissipator of this jump."""
    coefficients = list(dict.fromkeys(f for _, f in terms))
    squares = {f: square for f in coefficients if (square := _product(f, f)) is not None}
    if not squares:
        return [(terms, rate)]

    def part(coefficient: Coefficient, phase: complex = 1) -> DrivenOperator:
        return tuple((form.scaled(phase), ONE) for form, f in terms if f == coefficient)

    if len(coefficients) == 1:
        ((only, square),) = squares.items()
        return [(part(only), _weighted(rate, square, _dips(pieces_of(square)), only.knots))]

    # The jump stays, and further ones make up the difference in each product.
    found = [(terms, rate)]

    def add(jump: DrivenOperator, difference: _Difference) -> None:
        found.append((jump, _weighted(rate, difference, True, difference.first.knots)))

    for f, square in squares.items():
        add(part(f), _Difference(square, f, f, 1))
    for f, g in combinations(squares, 2):
        if (product := _product(f, g)) is None:
            continue
        # The dissipators of A + zB and A - zB differ by the cross terms of A and B alone.
        for phase in (1, -1, 1j, -1j):
            add(part(f) + part(g, phase), _Difference(product, f, g, phase / 2))
    return found


@dataclass(frozen=True, eq=False)
class _Difference:
    """By how much the spline of a product exceeds the product of the splines, times a factor."""

    product: Any
    first: Coefficient
    second: Coefficient
    factor: complex

    def __call__(self, time: float) -> complex:
        plain = self.first.at(time) * self.second.at(time).conjugate()
        return self.factor * (self.product(time) - plain)


def _product(first: Coefficient, second: Coefficient) -> Any:
    """The spline through the samples of first·conj(second), if QuTiP would take one."""
    left: Any = first.value
    right: Any = second.value
    if pieces_of(left) is None or pieces_of(right) is None:
        return None
    if isinstance(left, SampledSpline) != isinstance(right, SampledSpline):
        return None
    product = left * right.conj()
    pieces = pieces_of(product)
    # A product of steps is exact.
    return None if pieces is None or len(pieces.c) == 1 else product


def _dips(pieces: Any) -> bool:
    """Whether the real part of a piecewise polynomial falls below 0 by more than ``_SHALLOW``."""
    real = PPoly(pieces.c.real, pieces.x)
    turns = real.derivative().roots(extrapolate=False)
    values = real(np.concatenate([real.x, turns[np.isfinite(turns)]]))
    return bool(values.min() < -_SHALLOW * values.max())


def _weighted(rate: Coefficient, weight: Any, is_signed: bool, knots: np.ndarray) -> Coefficient:
    value = WeightedRate(rate, weight, is_signed or rate.may_dip)
    return Coefficient(value, rate.name, np.union1d(rate.knots, knots))
