"""For each of the user's PUBs, how its result follows from the wrapped primitive's.

The fields of these records, and of the records they hold, are the saved-file format.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import BitArray, DataBin, PubResult, SamplerPubResult

from ..exceptions import KrausSeriesError
from .assembly import REGISTER
from .fanout import positions_by_value
from .from_estimator import EstimatorTally, combine_estimates
from .from_sampler import combine_shots
from .readout import Readout
from .results import Receipt, Results
from .to_sampler import SamplerTally


@dataclass(frozen=True, eq=False)
class Forwarded:
    """A PUB without an evolution, whose result is the wrapped primitive's."""

    row: int

    def result(
        self, results: Results, readout: Readout | None, metadata: dict[str, Any]
    ) -> PubResult:
        inner = results.forwarded(self.row)
        kind = SamplerPubResult if isinstance(inner, SamplerPubResult) else PubResult
        return kind(inner.data, {**metadata, **inner.metadata})


@dataclass(frozen=True, eq=False)
class Part:
    """Bindings that are paired with the same observables.

    ``places[k]`` in the flattened result is observable ``observables[k]`` at ``bindings[k]``.
    ``constants`` holds the coefficients of the identity, which needs no circuit.
    """

    places: np.ndarray
    bindings: np.ndarray
    observables: np.ndarray
    constants: np.ndarray
    estimates: list[EstimatorTally]
    shots: list[SamplerTally]


@dataclass(frozen=True, eq=False)
class Expectations:
    """An Estimator PUB. ``independent`` is that of the primitive's traits."""

    shape: list[int]
    parts: list[Part]
    independent: bool

    def result(
        self, results: Results, readout: Readout | None, metadata: dict[str, Any]
    ) -> PubResult:
        evs, stds = np.zeros((2, int(np.prod(self.shape))))
        for part in self.parts:
            size = int(part.bindings.max()) + 1, len(part.constants)
            if part.shots:
                values, errors = combine_shots(part.shots, results, size, readout)
            else:
                values, errors = combine_estimates(part.estimates, results, size, self.independent)
            evs[part.places] = (values + part.constants)[part.bindings, part.observables]
            stds[part.places] = errors[part.bindings, part.observables]
        shape = tuple(self.shape)
        return PubResult(
            DataBin(evs=evs.reshape(shape), stds=stds.reshape(shape), shape=shape), metadata
        )


class Shortfall(KrausSeriesError):
    """Fewer shots passed the filter than were asked for."""


@dataclass(frozen=True, eq=False)
class Samples:
    """A Sampler PUB. Entry k takes ``counts[k]`` shots of ``rows[k]`` for ``bindings[k]``.

    The counts were drawn by weight, so the shots that pass the filter follow the evolved state.
    """

    shape: list[int]
    shots: int
    registers: dict[str, int]
    rows: np.ndarray
    bindings: np.ndarray
    counts: np.ndarray
    seed: int

    def _shots(self, results: Results, entries: np.ndarray, register: str) -> np.ndarray:
        """The packed bits of these entries' shots. Entries on one row take different ones."""
        parts = []
        for row, at in positions_by_value(self.rows[entries]).items():
            packed = np.concatenate([run.array for run in results.shots(row, register)])
            parts.append(packed[: self.counts[entries[at]].sum()])
        return np.concatenate(parts)

    def passing(self, results: Results) -> list[tuple[np.ndarray, np.ndarray]]:
        """For each binding, its entries and which of their shots pass the filter."""
        return [
            (entries, np.flatnonzero(~self._shots(results, entries, REGISTER).any(axis=1)))
            for entries in positions_by_value(self.bindings).values()
        ]

    def result(
        self, results: Results, readout: Readout | None, metadata: dict[str, Any]
    ) -> PubResult:
        rng = np.random.default_rng(self.seed)
        arrays = {
            name: np.zeros((int(np.prod(self.shape)), self.shots, (size + 7) // 8), dtype=np.uint8)
            for name, size in self.registers.items()
        }
        for binding, (entries, kept) in enumerate(self.passing(results)):
            if len(kept) < self.shots:
                raise Shortfall(
                    f"Only {len(kept)} of the {self.shots} shots asked for passed the ancilla "
                    "filter. Use KrausSeriesSampler.run, which runs more as needed, or "
                    'dilation="stinespring".'
                )
            chosen = rng.permutation(kept)[: self.shots]
            for name, array in arrays.items():
                array[binding] = self._shots(results, entries, name)[chosen]
        data = {
            name: BitArray(array.reshape(*self.shape, *array.shape[1:]), self.registers[name])
            for name, array in arrays.items()
        }
        metadata = {**metadata, "shots": self.shots, "shots_run": metadata["shots"]}
        return SamplerPubResult(DataBin(**data, shape=tuple(self.shape)), metadata)


@dataclass(frozen=True, eq=False)
class Order:
    """One of the user's PUBs: its recipe, the ranges of rows run for it, and its metadata."""

    recipe: Forwarded | Expectations | Samples
    rows: list[list[int]]
    metadata: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Contents:
    """Everything that reconstruction needs."""

    is_sampler: bool
    receipts: list[list[Receipt]]
    orders: list[Order]
    calibration: list[list[int]]
