"""Reconstructing the result of each of the user's PUBs from the wrapped primitive's results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult, SamplerPubResult

from ..exceptions import KrausSeriesError, warn_caller
from .estimates import combine_estimates, measured_trotter_error, simulation_error
from .lookup import Results
from .outputs import ErrorBudget, magnification_of, sum_outputs
from .readout import ReadoutCalibration, calibrate
from .records import REGISTER, Expectations, Forwarded, PlanRecord, Samples
from .rows import positions_by_value
from .shots.combination import combine_shots

COARSE_STEPS = 1e-3
"""The Trotter error above which an exact run warns, for an observable of norm 1."""
_COARSE_SIMULATION = 5e-3
"""The error of the default Estimator above which a run without a precision warns."""


def reconstruct(record: PlanRecord, inner: Sequence[Any]) -> PrimitiveResult:
    """Return the results of the user's PUBs, given the ``inner`` result of each job in order."""
    results = Results(record.submitted, inner, record.is_sampler)
    readout = calibrate(results, record.calibration)
    submitted = [sent for job in record.submitted for sent in job]
    starts, pub_results = np.array([sent.rows[0] for sent in submitted]), []
    for pub in record.pub_records:
        spans = (np.flatnonzero((a <= starts) & (starts < b)) for a, b in pub.rows)
        circuits, shots = record.count([submitted[n] for span in spans for n in span])
        metadata = {
            "num_circuits": circuits,
            "shots": shots,
            "step_error": 0.0,
            "integration_error": 0.0,
            "bath_error": 0.0,
            "simulation_error": 0.0,
            "device_error": 0.0,
        } | pub.metadata
        if isinstance(pub.recipe, Forwarded):
            result = results.forwarded(pub.recipe.row)
            kind = SamplerPubResult if isinstance(result, SamplerPubResult) else PubResult
            pub_results.append(kind(result.data, {**metadata, **result.metadata}))
        elif isinstance(pub.recipe, Samples):
            metadata |= {"shots": pub.recipe.shots, "shots_run": shots}
            pub_results.append(SamplerPubResult(_samples(pub.recipe, results), metadata))
        else:
            # The measured values cannot show the error from couplings that were left out.
            tails = metadata.get("tail_error", 0.0)
            planned = metadata["step_error"] - tails
            metadata["step_error"] = _step_error(pub.recipe, results, planned) + tails
            metadata["simulation_error"] = _simulation_error(pub.recipe, results, metadata)
            pub_results.append(PubResult(_expectations(pub.recipe, results, readout), metadata))
    return PrimitiveResult(pub_results, metadata={"version": 2})


def _step_error(recipe: Expectations, results: Results, planned: float) -> float:
    """Return the larger of the planned and the measured Trotter error, and warn of a surprise."""
    tallies = [tally for stage in recipe.parts for tally in stage.estimates]
    measured = measured_trotter_error(tallies, results) * magnification_of(recipe.outputs)
    if measured > COARSE_STEPS >= planned:
        warn_caller(
            f"Steps leave an error of about {measured:.2g}, more than was planned. Give more steps."
        )
    return max(planned, measured)


def _simulation_error(recipe: Expectations, results: Results, metadata: dict[str, Any]) -> float:
    """Return the default Estimator's error in a PUB's values, and warn if it is too large."""
    tallies = [tally for stage in recipe.parts for tally in stage.estimates]
    magnification = magnification_of(recipe.outputs)
    error = magnification * simulation_error(tallies, results)
    if error > (metadata.get("target_precision") or _COARSE_SIMULATION):
        cause = "its Pauli strings converge slowly here"
        if magnification > 2:
            cause = f"it truncates Pauli strings, and weights magnify that {magnification:.3g}-fold"
        warn_caller(
            f"The default simulator leaves an error of about {error:.2g}, as {cause}. Use a "
            "shorter time, or wrap a device's Sampler."
        )
    return error


def _expectations(
    recipe: Expectations, results: Results, readout: ReadoutCalibration | None
) -> DataBin:
    """Return the expectation values and standard errors of one Estimator PUB."""
    shape = tuple(recipe.shape)
    evs, stds = np.zeros((2, int(np.prod(shape))))
    budget = None if recipe.outputs is None else ErrorBudget(recipe, results)
    for stage in recipe.parts:
        size = int(stage.bindings.max()) + 1, len(stage.constants)
        if stage.shots:
            record_errors = None if budget is None else budget.recorder(stage)
            values, errors = combine_shots(stage.shots, results, size, readout, record_errors)
        else:
            values, errors = combine_estimates(stage.estimates, results, size, recipe.independent)
        evs[stage.places] = (values + stage.constants)[stage.bindings, stage.observables]
        stds[stage.places] = errors[stage.bindings, stage.observables]
    if budget is not None:
        evs, stds = sum_outputs(recipe, evs, stds, budget)
        shape = evs.shape
    return DataBin(evs=evs.reshape(shape), stds=stds.reshape(shape), shape=shape)


def _packed_bits(
    recipe: Samples, results: Results, entries: np.ndarray, register: str
) -> np.ndarray:
    """Return a register's bits by (shot, byte). Entries that share a row take different shots."""
    parts = []
    for row, at in positions_by_value(recipe.rows[entries]).items():
        packed = np.concatenate(results.packed_shots(row, register))
        parts.append(packed[: recipe.counts[entries[at]].sum()])
    return np.concatenate(parts)


def passing(recipe: Samples, results: Results) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield, for each binding, its entries and the indices of their shots that pass the filter."""
    for entries in positions_by_value(recipe.bindings).values():
        yield entries, np.flatnonzero(~_packed_bits(recipe, results, entries, REGISTER).any(axis=1))


def lacks_shots(record: PlanRecord, inner: Sequence[Any]) -> bool:
    """Return whether fewer shots passed the ancilla filter than some Sampler PUB asked for."""
    results = Results(record.submitted, inner, record.is_sampler)
    return any(
        len(kept) < pub.recipe.shots
        for pub in record.pub_records
        if isinstance(pub.recipe, Samples)
        for _, kept in passing(pub.recipe, results)
    )


def _samples(recipe: Samples, results: Results) -> DataBin:
    """Return the bit strings of one Sampler PUB: a random choice among the shots that passed."""
    rng, shape, shots = np.random.default_rng(recipe.seed), tuple(recipe.shape), recipe.shots
    arrays = {
        name: np.zeros((int(np.prod(shape)), shots, (size + 7) // 8), dtype=np.uint8)
        for name, size in recipe.registers.items()
    }
    for binding, (entries, kept) in enumerate(passing(recipe, results)):
        if len(kept) < shots:
            raise KrausSeriesError(
                f"Only {len(kept)} of the {shots} shots asked for passed the ancilla filter. Use "
                'KrausSeriesSampler.run, which runs more as needed, or dilation="stinespring".'
            )
        chosen = rng.permutation(kept)[:shots]
        for name, array in arrays.items():
            array[binding] = _packed_bits(recipe, results, entries, name)[chosen]
    data = {
        name: BitArray(array.reshape(*shape, *array.shape[1:]), recipe.registers[name])
        for name, array in arrays.items()
    }
    return DataBin(**data, shape=shape)
