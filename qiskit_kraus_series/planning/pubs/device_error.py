"""The bias that the device will give a PUB, and the warning when it would drown the result."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ... import limits
from ...device.forecast.bias import Bias, expected_bias
from ...device.forecast.sources import Source
from ...device.forecast.sums import Sum, SumEntries
from ...device.target.description import TargetDescription
from ...exceptions import warn_caller
from ...model.norms import SPECTRUM_QUBITS
from ...model.observables import (
    Observable,
    from_sparse,
    moved,
    norm_bound,
    projectors_of,
    to_matrix,
)
from ...results.records import EstimatorTally, SamplerTally
from ..slots import Slots
from .base import Context, PlannedStage

_MOSTLY_NOISE, _PAST_EXTRAPOLATING = 0.5, 0.7
"""The bias that is worth a warning, as a share of the values or of the norm, without and with zero-
noise extrapolation."""
_LEAST_ERROR = 0.03
"""A smaller bias is harmless even where the values are smaller still."""
_MATRIX_PROJECTORS = 2**14
"""Beyond this many Pauli strings, an observable's norm is bounded without its matrix."""


def is_noisy(target: TargetDescription) -> bool:
    """Tell whether the target is a device that states errors."""
    return target.device is not None and target.device.has_errors


def of_tallies(
    tallies: Sequence[SamplerTally | EstimatorTally],
    sources: list[Source],
    observables: list[Observable],
    slots: Slots,
    bindings: np.ndarray,
) -> Bias:
    """Forecast the bias of a stage of an Estimator PUB, from its runs without amplified noise."""
    sums = [Sum.of_tally(tally, sources, _has_filters(slots)) for tally in tallies]
    norms = np.array([_norm(terms) for terms in observables])
    return expected_bias(sums, norms, _in_order(slots.program.values[bindings]))


def of_samples(
    entries: SumEntries, sources: list[Source], slots: Slots, bindings: np.ndarray
) -> Bias:
    """Forecast the bias of the bits that a stage of a Sampler PUB returns."""
    total = Sum.of_bits(sources, entries._replace(are_local=not _has_filters(slots)))
    norms = np.ones(len(total.observables))
    return expected_bias([total], norms, _in_order(slots.program.values[bindings]))


def _of_forwarded(source: Source) -> Bias:
    """Forecast the bias of a PUB that is sent unchanged, for every observable at every row."""
    rows = np.arange(len(source.values))
    if not rows.size or (source.observables is not None and not source.observables.size):
        return Bias()
    entries = SumEntries(source.first_row + rows, rows, np.ones(len(rows)))
    if source.observables is None:
        total = Sum.of_bits([source], entries)
        norms = np.ones(len(total.observables))
    else:
        total = Sum.of_observables(source, entries)
        array = source.observables.sparse_observables_array().ravel()
        norms = np.array([_norm(from_sparse(own)) for own in array])
    return expected_bias([total], norms, rows)


def report(stages: Sequence[PlannedStage], metadata: dict[str, Any], context: Context) -> None:
    """Put the worst bias of a PUB's stages in its metadata, and note if it needs a warning."""
    target = context.target
    biases = [stage.bias for stage in stages]
    # Only a PUB that was forwarded has a circuit that no stage has taken.
    biases += [_of_forwarded(own) for own in context.draft.take_sources() if is_noisy(target)]
    bias = Bias.of_all(biases)
    metadata["device_error"] = bias.worst
    extrapolates = context.mitigate == "zne" or bool(target.jobs.noise_factors)
    limit = _PAST_EXTRAPOLATING if extrapolates else _MOSTLY_NOISE
    is_ruined = bias.worst > _LEAST_ERROR and max(bias.worst, bias.share) >= limit
    # A simulator that was only given a device's pass manager may have no noise, and costs nothing.
    if is_ruined and not target.is_local:
        may_extrapolate = not extrapolates and "target_precision" in metadata
        context.ruined.append((bias, _advice(bias, metadata, may_extrapolate)))


def warn_of_noise(context: Context) -> None:
    """Warn once for a plan whose results would be mostly noise, with advice for its worst PUB."""
    if not context.ruined:
        return
    bias, advice = max(context.ruined)
    is_whole_result = all(own.share >= _MOSTLY_NOISE for own, _ in context.ruined)
    subject = "The result" if is_whole_result else "The worst observable"
    verb = "would" if all(own.is_known for own, _ in context.ruined) else "may"
    reason = f"device_error is {bias.worst:.2g}"
    if len(context.ruined) > 1:
        subject += f" of each of {len(context.ruined)} PUBs"
        reason = f"in the worst one, {reason}"
    if bias.is_bound:
        reason += ", which for this circuit is only an upper bound"
    elif bias.is_known and bias.share >= _MOSTLY_NOISE:
        size = f"about {bias.share:.0%} of" if bias.share <= 1 else "larger than"
        reason += f", and before mitigation the bias is {size} the signal"
    warn_caller(
        f"{subject} {verb} be mostly noise: {reason}. More shots will not help. Try {advice}."
    )


def _advice(bias: Bias, metadata: dict[str, Any], may_extrapolate: bool) -> str:
    """List the ways to lower the bias that apply to this PUB."""
    is_in_reach = max(bias.worst, bias.share) < _PAST_EXTRAPOLATING
    ways = ['mitigate="zne"'] if may_extrapolate and is_in_reach else []
    if "steps" in metadata:
        ways += ["shorter times", "fewer steps"]
    elif "method" in metadata:
        ways += ["fewer levels", 'method="steps" for coupled qubits']
    else:
        ways += ["a shallower circuit"]
    return ", ".join([*ways, "observables on fewer qubits", "or a device with lower errors"])


def _has_filters(slots: Slots) -> bool:
    return any(slot.factor.num_filters for slot in slots.slots)


def _in_order(values: np.ndarray) -> np.ndarray:
    """Return the numbers of these rows, sorted by their values."""
    return np.lexsort(values.T) if values.size else np.arange(len(values))


def _norm(terms: dict[Any, Any]) -> float:
    """Bound an observable's operator norm. Projectors that exclude each other do not add up."""
    total = norm_bound(terms)
    wires = sorted({wire for word in terms for wire, _ in word})
    strings = sum(2.0 ** len(projectors_of(word)) for word in terms)
    if len(terms) == 1 or len(wires) > limits.OPERATOR_QUBITS or strings > _MATRIX_PROJECTORS:
        return total
    local = moved(terms, {wire: place for place, wire in enumerate(wires)})
    matrix = to_matrix({word: c / total for word, c in local.items()}, len(wires), sparse=True)
    if len(wires) <= SPECTRUM_QUBITS:
        return total * float(np.abs(np.linalg.eigvalsh(matrix.toarray())).max())
    return total * float(abs(matrix).sum(axis=1).max())
