"""The records from which results are reconstructed. Their fields are the saved-file format.

A *binding* is one set of parameter values of a user's PUB. A *row* is one circuit that runs with
one set of parameter values. An *entry* is one term of the series at one binding, and it runs as a
row. A *tally* is a weighted sum of entries, which gives expectation values.

A field with a default came after format version 1, and the default is what that version meant.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import BindingsArray, EstimatorPub, SamplerPub
from scipy import sparse

REGISTER = "kraus_series"
"""The name of the classical register that holds the measurements added by this package."""
TAG = "kraus_series"
"""The key in a circuit's metadata that names its plan, job and PUB."""

Pub: TypeAlias = EstimatorPub | SamplerPub


@dataclass(frozen=True)
class CircuitSize:
    """The size of a circuit. ``seconds`` is its duration, if the target gives gate durations."""

    qubits: int
    two_qubit_gates: int
    depth: int
    seconds: float | None


@dataclass(frozen=True, eq=False)
class SubmittedPub:
    """The record of one PUB that is sent to the wrapped primitive.

    Attributes:
        rows: The row number of each set of parameter values. A forwarded PUB has one for all.
        shape: The shape of the PUB's result.
        setting: Its shots for a Sampler, or its precision for an Estimator.
        tag: The name "plan/job/PUB" in its circuit's metadata; ``None`` for a forwarded PUB.
        read_qubits: The qubit behind each measured bit, if readout errors are to be corrected.
        executions: All shots that it is billed for.
        noise_factors: The noise factors of an Estimator that does zero-noise extrapolation.
        size: The size of its circuit; ``None`` on a simulator without a device.
        qpu_seconds: Its QPU time. A job's first PUB includes the overhead of the job.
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
    """A weighted sum of rows, with one entry for each term of the series at each binding.

    Attributes:
        cone: The number of its light cone. Tallies of one light cone have the same entries.
        observables: The numbers of the observables to which it contributes.
        rows: The row of each entry.
        bindings: The binding of each entry.
        coefficients: The signed weight of each entry.
        totals: By binding, the total absolute weight of the series.
        draws: By binding, the number of terms sampled at random; 0 if all terms run.
        renormalize: Whether the sum is corrected by the measured trace.
        batches: If terms were not sampled independently, the batch of each entry. Different
            batches are independent.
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
        """Return the variance from sampling the terms independently, by observable.

        ``means[entry, observable]`` are the values of the entries at the binding, and ``noise`` is
        their variance from shots, which is counted elsewhere and so subtracted here.
        """
        draws = self.draws[binding]
        second = self.totals[binding] * np.abs(coefficients) @ (means**2 - noise)
        return np.maximum(second - (coefficients @ means) ** 2, 0) / max(draws - 1, 1)

    def batch_variance(self, entries: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Return the variance of the sum of ``means[entry, observable]``, by observable.

        It is estimated from the scatter between batches, which are independent of each other.
        """
        sums = self._batch_coefficients(entries, np.arange(len(entries))) @ means
        return len(sums) * sums.var(axis=0, ddof=1)

    def shot_noise_in_batches(self, entries: np.ndarray, variances: np.ndarray) -> np.ndarray:
        """Return the part of :meth:`batch_variance` that comes from shot noise, by observable.

        ``variances[entry, observable]`` are those of the entries' means. A row that several batches
        share moves them together, and so adds less to their scatter.
        """
        _, first, row_of = np.unique(self.rows[entries], return_index=True, return_inverse=True)
        coefficients = self._batch_coefficients(entries, row_of)
        count = coefficients.shape[0]
        spreads = coefficients.power(2).sum(axis=0) - coefficients.sum(axis=0) ** 2 / count
        return count / (count - 1) * spreads @ variances[first]

    def _batch_coefficients(self, entries: np.ndarray, columns: np.ndarray) -> sparse.csr_array:
        """Return a matrix by (batch, column), with each entry's coefficient in its given column."""
        assert self.batches is not None
        return sparse.csr_array((self.coefficients[entries], (self.batches[entries], columns)))


@dataclass(frozen=True, eq=False)
class EstimatorTally(Tally):
    """A tally whose rows run on an Estimator.

    Attributes:
        columns: For each entry, the position of its first value among its row's values.
        scales: What turns the values into observables: a factor for each, or a matrix by (value,
            observable).
        doubts: Other coefficients for the entries, whose sum estimates the Trotter error.
        mixed: The values in the fully mixed state, which ``traces.restore_trace`` needs.
    """

    columns: np.ndarray
    scales: np.ndarray
    doubts: np.ndarray | None = None
    mixed: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class SamplerTally(Tally):
    """A tally whose rows run on a Sampler, for operator strings measured in one basis.

    An operator string is a product of Pauli operators and projectors on single qubits.

    Attributes:
        strings: For each string, the bits whose parity it takes.
        matrix: The coefficients of the strings, by (observable, string).
        filters: The ancilla bits that must read 0 for a shot to count.
        blocks: Groups of bits that were measured before a final permutation of basis states,
            which is applied classically instead.
        tables: Those permutations, as the outcome for each pattern of a block's bits. A pattern
            that the term cannot give without noise holds -1 - outcome.
        table_of: Which table applies, by (entry, block).
        discard: Whether shots with such an impossible pattern count as filtered out.
        projectors: For each string, the [bit, value] pairs onto which it projects.
        control: Whether the trace is known to be 1, and so can serve as a control variate.
        least_counts: An outcome that was seen less often gets the variance of this many counts.
        mixed: The observables in the fully mixed state, which ``traces.restore_trace`` needs.
        counts_switch: Whether the variance includes that of deciding, from the shots themselves,
            whether to use the control variate.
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

    Attributes:
        places: Positions in the PUB's flattened result.
        bindings: The binding at each of those positions, numbered within the stage.
        observables: The observable at each of those positions.
        constants: Each observable's coefficient of the identity, which needs no circuit.
        estimates: The tallies, if an Estimator is wrapped.
        shots: The tallies, if a Sampler is wrapped.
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
    """The recipe for an Estimator PUB. ``independent`` says that rows have independent errors."""

    shape: list[int]
    parts: list[Stage]
    independent: bool
    outputs: Outputs | None = None


@dataclass(frozen=True, eq=False)
class Samples:
    """The recipe for a Sampler PUB. Entry k takes ``counts[k]`` shots of ``rows[k]``.

    Those shots belong to ``bindings[k]``. The counts were sampled by the terms' weights, so the
    shots that pass the ancilla filter are distributed as in the evolved state. ``registers`` gives
    the size of each of the user's registers, and ``seed`` shuffles the shots.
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
    """A user's PUB: its recipe, the [start, stop) ranges of its rows, and its metadata."""

    recipe: Forwarded | Expectations | Samples
    rows: list[list[int]]
    metadata: dict[str, Any]


@dataclass(frozen=True, eq=False)
class PlanRecord:
    """All that is needed to turn the wrapped primitive's results into the user's.

    Attributes:
        is_sampler: Whether the wrapped primitive is a Sampler.
        submitted: The PUBs sent in each job.
        pub_records: One record for each of the user's PUBs.
        calibration: Pairs of rows that measure qubits in 0 and in 1, to calibrate readout.
    """

    is_sampler: bool
    submitted: list[list[SubmittedPub]]
    pub_records: list[PubRecord]
    calibration: list[list[int]]

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(from_stored(state))

    def count(self, submitted: list[SubmittedPub]) -> tuple[int, int]:
        """Return the number of circuits and the number of shots in these PUBs."""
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
    """Return a stored record's members under the current names of its fields."""
    return {_FIELD_NAMES.get(name, name): value for name, value in members.items()}


def values_of_pub(pub: Pub) -> np.ndarray:
    """Return a PUB's parameter values, as a table [binding, parameter of its circuit]."""
    bindings, parameters = pub.parameter_values, pub.circuit.parameters
    return bindings.as_array(parameters).reshape(bindings.size, len(parameters))


def bindings_for(circuit: QuantumCircuit, values: np.ndarray) -> BindingsArray:
    """Return the bindings for an array whose last axis runs over the circuit's parameters."""
    data = {tuple(circuit.parameters): values} if circuit.parameters else None
    return BindingsArray(data, values.shape[:-1])
