"""Whether to run only some of the times asked, and how the others then follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from scipy import sparse

from ... import limits
from ...circuit.evolution import LindbladEvolution
from ...circuit.flattening import flatten
from ...device.target.default import DEFAULT_ESTIMATOR
from ...device.target.description import TargetDescription
from ...exceptions import InputError, KrausSeriesError
from ...labels import shortened
from ...methods.evolution import KrausSeriesEvolution, share_out
from ...methods.refusals import Refusal, attempt
from ...model.blocks import Block
from ...model.system import LindbladSystem, blocks_of, memories_of, system_of
from ...model.varying.points import Points
from ...run.primitives.estimator import EstimatorCall
from ...signed_sums import Kronecker, Weights, magnification, shared_needs
from ...synthesis.request import ChannelReading, Request
from .chebyshev import ChebyshevBound
from .entries import Readout
from .nodes import column_bases, fewest_shots, pivots
from .snapshots import Snapshots, TooCostly, take_snapshots

_LEAST_TIMES, _LEAST_COSTLY_TIMES = 8, 24
"""Fewer are all run in an exact run; the second is for drives and steps, which sketch slowly."""
_GAIN, _GAIN_OF_STEPS = 0.8, 0.5
"""The share of the times, or of the shots, past which all times are run."""
_MOST_ANGLE = 20
"""Radians between times, past which a drive takes far longer to integrate than they to run."""
_SHARE_OF_PRECISION = 0.1
_SHARE_OF_STEP_ERROR = 0.1
_PATIENCE_WITH_SHOTS, _PATIENCE_WITH_STEPS = 30, 0.2


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The values at the times asked are ``weights`` times those at ``nodes``.

    Without weights, the nodes are those times. ``errors`` are by their names in the metadata.
    ``breaks`` has, by block, the times that part the smooth pieces of its drive. ``unit`` is that
    of the weights, if they have one.
    """

    nodes: np.ndarray
    weights: Weights | None = None
    errors: dict[str, float] = field(default_factory=dict)
    breaks: dict[Block, np.ndarray] = field(default_factory=dict)
    unit: float = 1.0

    @property
    def magnification(self) -> float:
        return 1.0 if self.weights is None else magnification(self.weights)

    @property
    def matrix(self) -> np.ndarray | sparse.csr_array:
        if self.weights is None:
            return sparse.eye_array(len(self.nodes), format="csr")
        assert not isinstance(self.weights, Kronecker)
        return self.weights

    def system(self, system: LindbladSystem) -> LindbladSystem:
        """With its drives told of their pulses, which the nodes alone might not meet."""
        if not any(map(len, self.breaks.values())):
            return system
        blocks = [_with_knots(block, self.breaks.get(block)) for block in blocks_of(system)]
        return system_of(blocks, system.num_qubits)

    def synthesis(self, synthesis: Any) -> Any:
        """With a tolerance that still holds once the weights have magnified it."""
        if self.weights is None:
            return synthesis
        settings = synthesis or KrausSeriesEvolution()
        return replace(
            settings, tolerance=settings.tolerance / (2 * max(self.magnification / self.unit, 1))
        )


class _Goal(NamedTuple):
    """The rising times, the error allowed, and the most nodes that are worth it."""

    times: np.ndarray
    tolerance: float
    most_nodes: int


@dataclass(frozen=True, eq=False)
class Interpolator:
    """What a call asks for. ``precision`` is 0 if it is exact, and ``None`` if that is unknown."""

    wish: bool | None
    synthesis: KrausSeriesEvolution
    call: EstimatorCall
    precision: float | None

    @classmethod
    def read(
        cls, interpolate: Any, synthesis: Any, call: EstimatorCall, precision: Any
    ) -> Interpolator:
        if interpolate is not None and not isinstance(interpolate, (bool, np.bool_)):
            raise InputError(
                f"interpolate must be True, False or None, not {shortened(repr(interpolate))}."
            )
        if synthesis is not None and not isinstance(synthesis, KrausSeriesEvolution):
            raise InputError(f"synthesis must be a KrausSeriesEvolution, not {synthesis!r}.")
        wish = None if interpolate is None else bool(interpolate)
        return cls(wish, synthesis or KrausSeriesEvolution(), call, call.read_precision(precision))

    @property
    def target(self) -> TargetDescription:
        """The primitive that will run the circuits."""
        return self.call.target

    def starting_from(self, state: Any) -> Interpolator:
        """Every time is run if the state's circuit has a channel at a negative time or rate.

        That channel would magnify the error of interpolation past the tolerance.
        """
        if not isinstance(state, QuantumCircuit) or not self.is_wanted:
            return self
        statements = flatten(state, matrices=False, boxes=False)
        evolutions = (own.operation for own in statements if own.is_evolution)
        return replace(self, wish=False) if any(map(_is_signed, evolutions)) else self

    @property
    def is_wanted(self) -> bool:
        if self.wish is None:
            return self.precision == 0 and not self.target.simulates_noise
        return self.wish

    def __call__(
        self,
        system: LindbladSystem,
        readout: Readout,
        start: float,
        durations: np.ndarray,
        share: float = 1.0,
    ) -> Interpolation:
        """For an evolution from ``start`` before this readout, and a share of the error allowed."""
        everything = Interpolation(durations)
        # Nodes are chosen by the generator, which a system with memory has not.
        if not self.is_wanted or memories_of(system):
            return everything
        distinct, position = np.unique(durations, return_inverse=True)
        # A negative time magnifies every error, and the limit need not be near any finite time.
        is_regular = (distinct >= 0) & np.isfinite(distinct)
        found = attempt(self._of_regular, system, readout, start, distinct[is_regular], share)
        # After a refusal the run says what is wrong, unless a route copes, as with a fast drive
        # that has a closed form.
        if found is None or isinstance(found, Refusal):
            return everything
        weights, others = found.matrix, distinct[~is_regular]
        if len(others):
            both = sparse.block_diag([weights, sparse.eye_array(len(others))], format="csr")
            is_dense = isinstance(weights, np.ndarray) and len(others) <= len(found.nodes)
            weights = both.toarray() if is_dense else sparse.csr_array(both)
            position = np.argsort(np.argsort(~is_regular, kind="stable"))[position]
        if len(durations) * weights.size / weights.shape[0] > limits.TABLE_ENTRIES / 4:
            return everything
        return replace(found, nodes=np.append(found.nodes, others), weights=weights[position])

    def _of_regular(
        self,
        system: LindbladSystem,
        readout: Readout,
        start: float,
        times: np.ndarray,
        share: float,
    ) -> Interpolation | None:
        """For rising, finite durations; ``None`` if there is nothing to gain."""
        if len(times) < (3 if self.precision else _LEAST_TIMES):
            return None
        blocks, options = share_out(self.synthesis, system)
        is_driven = any(block.drive is not None for block in blocks)
        # Under Pauli noise alone, the same circuits serve all times and share their shots.
        if self.precision and all(b.paulis and not b.paulis.hamiltonian for b in blocks):
            return None
        bias = 0.0
        # With shots, the routes matter here only if the user has fixed the Trotter steps.
        if not self.precision or options.steps is not None:
            reading = ChannelReading(precision=self.precision or 0.0, mitigate=self.call.mitigate)
            last = Points(np.array([[start, times[-1]]]))
            request = Request(options=options, target=self.target, reading=reading, points=last)
            for block in blocks:
                if isinstance(choice := self.call.route_of(block, request), Refusal):
                    return None
                bias = max(bias, choice.estimate.bias)
        if (is_driven or bias) and len(times) < _LEAST_COSTLY_TIMES and not self.wish:
            return None
        is_wide = any(block.num_qubits > limits.NOISY_QUBITS for block in blocks)
        if bias and is_wide and self.target == DEFAULT_ESTIMATOR and not self.wish:
            # The simulator truncates such a run, so it is not exact.
            return None
        tolerance, most, patience = self.synthesis.tolerance / 2, _GAIN * len(times), 1.0
        if self.precision:
            tolerance = max(tolerance, _SHARE_OF_PRECISION * self.precision)
            patience = _PATIENCE_WITH_SHOTS
        elif bias:
            # The weights magnify the error of the steps, so they must save more.
            tolerance = max(tolerance, _SHARE_OF_STEP_ERROR * bias)
            most, patience = _GAIN_OF_STEPS * len(times), _PATIENCE_WITH_STEPS
        goal = _Goal(times, share * tolerance, int(most))

        if options.order is not None or (options.steps is not None and bias):
            # The user has named the circuits, so it is their own curve that is wanted.
            if is_driven:
                return None
            return self._by_polynomials(ChebyshevBound(blocks, None, start, times), goal)
        if is_driven and not self.wish:
            angle = ChebyshevBound(blocks, None, start, times).speed * times[-1]
            if angle > _MOST_ANGLE * len(times):
                return None
        if (sketch := _sketch(blocks, readout, start, times, patience)) is None:
            return self._by_polynomials(
                ChebyshevBound(blocks, readout.supports, start, times), goal
            )
        return self._by_rank(sketch, goal)

    def _by_rank(self, sketch: Snapshots, goal: _Goal) -> Interpolation | None:
        times, tolerance, most = goal
        if 4 * sketch.rounding > tolerance:
            return None
        tolerances = [tolerance / factor for factor in (2, 16, 128, 1024)]
        if not self.precision:
            # A few more nodes cost less than another try.
            tolerances = tolerances[1:]
        for basis in column_bases(sketch.fitted, tolerances, most):
            chosen, weights = pivots(basis)
            if self.precision and self._is_independent:
                more, lighter = fewest_shots(basis, chosen)
                if self._shots(lighter) < 0.9 * self._shots(weights):
                    chosen, weights = more, lighter
            residuals = sketch.checked - weights @ sketch.checked[chosen]
            factor = 1 + magnification(weights)
            error = np.linalg.norm(residuals, axis=1).max() + factor * sketch.rounding
            if error > tolerance:
                continue
            errors = {"truncation_error": float(error)}
            if sketch.integration:
                errors["integration_error"] = factor * sketch.integration
            return self._if_it_pays(Interpolation(times[chosen], weights, errors, sketch.breaks))
        return None

    def _by_polynomials(self, bandwidth: ChebyshevBound, goal: _Goal) -> Interpolation | None:
        panels = list(bandwidth.panels(goal.tolerance))
        nodes = np.concatenate([panel.nodes for panel in panels])
        if len(nodes) > goal.most_nodes:
            return None
        weights = sparse.csr_array(sparse.block_diag([panel.weights for panel in panels]))
        errors = {"truncation_error": max(panel.error for panel in panels)}
        if len(panels) == 1:
            weights = weights.toarray()
        return self._if_it_pays(Interpolation(nodes, weights, errors, bandwidth.breaks))

    @property
    def _is_independent(self) -> bool:
        return self.target.is_sampler or self.target.has_independent_errors

    def _shots(self, weights: np.ndarray | sparse.csr_array) -> float:
        """In units of those of one time."""
        return float(shared_needs(weights, self._is_independent).sum())

    def _if_it_pays(self, found: Interpolation) -> Interpolation | None:
        if self.precision and self._shots(found.matrix) > _GAIN * found.matrix.shape[0]:
            return None
        return found


def on_grid_of(outer: Interpolation, inner: Interpolation) -> Interpolation:
    """For all pairs of two evolutions' times. The nodes are by (pair, evolution)."""
    pairs = np.meshgrid(outer.nodes, inner.nodes, indexing="ij")
    nodes = np.column_stack([column.ravel() for column in pairs])
    if outer.weights is None and inner.weights is None:
        return Interpolation(nodes)
    first, second = outer.matrix, inner.matrix
    weights: Weights
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        weights = Kronecker(first, second)
    elif outer.weights is None and len(outer.nodes) == 1:
        weights = second
    else:
        limits.check_table(2.0 * first.size * second.size, "The weights", "Use fewer waits.")
        weights = sparse.csr_array(sparse.kron(first, second, format="csr"))
    errors = {
        name: outer.errors.get(name, 0.0) + outer.magnification * inner.errors.get(name, 0.0)
        for name in outer.errors | inner.errors
    }
    return Interpolation(nodes, weights, errors)


def side_by_side(heads: np.ndarray, parts: Sequence[Interpolation]) -> Interpolation:
    """For an evolution that is another after each of the ``heads``, with nodes as on a grid."""
    counts = [len(part.nodes) for part in parts]
    tails = np.concatenate([part.nodes for part in parts])
    nodes = np.column_stack([np.repeat(heads, counts), tails])
    if all(part.weights is None for part in parts):
        return Interpolation(nodes)
    weights = sparse.csr_array(sparse.block_diag([part.matrix for part in parts], format="csr"))
    errors: dict[str, float] = {}
    breaks: dict[Block, np.ndarray] = {}
    for part in parts:
        errors |= {name: max(error, errors.get(name, 0.0)) for name, error in part.errors.items()}
        breaks |= {key: np.union1d(own, breaks.get(key, [])) for key, own in part.breaks.items()}
    return Interpolation(nodes, weights, errors, breaks)


def _sketch(
    blocks: list[Block], readout: Readout, start: float, times: np.ndarray, patience: float
) -> Snapshots | None:
    """Return the sketch of the channels, or ``None`` if it would cost more than it can save."""
    try:
        return take_snapshots(blocks, readout, start, times, patience)
    except (TooCostly, KrausSeriesError):
        return None


def _is_signed(evolution: LindbladEvolution) -> bool:
    if isinstance(evolution.time, Real) and evolution.time < 0:
        return True
    blocks = blocks_of(evolution.system)
    return any(block.drive.signed if block.drive else not block.is_plain for block in blocks)


def _with_knots(block: Block, breaks: np.ndarray | None) -> Block:
    if block.drive is None or breaks is None or not len(breaks):
        return block
    # A function may jump at a break, so the middle of each piece is sampled too.
    knots = np.append(breaks, (breaks[1:] + breaks[:-1]) / 2)
    drive = block.drive.with_coefficients(
        lambda f: (
            replace(f, knots=np.union1d(f.knots, knots))
            if f.is_function and not len(f.knots)
            else f
        )
    )
    return replace(block, drive=drive)
