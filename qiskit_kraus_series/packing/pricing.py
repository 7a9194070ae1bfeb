"""What a PUB costs on a primitive that multiplies it by bases, twirls and noise factors."""

from __future__ import annotations

import math
from itertools import chain

import numpy as np
from qiskit.primitives import EstimatorPub, ObservablesArray

from ..results.records import Pub
from ..systems.observables import basis_of, commuting_groups, words_of
from ..target.description import TargetDescription

JOB_SECONDS = 2.0
"""What IBM's "Workload usage" guide counts for loading a job."""
_REP_DELAY = 250e-6
"""The default of most of IBM's devices, for a target that comes without its backend."""


def seconds_per_shot(target: TargetDescription, duration: float) -> float:
    """By that guide: the delay between shots, the reset that begins each, and the circuit."""
    assert target.device is not None
    delay = target.jobs.rep_delay
    if delay is None:
        delay = getattr(target.backend, "default_rep_delay", None) or _REP_DELAY
    # An Estimator that extrapolates stretches its circuits.
    stretch = float(np.mean(target.jobs.noise_factors or 1))
    return delay + target.device.reset_seconds + stretch * duration


def shots_for(target: TargetDescription, setting: float | None) -> int:
    """The shots that a PUB's shot count or precision asks for; none if it is exact."""
    value = target.default if setting is None else setting
    if not value:
        return 0
    return int(value) if target.is_sampler else math.ceil(value**-2)


def executions(
    target: TargetDescription, setting: float | None, observables: ObservablesArray | None
) -> int:
    """The shots that run for one row."""
    if not (shots := shots_for(target, setting)):
        return 0
    bases = count_bases(observables) if observables is not None and target.takes_shots else 1
    return math.prod(target.jobs.randomized(shots)) * max(len(target.jobs.noise_factors), 1) * bases


def forwarded_executions(target: TargetDescription, pub: Pub, setting: float | None) -> int:
    if not isinstance(pub, EstimatorPub):
        return pub.size * executions(target, setting, None)
    # Each row is measured for the observables that it is paired with.
    array = np.broadcast_to(pub.observables.sparse_observables_array(), pub.shape)
    rows = np.broadcast_to(
        np.arange(pub.parameter_values.size).reshape(pub.parameter_values.shape), pub.shape
    )
    first = ObservablesArray(array[rows == 0].ravel(), validate=False)
    return pub.parameter_values.size * executions(target, setting, first)


def calibration_executions(target: TargetDescription, setting: float | None) -> int:
    """The shots that the primitive adds to a job to calibrate its readout."""
    if target.jobs.calibration is None or not (shots := shots_for(target, setting)):
        return 0
    _, each = target.jobs.randomized(shots)
    return target.jobs.calibrating(shots) * each


def count_bases(observables: ObservablesArray) -> int:
    terms = chain.from_iterable(map(words_of, observables.sparse_observables_array().ravel()))
    words = [word for word in dict.fromkeys(word for word, _ in terms) if word]
    return max(len(commuting_groups([basis_of(word) for word in words])[0]), 1)
