"""The paper's a-priori estimates of the order at which to cut the Kraus series."""

from __future__ import annotations

import math
from itertools import count

import numpy as np

from ..channels.jump_sequences import log_exposures
from ..exceptions import InputError, KrausSeriesError
from ..model.memory.baths import check_markovian
from ..model.numbers import read_count, read_real
from ..model.structure.commutation import fit
from ..model.system import LindbladSystem, blocks_of, memories_of, read_system
from ..model.varying.points import Points
from ..synthesis.request import Options, Request
from .choice import choose


def truncation_bound(system: LindbladSystem, time: float, order: int) -> float:
    r"""The paper's bound on the error of cutting the series after ``order`` jumps.

    With :math:`x = f(t)\|\mathcal{L}\|_\mathrm{HS}` and :math:`M` the order, it is

    .. math::

        \|e^{t\mathcal{H}}\| \left(1 - \frac{x}{M+1}\right)^{-1} \frac{x^{M+1}}{(M+1)!},

    in the Hilbert-Schmidt norm of the state, and infinite unless :math:`x < M + 1`. The exact
    :attr:`.KrausSeries.truncation_error` is far smaller.

    Args:
        system: A system with a Kraus series, which needs the paper's commutation relation.
        time: The duration of the evolution.
        order: The most jumps that are kept.

    Returns:
        The bound, which may be ``inf``.

    Raises:
        InputError: If the time or the order is negative or no number.
        KrausSeriesError: If the system has no such series, or the time is too long for a bound.

    Examples:
        >>> from qiskit_kraus_series import models, truncation_bound
        >>> cavity = models.damped_oscillator(2, frequency=1.0, rate=0.1)
        >>> round(truncation_bound(cavity, time=1.0, order=3), 4)
        0.0052
    """
    return _bound(*_strength(system, time), read_count(order, "order"))


def estimate_order(system: LindbladSystem, time: float, tolerance: float) -> int:
    r"""The paper's estimate of an order that is accurate to ``tolerance``.

    It is the least :math:`M` with :math:`M \ge e\,x^{1+\delta}` and
    :math:`M \ge \log(\|e^{t\mathcal{H}}\|/\varepsilon) / (\delta \log x)` for some
    :math:`\delta > 0`. These need :math:`x > 1`; for smaller :math:`x` the result is the least
    order at which :func:`truncation_bound` meets the tolerance.

    Args:
        system: A system with a Kraus series, which needs the paper's commutation relation.
        time: The duration of the evolution.
        tolerance: The error allowed, in the Hilbert-Schmidt norm of the state.

    Returns:
        The number of jumps to keep.

    Raises:
        InputError: If the time is negative, or the tolerance is not positive.
        KrausSeriesError: If the system has no such series, or the time is too long for a bound.

    Examples:
        >>> from qiskit_kraus_series import estimate_order, models
        >>> cavity = models.damped_oscillator(2, frequency=1.0, rate=0.1)
        >>> estimate_order(cavity, time=1.0, tolerance=1e-6)
        7
    """
    if (tolerance := read_real(tolerance, "tolerance")) == 0:
        raise InputError("tolerance must be positive, not 0.")
    x, log_decay = _strength(system, time)
    if x <= 1:
        return next(order for order in count() if _bound(x, log_decay, order) <= tolerance)
    # The largest δ that the first inequality admits turns the second into this one.
    orders = count(math.floor(math.e * x) + 1)
    return next(
        m for m in orders if m * math.log(m / math.e / x) >= log_decay - math.log(tolerance)
    )


def _bound(x: float, log_decay: float, order: int) -> float:
    """Return the paper's bound, from the two numbers that :func:`_strength` gives."""
    if x == 0 or x >= order + 1:
        return math.inf if x else 0.0
    log_bound = log_decay + (order + 1) * math.log(x) - math.lgamma(order + 2)
    return math.exp(log_bound) / (1 - x / (order + 1)) if log_bound < 700 else math.inf


def _strength(system: LindbladSystem, time: float) -> tuple[float, float]:
    """Return f(t)·‖𝓛‖ in the Hilbert-Schmidt norm, and the logarithm of a bound on ‖exp(t𝓗)‖."""
    time = read_real(time, "time")
    check_markovian(memories_of(read_system(system)), "The paper's bound", "it has no such series.")
    (block,) = blocks_of(system, split=False)
    # This refuses a system that has no series.
    choose(block, Request(options=Options(method="series"), points=Points.after(time)))
    closest, matrices = fit(block), block.matrices
    assert closest is not None
    with np.errstate(over="ignore"):
        strengths = matrices.rates * np.exp(log_exposures(closest.alphas, np.array([time]))[:, 0])
    jumps = [jump.matrix() for jump in matrices.jumps]
    overlaps = np.array([[abs((a.conj() * b).sum()) ** 2 for a in jumps] for b in jumps])
    x = math.sqrt(strengths @ overlaps @ strengths) if jumps else 0.0
    if not x < 1e12:
        raise KrausSeriesError("The paper's bound says nothing at this time. Use a shorter one.")
    return x, -matrices.loss_range[0] * time
