"""A rough estimate of a device's error on an observable, before any circuit is built.

It counts what one observable goes through, and weighs that with the device's typical error rates,
durations and lifetimes. It only has to rank routes and numbers of steps, which mostly differ
severalfold, so its factors are rules of thumb. The error that is reported to the user comes from
the forecast of the finished circuits.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .request import Request

_SIGNAL = 0.4
"""The size of a typical expectation value. A larger one favors shallow, biased circuits."""
_LEFT_BY_MITIGATION = {False: 1.0, True: 0.8, "zne": 0.4}
"""The fraction of the error that each value of ``mitigate`` is expected to leave."""
_COVERED = 1.5
"""The mean number of qubits that a one-site observable covers, as local gates spread it."""


class Exposure(NamedTuple):
    """The sources of noise that one observable is exposed to, after routing.

    Attributes:
        gates: The number of two-qubit gates whose errors reach it.
        layers: The depth in two-qubit gates that it waits through.
        resets: The number of resets that it waits through, one after another.
        qubits: The mean number of qubits that it covers.
        filters: The number of post-selected ancillas that are read with it.
    """

    gates: float = 0.0
    layers: float = 0.0
    resets: float = 0.0
    qubits: float = 1.0
    filters: float = 0.0


def is_noisy(request: Request) -> bool:
    """Return whether the run sees a device's noise. A run without shots sees none."""
    device = request.target.device
    return device is not None and device.is_noisy and request.reading.precision > 0


def device_error(exposure: Exposure, request: Request) -> float:
    """Return the expected error, to first order so that it ranks even hopeless circuits."""
    device, mitigate = request.target.device, request.reading.mitigate
    if device is None or not is_noisy(request):
        return 0.0
    seconds = exposure.layers * device.gate.seconds
    seconds += exposure.resets * device.typical("reset").seconds
    # A qubit is idle for about half of the time, and a gate's error covers the rest.
    decay = seconds * np.median(1 / device.lifetimes, axis=0).mean() / 2
    faults = 1.25 * device.gate.error * exposure.gates + exposure.qubits * decay
    if not mitigate:
        faults += exposure.filters * device.typical("measure").error
    return float(_SIGNAL * _LEFT_BY_MITIGATION[mitigate] * faults)


def cost_of_shots(weight: float, request: Request) -> float:
    """Return the error that is worth accepting to save the shots of this total weight."""
    return 0.2 * request.reading.precision * (weight - 1)


def dense_exposure(gates: float, width: int, filters: int, request: Request) -> Exposure:
    """Return the exposure to gates that couple each of ``width`` qubits with every other."""
    device = request.target.device
    if device is not None and len(device.couplers) < math.comb(device.num_qubits, 2):
        gates *= np.clip(0.5 + width / 4, 1, 2.5)
    return Exposure(gates, gates, 0.0, 0.75 * width, filters)


def local_exposure(gates: float, num_qubits: int, resets: float = 0.0, reach: int = 1) -> Exposure:
    """Return the exposure to gates that are spread over the sites and mostly run in parallel.

    ``reach`` is the number of other sites that one term of the Hamiltonian spreads an observable
    to. The forecasts for chains with terms on three and four sites grow in about that proportion.
    """
    per_site, covered = 2 * gates / num_qubits, _COVERED * reach
    return Exposure(min(gates, covered * per_site), per_site, resets, covered)


def partners_of(supports: Iterable[Sequence[int]]) -> Counter[int]:
    """Return, for each site, the number of other sites that it shares a term with."""
    pairs = {(a, b) for qubits in supports for a in qubits for b in qubits if a != b}
    return Counter(a for a, _ in pairs)


def routing_factor(partners: Counter[int], request: Request) -> float:
    """Return the factor by which swaps raise the gates, for sites with this many partners."""
    device = request.target.device
    if device is None or not partners:
        return 1.0
    most = max(partners_of(device.couplers).values())
    return 1 + max(max(partners.values()) - most, 0) / 2


def have_ancillas_beside(sites: Sequence[int], partners: Counter[int], request: Request) -> bool:
    """Return whether an idle qubit will be next to each site, as at the ends of a chain."""
    return len(sites) <= request.room and all(partners[site] <= 1 for site in sites)


def with_ancillas(
    exposure: Exposure, sites: Sequence[int], partners: Counter[int], request: Request
) -> Exposure:
    """Return the exposure with the swaps and the waiting that these sites' ancillas cause."""
    if have_ancillas_beside(sites, partners, request):
        return exposure
    # Ancillas are routed to their sites, and those that are shared hold up all that wait.
    sharing = max(len(sites) / max(request.room, 1), 1)
    return exposure._replace(
        gates=2.5 * exposure.gates,
        layers=4 * sharing * exposure.layers,
        resets=2 * sharing * max(exposure.resets, sharing > 1),
    )
