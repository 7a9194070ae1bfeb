"""All that reconstruction needs. The fields of these records are the saved-file format.

A *row* is one circuit with one set of parameter values. A field with a default came after format
version 1, and the default is what that version meant.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from qiskit.primitives import EstimatorPub, SamplerPub

REGISTER = "kraus_series"
"""The classical register of our own measurements."""
TAG = "kraus_series"
"""The key in a circuit's metadata that names its plan, job and PUB."""

Pub: TypeAlias = EstimatorPub | SamplerPub


@dataclass(frozen=True)
class CircuitSize:
    """``seconds`` is its duration by the target, if that gives any."""

    qubits: int
    two_qubit_gates: int
    depth: int
    seconds: float | None


@dataclass(frozen=True, eq=False)
class SubmittedPub:
    """What one PUB was asked for: its rows, its shape, and its shots or precision.

    A PUB that was forwarded as it came has one row number for all its bindings and no ``tag``.
    ``read_qubits`` names the qubit behind each measured bit, where readout is to be corrected.
    ``executions`` is its price in shots, and ``noise_factors`` are those of an Estimator that
    extrapolates. ``size`` is noted unless a simulator runs it as it is. ``qpu_seconds`` is its
    price in time, which for a job's first PUB includes what the job itself costs.
    """

    rows: np.ndarray
    shape: list[int]
    setting: float | None
    tag: str | None
    read_qubits: np.ndarray | None
    executions: int | None = None
    noise_factors: list[float] = field(default_factory=list)
    size: CircuitSize | None = None
    qpu_seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Tally:
    """A weighted sum of rows: one entry per term and binding, as in a ``Selection``.

    It contributes to the ``observables`` with these numbers. Tallies with the same ``cone`` hold
    the same entries. With ``renormalize``, the sum is divided by the measured trace. If its terms
    were not drawn independently, ``batches`` numbers for each entry a group of them that was.
    """

    cone: int
    observables: np.ndarray
    rows: np.ndarray
    bindings: np.ndarray
    coefficients: np.ndarray
    totals: np.ndarray
    draws: np.ndarray
    renormalize: bool
    batches: np.ndarray | None = field(default=None, kw_only=True)

    def sampling_variance(
        self, binding: int, coefficients: np.ndarray, means: np.ndarray, noise: np.ndarray | float
    ) -> np.ndarray:
        """The variance from having drawn the terms, given ``means[entry, observable]``.

        ``noise`` is the variance of those means that is already counted elsewhere.
        """
        draws = self.draws[binding]
        second = self.totals[binding] * np.abs(coefficients) @ (means**2 - noise)
        return np.maximum(second - (coefficients @ means) ** 2, 0) / max(draws - 1, 1)


@dataclass(frozen=True, eq=False)
class EstimatorTally(Tally):
    """An entry's values stand in its row from ``columns[entry]`` on.

    ``scales`` turns them into the observables: a factor for each, or a matrix by (value,
    observable). With ``doubts`` for its coefficients, the sum estimates its own error from steps.
    ``mixed`` holds the values in the fully mixed state, for ``renormalize``: see ``traces``.
    """

    columns: np.ndarray
    scales: np.ndarray
    doubts: np.ndarray | None = None
    mixed: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class SamplerTally(Tally):
    """Words of one cone that are read in one basis.

    Word k is the parity of the bits ``strings[k]`` where each [bit, value] of ``projectors[k]``
    is read, and ``matrix[observable, k]`` is its coefficient. The ``filters`` bits must read 0.
    The bits ``blocks[b]`` were read before their shift: they stand for
    ``tables[table_of[entry, b]][reading]``, stored as -1 - outcome where the term cannot give
    that reading. With ``discard``, such shots count as filtered. With ``control``, the trace is
    known to be 1 and serves as a control variate. An outcome that was seen less often than
    ``least_counts`` gets the variance of that many counts. ``mixed`` holds the observables in the
    fully mixed state, for ``renormalize``: see ``traces``. With ``counts_switch``, the variance
    includes that of deciding by the shots whether to use the control.
    """

    strings: list[list[int]]
    matrix: np.ndarray
    filters: list[int]
    blocks: list[list[int]]
    tables: list[np.ndarray]
    table_of: np.ndarray
    discard: bool
    projectors: list[list[list[int]]] = field(default_factory=list)
    control: bool = False
    least_counts: int = 1
    mixed: np.ndarray | None = None
    counts_switch: bool = False


@dataclass(frozen=True, eq=False)
class Stage:
    """Bindings that were planned together, and are paired with the same observables.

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
class Outputs:
    """Weighted sums of a PUB's bindings, which take the place of the last axis of its result.

    The bindings have the shape ``binding_shape``. ``weights`` is by (output, binding), both
    flattened; or with ``columns`` and ``starts``, the three are that matrix in CSR form. With
    ``outer``, the matrix is the Kronecker product of that and ``weights``.
    """

    binding_shape: list[int]
    weights: np.ndarray
    columns: np.ndarray | None = None
    starts: np.ndarray | None = None
    outer: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Expectations:
    """An Estimator PUB. ``independent`` says that the errors of different rows are."""

    shape: list[int]
    parts: list[Stage]
    independent: bool
    outputs: Outputs | None = None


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


@dataclass(frozen=True, eq=False)
class Forwarded:
    """A PUB without an evolution, whose result is the wrapped primitive's."""

    row: int


@dataclass(frozen=True, eq=False)
class PubRecord:
    """One of the user's PUBs: how its result is made, the ranges of its rows, and its metadata."""

    recipe: Forwarded | Expectations | Samples
    rows: list[list[int]]
    metadata: dict[str, Any]


@dataclass(frozen=True, eq=False)
class PlanRecord:
    """The PUBs of each job, the user's PUBs, and the pairs of rows that calibrate readout."""

    is_sampler: bool
    submitted: list[list[SubmittedPub]]
    pub_records: list[PubRecord]
    calibration: list[list[int]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_stored(state))

    def count(self, submitted: list[SubmittedPub]) -> tuple[int, int]:
        """The circuits and the shots of these PUBs."""
        shots = 0
        for sent in submitted:
            if sent.executions is not None:
                shots += sent.executions
            elif sent.setting:
                each = sent.setting if self.is_sampler else np.ceil(sent.setting**-2)
                shots += len(sent.rows) * int(each)
        return sum(len(sent.rows) for sent in submitted), shots


Receipt = SubmittedPub
"""The name under which older pickles look for this record."""
STORED_NAMES = {"submitted": "receipts", "pub_records": "orders"}
"""The fields that stand under another name in saved files and in older pickles."""
_FIELD_NAMES = {stored: name for name, stored in STORED_NAMES.items()}


def from_stored(members: dict[str, Any]) -> dict[str, Any]:
    """A stored record's members, under the names of its fields."""
    return {_FIELD_NAMES.get(name, name): value for name, value in members.items()}
