"""Running only some of the times asked, and combining their results for the others.

The channels along a curve span a space of small rank. A few random operators are sent through
them, which gives *snapshots*; a pivoted QR of those chooses the times to run, the *nodes*, and
other random operators measure the error. Chebyshev polynomials serve instead for large systems,
and where the user has fixed the order or the Trotter steps.
"""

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
from ...exceptions import InputError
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
from .snapshots import Snapshots, take_snapshots

# These constants trade the classical time of snapshots against the circuits that they save. They
# never change whether the tolerance is met.
_LEAST_TIMES, _LEAST_COSTLY_TIMES = 8, 24
"""An exact run of fewer times runs them all, since a curve seldom needs fewer nodes. The second
number is for drives and Trotter steps, whose snapshots are slow."""
_GAIN, _GAIN_OF_STEPS = 0.8, 0.5
"""If interpolation needs more than this share of the times or the shots, all times are run. The
second is for Trotter steps, which must save more because the weights magnify their error."""
_MOST_ANGLE = 20
"""If a drive turns through more radians than this from one time to the next, its snapshots take far
longer than running every time."""
_SHARE_OF_OTHER_ERROR = 0.1
"""The error of interpolation may be this share of the shot noise or of the Trotter error. More
would show in the result, and less would take more nodes."""
_PATIENCE_WITH_SHOTS, _PATIENCE_WITH_STEPS = 30, 0.2
"""Factors on the work that snapshots may take. Shots are paid for, so far more work is worth it;
with Trotter steps less is, since the looser tolerance lets polynomials do with few nodes."""


@dataclass(frozen=True, eq=False)
class Interpolation:
    """The times that are run, and the weights that give the values at the times asked.

    Attributes:
        nodes: The times that are run. Without weights, they are the times asked.
        weights: The matrix by (time asked, node), or ``None``.
        errors: The errors of interpolating, by their names in the metadata.
        breaks: By block, the times that part the smooth pieces of its drive.
        unit: The size of a typical weight, if the weights have a dimension as a spectrum's do.
    """

    nodes: np.ndarray
    weights: Weights | None = None
    errors: dict[str, float] = field(default_factory=dict)
    breaks: dict[Block, np.ndarray] = field(default_factory=dict)
    unit: float = 1.0

    @property
    def magnification(self) -> float:
        """The most by which the weights can magnify an error at the nodes."""
        return 1.0 if self.weights is None else magnification(self.weights)

    @property
    def matrix(self) -> np.ndarray | sparse.csr_array:
        """The weights as a matrix, which is the identity if every time is run."""
        if self.weights is None:
            return sparse.eye_array(len(self.nodes), format="csr")
        assert not isinstance(self.weights, Kronecker)
        return self.weights

    def system(self, system: LindbladSystem) -> LindbladSystem:
        """Return the system with its drives told of their pulses, which the nodes might miss."""
        if not any(map(len, self.breaks.values())):
            return system
        blocks = [_with_knots(block, self.breaks.get(block)) for block in blocks_of(system)]
        return system_of(blocks, system.num_qubits)

    def synthesis(self, synthesis: KrausSeriesEvolution | None) -> KrausSeriesEvolution | None:
        """Return the settings with a tolerance that still holds once the weights magnify it."""
        if self.weights is None:
            return synthesis
        settings = synthesis or KrausSeriesEvolution()
        return replace(
            settings, tolerance=settings.tolerance / (2 * max(self.magnification / self.unit, 1))
        )


class _Goal(NamedTuple):
    """The times asked in rising order, the error allowed, and the most nodes that still pay."""

    times: np.ndarray
    tolerance: float
    most_nodes: int


@dataclass(frozen=True, eq=False)
class Interpolator:
    """Chooses the times to run, under the settings of one call of a study.

    Attributes:
        wish: The user's ``interpolate`` argument.
        synthesis: The user's settings for the evolution, or the default ones.
        call: The Estimator that will run the circuits.
        precision: The standard error asked for: 0 in an exact run, and ``None`` if it is unknown.
    """

    wish: bool | None
    synthesis: KrausSeriesEvolution
    call: EstimatorCall
    precision: float | None

    @classmethod
    def read(
        cls, interpolate: Any, synthesis: Any, call: EstimatorCall, precision: Any
    ) -> Interpolator:
        """Check the user's arguments, and return their interpolator."""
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
        """Return an interpolator that runs every time if the state's circuit has signed weights.

        A channel at a negative time or rate would magnify the error of interpolation past the
        tolerance.
        """
        if not isinstance(state, QuantumCircuit) or not self.is_wanted:
            return self
        statements = flatten(state, matrices=False, boxes=False)
        evolutions = (own.operation for own in statements if own.is_evolution)
        return replace(self, wish=False) if any(map(_is_signed, evolutions)) else self

    @property
    def is_wanted(self) -> bool:
        """Whether to interpolate where it pays. By default only an exact, noiseless run does."""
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
        """Return the interpolation of an evolution from ``start`` over these durations.

        ``readout`` says what is measured afterward, and ``share`` which part of the allowed error
        this interpolation may use.
        """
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
        """Return the interpolation over rising, finite durations, or ``None`` if it cannot pay."""
        if len(times) < (3 if self.precision else _LEAST_TIMES):
            return None
        blocks, options = share_out(self.synthesis, system)
        is_driven = any(block.drive is not None for block in blocks)
        # Under Pauli noise alone, the same circuits serve all times and share their shots.
        if self.precision and all(b.is_pauli_channel for b in blocks):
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
            tolerance = max(tolerance, _SHARE_OF_OTHER_ERROR * self.precision)
            patience = _PATIENCE_WITH_SHOTS
        elif bias:
            # The weights magnify the error of the steps, so they must save more.
            tolerance = max(tolerance, _SHARE_OF_OTHER_ERROR * bias)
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
        # If a drive or a stiff sector is past a limit, the Chebyshev bound may still serve.
        snapshots = attempt(take_snapshots, blocks, readout, start, times, patience)
        if not isinstance(snapshots, Snapshots):
            return self._by_polynomials(
                ChebyshevBound(blocks, readout.supports, start, times), goal
            )
        return self._by_rank(snapshots, goal)

    def _by_rank(self, snapshots: Snapshots, goal: _Goal) -> Interpolation | None:
        """Return the interpolation from the smallest basis of the snapshots that meets the goal."""
        times, tolerance, most = goal
        if 4 * snapshots.rounding > tolerance:
            return None
        tolerances = [tolerance / factor for factor in (2, 16, 128, 1024)]
        if not self.precision:
            # A few more nodes cost less than another try.
            tolerances = tolerances[1:]
        for basis in column_bases(snapshots.fitted, tolerances, most):
            chosen, weights = pivots(basis)
            if self.precision and self._is_independent:
                more, lighter = fewest_shots(basis, chosen)
                if self._shots(lighter) < 0.9 * self._shots(weights):
                    chosen, weights = more, lighter
            residuals = snapshots.checked - weights @ snapshots.checked[chosen]
            factor = 1 + magnification(weights)
            error = np.linalg.norm(residuals, axis=1).max() + factor * snapshots.rounding
            if error > tolerance:
                continue
            errors = {"truncation_error": float(error)}
            if snapshots.integration:
                errors["integration_error"] = factor * snapshots.integration
            return self._if_it_pays(Interpolation(times[chosen], weights, errors, snapshots.breaks))
        return None

    def _by_polynomials(self, bound: ChebyshevBound, goal: _Goal) -> Interpolation | None:
        """Return the interpolation by piecewise Chebyshev polynomials, if it meets the goal."""
        panels = list(bound.panels(goal.tolerance))
        nodes = np.concatenate([panel.nodes for panel in panels])
        if len(nodes) > goal.most_nodes:
            return None
        weights = sparse.csr_array(sparse.block_diag([panel.weights for panel in panels]))
        errors = {"truncation_error": max(panel.error for panel in panels)}
        if len(panels) == 1:
            weights = weights.toarray()
        return self._if_it_pays(Interpolation(nodes, weights, errors, bound.breaks))

    @property
    def _is_independent(self) -> bool:
        """Whether the shot noise at different nodes is independent."""
        return self.target.is_sampler or self.target.has_independent_errors

    def _shots(self, weights: np.ndarray | sparse.csr_array) -> float:
        """Return the shots that these weights need, in units of the shots of one time."""
        return float(shared_needs(weights, self._is_independent).sum())

    def _if_it_pays(self, found: Interpolation) -> Interpolation | None:
        if self.precision and self._shots(found.matrix) > _GAIN * found.matrix.shape[0]:
            return None
        return found


def on_grid_of(outer: Interpolation, inner: Interpolation) -> Interpolation:
    """Return the interpolation over all pairs of two evolutions' times.

    Its nodes are by (pair, evolution).
    """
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
    """Return the interpolation of a second evolution that differs after each of the first's times.

    ``heads`` are those times, and ``parts`` the interpolation after each. The nodes are by (pair,
    evolution), as those of :func:`on_grid_of` are.
    """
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


def _is_signed(evolution: LindbladEvolution) -> bool:
    """Whether an evolution has a negative time or rate, and so may need negative weights."""
    if isinstance(evolution.time, Real) and evolution.time < 0:
        return True
    blocks = blocks_of(evolution.system)
    return any(block.drive.signed if block.drive else not block.is_plain for block in blocks)


def _with_knots(block: Block, breaks: np.ndarray | None) -> Block:
    """Return the block with its coefficient functions sampled at and between the breaks."""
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
