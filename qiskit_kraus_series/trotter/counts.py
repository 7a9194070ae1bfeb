"""The choice of the numbers of Trotter steps, and of the runs that are extrapolated.

Without noise, the shallowest scheme wins whose estimated Trotter error is half the precision. On a
noisy device, the scheme wins that has the least sum of Trotter error and device error.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError
from ..synthesis.dilation import takes_signs
from ..synthesis.lowering import lowering_for
from ..synthesis.noise_estimate import (
    cost_of_shots,
    device_error,
    is_noisy,
)
from ..synthesis.request import Request
from .collective_jumps import CollectivePart
from .error_estimate import Focus, StepError
from .product_formula import Scheme
from .step_layout import StepLayout

_COUNTS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)
"""The numbers of steps that are tried. Two to an octave keep Richardson's weights small."""
_NOISES = ((1,), (1, 3), (1, 3, 7), (1, 2, 5), (1, 2, 4, 8))
"""The sets of multiples of the added dephasing that are tried, by ascending total weight."""
_EXACT_TARGET = 3e-5
"""The Trotter error that a run without shots aims for. A smaller one takes more steps."""
LARGEST_ERROR = 0.1
"""The largest Trotter error that is accepted in exchange for less device noise.

With a larger one, a noisy device would be given a circuit that is wrong even without its noise.
"""


class StepChoice(NamedTuple):
    """The chosen extrapolation.

    Attributes:
        scheme: The numbers of steps, and the multiples of the added dephasing.
        error: The estimated Trotter error.
        error_estimate_weights: For each run, the factor on its weight with which the measured
            values add up to an estimate of their own error. They are 0 in a run with shots.
        steps_limited_by_noise: Whether more steps would have erred more, through a device's noise.
    """

    scheme: Scheme
    error: float
    error_estimate_weights: np.ndarray
    steps_limited_by_noise: bool = False


def target_error(request: Request) -> float:
    """Return the Trotter error to aim for, before signed weights magnify it."""
    reading = request.reading
    return (reading.precision / 2 or reading.slope_error or _EXACT_TARGET) / reading.magnification


def choose_counts(layout: StepLayout, request: Request) -> StepChoice:
    """Choose the scheme. The stages of a derivative all get the same one.

    Raises:
        KrausSeriesError: If no number of steps within the limits is accurate enough.
    """
    if request.all_points is None:
        return _choose(layout, request)
    key = tuple(map(tuple, layout.layers)), layout.sampled_layer, request.options, request.reading
    return request.cache.once(key, _choose, layout, request.deciding)


def _choose(layout: StepLayout, request: Request) -> StepChoice:
    given, reading = request.options.steps, request.reading
    if not layout.layers:
        counts = given or (1,)
        return StepChoice(Scheme(counts), 0.0, np.zeros(len(counts)))
    exact, target = not reading.precision, target_error(request)
    options = [given] if given else list(_candidates(exact, takes_signs(request)))
    most_parts = lowering_for(request.target).max_step_parts
    fitting = [counts for counts in options if layout.applications(counts) <= most_parts]
    if not fitting:
        raise _too_much_work(
            f"The steps apply {layout.applications(options[0]):,} small channels", most_parts
        )
    first_order = layout.parts.generator_types
    errors = StepError(
        layout.layers, request.at, reading.string_weight, exact, layout.sampled_layer, first_order
    )
    # With few steps, the second order may still outweigh a first order that is small.
    schemes = [
        Scheme(counts, power=power)
        for counts in fitting
        for power in ((2, 1) if first_order and len(counts) > 1 else (2,))
    ]
    if given and len(schemes) > 1:
        schemes = [min(schemes, key=lambda scheme: max(errors.estimate(scheme), target))]
    if is_noisy(request) and not given:
        scheme, error = _least_with_noise(errors, schemes, layout, request)
    else:
        scheme, error = _first_within(errors, schemes, target)
    largest = LARGEST_ERROR / reading.magnification
    steps_limited_by_noise = is_noisy(request) and not given and error <= largest
    too_large = reading.precision or 30 * _EXACT_TARGET
    if len(fitting) < len(options) and error > too_large and not steps_limited_by_noise:
        raise _too_much_work(
            f"{scheme.counts[-1]} steps leave an error of about {error:.2g}", most_parts
        )
    if not given and error > max(30 * target, LARGEST_ERROR):
        raise KrausSeriesError(
            f"{limits.STEPS} steps, the limit, leave an error of about {error:.2g}. "
            + _way_to_fewer_steps(layout)
        )
    if layout.sampled_layer is not None:
        scheme, with_noise = _with_dephasing_extrapolated(errors, scheme, request)
        error = max(error, with_noise)
    weights = np.zeros(len(scheme.runs.runs))
    if exact and len(scheme.counts) > 1:
        weights = _error_estimate_weights(errors, scheme, error)
    return StepChoice(scheme, error, weights, steps_limited_by_noise and error <= largest)


def _candidates(exact: bool, signed: bool) -> Iterator[tuple[int, ...]]:
    """Yield the sets of numbers of steps to try, from the shallowest on.

    With shots the numbers lie far apart. That keeps the total weight small, whose square multiplies
    the shots.
    """
    all_finest = _COUNTS if exact else sorted({*_COUNTS, 5, 7, 10, 14, 20})
    for finest in (finest for finest in all_finest if finest <= limits.STEPS):
        if signed and exact:
            yield _COUNTS[: _COUNTS.index(finest) + 1][-5:]
            continue
        yield (finest,)
        for shares in ((0.5, 1), (0.6, 1), (0.3, 0.55, 1)) if signed else ():
            yield tuple(sorted({max(round(finest * share), 1) for share in shares}))


def _first_within(errors: StepError, schemes: list[Scheme], target: float) -> tuple[Scheme, float]:
    """Return the first scheme that meets the target, or else the last, and its error."""
    for scheme in schemes[:-1]:
        if errors.at_least(scheme, target) > target:
            continue
        if (error := errors.estimate(scheme)) <= target:
            return scheme, error
    return schemes[-1], errors.estimate(schemes[-1])


def _least_with_noise(
    errors: StepError, schemes: list[Scheme], layout: StepLayout, request: Request
) -> tuple[Scheme, float]:
    """Return the scheme with the least total error on the device, and its Trotter error.

    No scheme is taken that is deeper than the first to meet the target.
    """
    target = target_error(request)
    best, best_error, least = None, np.inf, np.inf
    for scheme in schemes:
        if best is not None and best_error <= target and scheme.counts[-1] > best.counts[-1]:
            break
        if device_error(layout.exposure(scheme.counts[-1], request), request) > least:
            break
        # Noise grows with the count, so the signed sum magnifies it.
        runs = scheme.runs
        count = sum(weight * run.steps for run, weight in runs)
        others = device_error(layout.exposure(count, request), request)
        others += cost_of_shots(runs.total, request)
        allowed = min(least - others, max(LARGEST_ERROR / request.reading.magnification, target))
        if errors.at_least(scheme, allowed) > allowed:
            continue
        if (error := errors.estimate(scheme)) <= allowed:
            best, best_error, least = scheme, error, error + others
    if best is None:
        return schemes[-1], errors.estimate(schemes[-1])
    return best, best_error


def _with_dephasing_extrapolated(
    errors: StepError, scheme: Scheme, request: Request
) -> tuple[Scheme, float]:
    """Add as many multiples of the added dephasing as are worth their shots.

    Returns the new scheme and its error.
    """
    reading = request.reading
    # The added dephasing does far less to populations than to coherences.
    focus = Focus(reading.only_z, reading.from_level)
    best, best_error, least = scheme, np.inf, np.inf
    for noises, at_finest in product(
        _NOISES if takes_signs(request) else _NOISES[:1], (False, True)
    ):
        noisy = scheme._replace(noises=noises, at_finest=at_finest)
        # Each further run also takes as many circuits as the first.
        cost = cost_of_shots(noisy.runs.total, request) + len(noises) * reading.precision / 20
        cost /= reading.magnification
        if errors.at_least(noisy, focus=focus) + cost >= least:
            continue
        if (error := errors.estimate(noisy, focus)) + cost < least:
            best, best_error, least = noisy, error, error + cost
    return best, best_error


def _error_estimate_weights(errors: StepError, scheme: Scheme, error: float) -> np.ndarray:
    """Return the factors on the runs' weights that estimate the error from measured values.

    The values change when the smallest number of steps is dropped. The patches tell what fraction
    of such a change remains as an error; if they see no change, all of it counts.
    """
    change = errors.change(scheme)
    share = np.clip(2 * error / change, 0.03, 1) if change > 1e-9 else 1.0
    without_coarsest = np.append(0, scheme.without_coarsest.runs.weights)
    return share * (1 - without_coarsest / scheme.runs.weights)


def _way_to_fewer_steps(layout: StepLayout) -> str:
    parts = (part for layer in layout.layers for part in layer)
    if sizes := [part.num_qubits for part in parts if isinstance(part, CollectivePart)]:
        return (
            f"A collective jump on {max(sizes)} qubits needs several steps in the time that it "
            "takes to emit one quantum at its fastest. Use a shorter time or fewer qubits."
        )
    return "Use a shorter time, or move fast frequencies into a rotating frame."


def _too_much_work(cause: str, most_parts: int) -> KrausSeriesError:
    return KrausSeriesError(
        f"{cause}. The limit for a system of this size is the steps that apply "
        f"{most_parts:,} small channels in all. Use a shorter time, fewer sites or a "
        "coarser precision."
    )
