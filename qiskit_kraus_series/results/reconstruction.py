"""The result of each of the user's PUBs, from the wrapped primitive's."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PrimitiveResult, PubResult, SamplerPubResult

from ..exceptions import KrausSeriesError
from .estimates import combine_estimates, seen_step_error, simulation_error
from .lookup import Results
from .outputs import Spread, magnification_of, sum_outputs
from .readout import Readout, calibrate
from .records import REGISTER, Expectations, Forwarded, PlanRecord, Samples
from .rows import positions_by_value
from .shots.combination import combine_shots

COARSE_STEPS = 1e-3
"""The step error that is worth a warning in an exact run."""
_COARSE_SIMULATION = 5e-3
"""The same for the error of the default Estimator."""


class Shortfall(KrausSeriesError):
    """Fewer shots passed the filter than were asked for."""


def reconstruct(record: PlanRecord, inner: Sequence[Any]) -> PrimitiveResult:
    results = Results(record.submitted, inner, record.is_sampler)
    readout = calibrate(results, record.calibration)
    submitted = [sent for job in record.submitted for sent in job]
    starts, found = np.array([sent.rows[0] for sent in submitted]), []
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
            own = results.forwarded(pub.recipe.row)
            kind = SamplerPubResult if isinstance(own, SamplerPubResult) else PubResult
            found.append(kind(own.data, {**metadata, **own.metadata}))
        elif isinstance(pub.recipe, Samples):
            metadata |= {"shots": pub.recipe.shots, "shots_run": shots}
            found.append(SamplerPubResult(_samples(pub.recipe, results), metadata))
        else:
            metadata["step_error"] = _step_error(pub.recipe, results, metadata["step_error"])
            metadata["simulation_error"] = _simulation_error(pub.recipe, results, metadata)
            found.append(PubResult(_expectations(pub.recipe, results, readout), metadata))
    return PrimitiveResult(found, metadata={"version": 2})


def _step_error(recipe: Expectations, results: Results, planned: float) -> float:
    tallies = [tally for stage in recipe.parts for tally in stage.estimates]
    seen = seen_step_error(tallies, results) * magnification_of(recipe.outputs)
    if seen > COARSE_STEPS >= planned:
        warnings.warn(
            f"Steps leave an error of about {seen:.2g}, more than was planned. Give more steps.",
            stacklevel=2,
        )
    return max(planned, seen)


def _simulation_error(recipe: Expectations, results: Results, metadata: dict[str, Any]) -> float:
    tallies = [tally for stage in recipe.parts for tally in stage.estimates]
    magnification = magnification_of(recipe.outputs)
    error = magnification * simulation_error(tallies, results)
    if error > (metadata.get("target_precision") or _COARSE_SIMULATION):
        cause = "its Pauli strings converge slowly here"
        if magnification > 2:
            cause = f"it truncates Pauli strings, and weights magnify that {magnification:.3g}-fold"
        warnings.warn(
            f"The default simulator leaves an error of about {error:.2g}, as {cause}. Use a "
            "shorter time, or wrap a device's Sampler.",
            stacklevel=2,
        )
    return error


def _expectations(recipe: Expectations, results: Results, readout: Readout | None) -> DataBin:
    shape = tuple(recipe.shape)
    evs, stds = np.zeros((2, int(np.prod(shape))))
    spread = None if recipe.outputs is None else Spread(recipe, results)
    for stage in recipe.parts:
        size = int(stage.bindings.max()) + 1, len(stage.constants)
        if stage.shots:
            note = None if spread is None else spread.notes_on(stage)
            values, errors = combine_shots(stage.shots, results, size, readout, note)
        else:
            values, errors = combine_estimates(stage.estimates, results, size, recipe.independent)
        evs[stage.places] = (values + stage.constants)[stage.bindings, stage.observables]
        stds[stage.places] = errors[stage.bindings, stage.observables]
    if spread is not None:
        evs, stds = sum_outputs(recipe, evs, stds, spread)
        shape = evs.shape
    return DataBin(evs=evs.reshape(shape), stds=stds.reshape(shape), shape=shape)


def _packed(recipe: Samples, results: Results, entries: np.ndarray, register: str) -> np.ndarray:
    """The bits of these entries' shots. Entries on one row take different ones."""
    parts = []
    for row, at in positions_by_value(recipe.rows[entries]).items():
        packed = np.concatenate(results.packed_shots(row, register))
        parts.append(packed[: recipe.counts[entries[at]].sum()])
    return np.concatenate(parts)


def passing(recipe: Samples, results: Results) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each binding, its entries and which of their shots pass the filter."""
    for entries in positions_by_value(recipe.bindings).values():
        yield entries, np.flatnonzero(~_packed(recipe, results, entries, REGISTER).any(axis=1))


def _samples(recipe: Samples, results: Results) -> DataBin:
    rng, shape, shots = np.random.default_rng(recipe.seed), tuple(recipe.shape), recipe.shots
    arrays = {
        name: np.zeros((int(np.prod(shape)), shots, (size + 7) // 8), dtype=np.uint8)
        for name, size in recipe.registers.items()
    }
    for binding, (entries, kept) in enumerate(passing(recipe, results)):
        if len(kept) < shots:
            raise Shortfall(
                f"Only {len(kept)} of the {shots} shots asked for passed the ancilla filter. Use "
                'KrausSeriesSampler.run, which runs more as needed, or dilation="stinespring".'
            )
        chosen = rng.permutation(kept)[:shots]
        for name, array in arrays.items():
            array[binding] = _packed(recipe, results, entries, name)[chosen]
    data = {
        name: BitArray(array.reshape(*shape, *array.shape[1:]), recipe.registers[name])
        for name, array in arrays.items()
    }
    return DataBin(**data, shape=shape)
