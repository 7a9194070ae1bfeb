"""The shots, QPU time and bytes that a PUB costs.

A primitive multiplies the shots asked for by its measurement bases, twirls and noise factors.
"""

from __future__ import annotations

import math
from itertools import chain

import numpy as np
from qiskit.circuit import ParameterExpression
from qiskit.primitives import EstimatorPub, ObservablesArray

from ...device.forecast.schedule import depths, durations
from ...device.forecast.sources import Outline
from ...device.target.description import TargetDescription
from ...model.observables import basis_of, commuting_groups, words_of
from ...results.records import CircuitSize, Pub

JOB_SECONDS = 2.0
"""The seconds that IBM's "Workload usage" guide counts for loading a job."""
_REP_DELAY = 250e-6
"""The seconds between shots on most IBM devices, for a target that comes without its backend."""
_HEADER_BYTES, _INSTRUCTION_BYTES, _EXPRESSION_BYTES = 20_000, 56, 110
"""The approximate bytes of a circuit's parts in uncompressed QPY, as Runtime may send it."""
_TERM_BYTES = 30
"""The bytes for each Pauli string of an observable, apart from its label."""
_BASE64 = 4 / 3
"""The factor by which a circuit or an array grows when it is sent as Base64 text."""
VALUE_BYTES = 8 * _BASE64


def seconds_per_shot(target: TargetDescription, duration: float) -> float:
    """Return the QPU time billed for one shot of a circuit of this duration.

    IBM's "Workload usage" guide counts the delay between shots, the first reset and the circuit.
    """
    assert target.device is not None
    delay = target.jobs.rep_delay
    if delay is None:
        delay = getattr(target.backend, "default_rep_delay", None) or _REP_DELAY
    # An Estimator that extrapolates stretches its circuits.
    stretch = float(np.mean(target.jobs.noise_factors or 1))
    return delay + target.device.reset_seconds + stretch * duration


def shots_for(target: TargetDescription, setting: float | None) -> int:
    """Return the shots that a PUB's shot count or precision asks for; 0 if it is exact."""
    value = target.default if setting is None else setting
    if not value:
        return 0
    return int(value) if target.is_sampler else math.ceil(value**-2)


def executions(
    target: TargetDescription, setting: float | None, observables: ObservablesArray | None
) -> int:
    """Return the shots that run for one row, over all bases, twirls and noise factors."""
    if not (shots := shots_for(target, setting)):
        return 0
    bases = count_bases(observables) if observables is not None and target.takes_shots else 1
    return math.prod(target.jobs.randomized(shots)) * max(len(target.jobs.noise_factors), 1) * bases


def forwarded_executions(target: TargetDescription, pub: Pub, setting: float | None) -> int:
    """Return the shots that run for a whole PUB that is forwarded unchanged."""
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
    """Return the shots that the primitive adds to a job to calibrate its readout."""
    if target.jobs.calibration is None or not (shots := shots_for(target, setting)):
        return 0
    _, each = target.jobs.randomized(shots)
    return target.jobs.calibrating(shots) * each


def count_bases(observables: ObservablesArray) -> int:
    """Return the number of measurement bases that the observables need."""
    terms = chain.from_iterable(map(words_of, observables.sparse_observables_array().ravel()))
    strings = [string for string in dict.fromkeys(string for string, _ in terms) if string]
    return max(len(commuting_groups([basis_of(string) for string in strings])[0]), 1)


def sizes_of(outline: Outline, resets: np.ndarray | None = None) -> list[CircuitSize]:
    """Return a circuit's size for each sample in ``resets[sample, marker]``, or without resets."""
    listing, device = outline.listing, outline.device
    resets = np.zeros((1, 0)) if resets is None else resets
    is_timed = device is not None and device.is_timed
    seconds = durations(listing, resets).tolist() if is_timed else [None] * len(resets)
    qubits, gates = listing.num_active_qubits, listing.two_qubit_gates
    return [
        CircuitSize(qubits, gates, round(depth), own)
        for depth, own in zip(depths(listing, resets).tolist(), seconds)
    ]


def payload_of(
    outline: Outline, observables: ObservablesArray | None, bound_share: float = 0.0
) -> float:
    """Estimate a PUB's bytes without its values, once this share of its parameters is bound."""
    ops = outline.listing.ops
    symbolic = sum(isinstance(angle, ParameterExpression) for op in ops for angle in op.params)
    size = _INSTRUCTION_BYTES * len(ops) + _EXPRESSION_BYTES * symbolic * (1 - bound_share)
    strings = 0
    if observables is not None:
        strings = sum(own.num_terms for own in observables.sparse_observables_array().ravel())
    return _BASE64 * (_HEADER_BYTES + size) + strings * (outline.circuit.num_qubits + _TERM_BYTES)
