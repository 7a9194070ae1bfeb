"""Routes that may leave out a block's weak couplings, and count that in their error.

On a noisy device the cut with the least expected error is taken. Without noise, couplings are left
out only if their effect is well below the precision, or if the route cannot take them all.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block
from ..model.varying.points import Points
from ..results.reconstruction import COARSE_STEPS
from ..synthesis.factors import Expansion
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import device_error, is_noisy
from ..synthesis.request import Request
from ..synthesis.routes.route import Estimate, Route
from ..trotter.counts import LARGEST_ERROR, target_error
from ..trotter.tail_error import tail_error
from ..trotter.tails import TailCut, Tails
from .refusals import Refusal, attempt

_TYPICAL = 0.25
"""The error of a typical run, as a share of the estimate, which holds for the worst state.

A device's error is also judged for a typical run. Rydberg chains from product states showed shares
from 0.05 to 0.5. A larger value keeps couplings whose gates do more harm than their absence.
"""
_LEAST_SHARE = 0.1
"""A cut is examined only if this share of its effect on one spin would be small enough.

It only saves time: a larger value passes over cuts that the observables would hardly notice.
"""


class _Kept(NamedTuple):
    """The block that is run, and the error from what it lacks."""

    block: Block
    error: float = 0.0


def with_optional_tails(route: Route) -> Route:
    """Return an approximate route, extended to leave out weak couplings where that is better."""
    return _through_cuts(route, is_exact=False)


def without_tails(route: Route) -> Route:
    """Return the variant of an exact route that fits only where it leaves weak couplings out."""
    reason = f"{route.reason}, without its weakest couplings: see step_error"
    return replace(_through_cuts(route, is_exact=True), reason=reason)


def _through_cuts(route: Route, is_exact: bool) -> Route:
    keep = partial(_keep, route, is_exact)

    def estimate(block: Block, request: Request) -> Estimate:
        kept = keep(block, request)
        assert kept is not None
        found = route.estimate(kept.block, request)
        return replace(found, bias=found.bias + _bias(kept.error, request))

    def expand(block: Block, request: Request) -> Expansion:
        kept = keep(block, request)
        assert kept is not None
        found = route.expand(kept.block, request)
        if kept.block is block:
            return found
        if not is_noisy(request) and kept.error > max(_precision(block, request), COARSE_STEPS):
            warnings.warn(
                "A site has too many couplings for Trotter steps, and leaving out the weakest "
                f"leaves an error of about {kept.error:.2g}. Use a shorter time or fewer sites.",
                stacklevel=2,
            )
        total = found.estimates.get("step_error", 0.0) + kept.error
        errors = {"step_error": total, "tail_error": kept.error}
        return replace(found, estimates=found.estimates | errors)

    def fits(block: Block, request: Request) -> bool:
        return keep(block, request) is not None

    return replace(route, fits=fits, estimate=estimate, expand=expand)


def _keep(route: Route, is_exact: bool, block: Block, request: Request) -> _Kept | None:
    """Return what the route should run, or ``None`` if it takes neither the block nor a cut."""
    whole = None if is_exact or not route.fits(block, request) else _Kept(block)
    if is_exact and (request.options.method != "auto" or request.points is None):
        return None
    # The stages of a derivative must all leave out the same couplings.
    deciding = request.deciding
    cuts = _cuts(block, deciding)
    if not cuts or not route.fits(cuts[0].block, request):
        return whole
    if request.points is None:
        return whole or _Kept(cuts[0].block)
    if is_noisy(request):
        given = 0.0
        if request.options.steps and not is_exact:
            key = cuts[0], request.options, request.reading
            given = request.cache.once(key, _trotter_error, route, cuts[0].block, deciding)
        return _least_with_noise(route, cuts, whole, given, deciding)
    allowed = target_error(request.with_reading(precision=_precision(block, request))) / 2
    for cut in cuts:
        if _least_error(cut) <= allowed:
            if not route.fits(cut.block, request):
                break
            if (error := _error(cut, deciding)) <= allowed:
                return _Kept(cut.block, error)
    if whole is not None or is_exact:
        return whole
    finest = next(cut for cut in reversed(cuts) if route.fits(cut.block, request))
    error = _error(finest, deciding)
    return _Kept(finest.block, error) if error <= max(LARGEST_ERROR, allowed) else None


def _least_with_noise(
    route: Route, cuts: list[TailCut], whole: _Kept | None, trotter_error: float, request: Request
) -> _Kept | None:
    """Return the cut, or else the whole block, with the least sum of bias and device error.

    ``trotter_error`` is what the user's own numbers of steps leave in any case. It is unrelated to
    the error of a cut, so the two add in quadrature.
    """

    def added_bias(error: float) -> float:
        return _bias(math.hypot(error, trotter_error) - trotter_error, request)

    def noise(block: Block) -> float:
        return device_error(route.estimate(block, request).exposure, request)

    best, least = None, np.inf
    for cut in cuts:
        if added_bias(_least_error(cut)) > LARGEST_ERROR:
            continue
        if not route.fits(cut.block, request):
            break
        # Each further cut keeps more couplings, and so has more noise.
        if (own := noise(cut.block)) >= least:
            return best
        bias = added_bias(error := _error(cut, request))
        if bias <= LARGEST_ERROR and own + bias < least:
            best, least = _Kept(cut.block, error), own + bias
    return whole if whole is not None and (best is None or noise(whole.block) < least) else best


def _trotter_error(route: Route, block: Block, request: Request) -> float:
    """Return the error of the steps that the route would take. No circuit is built for this."""
    found = attempt(route.expand, block, request)
    return 0.0 if isinstance(found, Refusal) else found.estimates["step_error"]


def _cuts(block: Block, request: Request) -> list[TailCut]:
    """Return the block's cuts. Without points, they only show what could fit at a short time."""
    is_signed = block.drive.signed if block.drive else not block.is_plain
    if block.num_qubits < 3 or is_signed or request.longest in (0, np.inf):
        return []
    key = block, request.points and request.at.table.tobytes()
    return request.cache.once(key, _find_cuts, block, request)


def _find_cuts(block: Block, request: Request) -> list[TailCut]:
    if (local := block.in_pauli_form) is None:
        return []
    if request.points is None:
        return Tails(replace(local, drive=None), Points.after(1.0)).cuts
    return Tails(local, request.points, for_derivatives=request.all_points is not None).cuts


def _error(cut: TailCut, request: Request) -> float:
    return request.cache.once((cut, request.reading), tail_error, cut, request.reading)


def _least_error(cut: TailCut) -> float:
    return _LEAST_SHARE * 2 * cut.heaviest_site * float(cut.points.times.max())


def _bias(error: float, request: Request) -> float:
    return _TYPICAL * error * request.reading.magnification


def _precision(block: Block, request: Request) -> float:
    return lowering_for(request.target).step_precision(block, request)
