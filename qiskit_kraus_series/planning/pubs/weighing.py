"""PUBs whose results are weighted sums over their bindings: curves, spectra and gradients.

The weights magnify the bindings' errors, and so decide how precisely each binding must run.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qiskit.primitives import EstimatorPub
from scipy import sparse

from ...device.target.description import TargetDescription
from ...results.outputs import squared_norms, to_record
from ...results.records import Outputs, Stage, Tally
from ...signed_sums import Kronecker, Weights, magnification, shared_needs
from ..metadata import MAGNIFICATION
from .sizes import check_precision

_LEAST_SHOTS = 100
"""The fewest shots of a binding with little weight, whose trace and variance are still needed."""


@dataclass(frozen=True, eq=False)
class WeightedPub:
    """A request to the Estimator for weighted sums of a PUB's values, which are called *outputs*.

    Attributes:
        pub: The PUB. Its parameter values have the shape (*batch, n), and its observables do not
            vary along the last axis.
        weights: A real, dense or sparse matrix by (output, binding), both flattened. Each place in
            the batch has k outputs, which weigh only its own bindings. The result has the PUB's
            shape with k in place of n.
        metadata: Joins the result's. Its errors are added to those that the weights magnify.
        unit: Each output's standard error is to be the precision times this.
    """

    pub: Any
    weights: Any
    metadata: dict[str, Any] = field(default_factory=dict)
    unit: float = 1.0


@dataclass(frozen=True, eq=False)
class Weighing:
    """The validated weights of a :class:`WeightedPub`, and the precision that they call for.

    Attributes:
        weights: The matrix by (output, binding).
        outputs: The weights in the form in which a plan saves them.
        metadata: The metadata of the weighted PUB.
        precision: A precision so fine that the outputs could bear a bias of its size at every
            binding.
        slack: The variance allowed for each binding, in units of ``precision`` squared.
        independent: Whether the statistical errors of different rows are independent.
    """

    weights: Weights
    outputs: Outputs
    metadata: dict[str, Any]
    precision: float | None
    slack: np.ndarray
    independent: bool

    @classmethod
    def read(
        cls,
        given: WeightedPub,
        pub: EstimatorPub,
        precision: float | None,
        target: TargetDescription,
    ) -> Weighing:
        """Share the variance that ``precision`` allows each output among the PUB's bindings."""
        weights = _checked_weights(given.weights, pub)
        independent = target.is_sampler or target.has_independent_errors
        slack = np.ones(weights.shape[1])
        largest = magnification(weights) / given.unit
        if precision and largest:
            least = min(_LEAST_SHOTS * precision**2, 1) * min(largest, 1) ** 2
            needs = np.maximum(shared_needs(weights, independent) / given.unit**2, least)
            sharpest = max(largest**2, needs.max())
            check_precision(precision / needs.max() ** 0.5, target)
            precision, slack = precision / sharpest**0.5, sharpest / needs
        outputs = to_record(weights, pub.parameter_values.shape)
        return cls(weights, outputs, given.metadata, precision, slack, independent)

    def magnified(self, metadata: dict[str, Any]) -> dict[str, Any]:
        """Return the outputs' metadata, given the bindings', with each error times the weights."""
        factor, found = magnification(self.weights), metadata | self.metadata
        # The weights were fitted to one evolution, without the signed channels around it.
        signed = metadata.get(MAGNIFICATION, 1.0)
        for name, value in metadata.items():
            if name.endswith("_error"):
                found[name] = factor * value + signed * self.metadata.get(name, 0.0)
        return found

    def cost_of_sharing(self, stage: Stage, bindings: np.ndarray) -> float:
        """Return the factor on a stage's shots that makes up for bindings that share rows.

        Equal rows run once, with the most shots that any binding needs, so their errors do not
        average out.
        """
        tallies = [
            t
            for t in map(_with_equal_samples_merged, (*stage.estimates, *stage.shots))
            if _shares_rows(t)
        ]
        if not (self.precision and self.independent and tallies):
            return 1.0
        squares = self.weights**2
        planned = squares @ self.slack
        own = squares @ np.bincount(bindings, self.slack[bindings], len(self.slack))
        # The stage may take up its share of what an output is allowed.
        allowed = own * planned.max() / np.where(own > 0, planned, 1)
        factor = 1.0
        for tally in {tally.cone: tally for tally in tallies}.values():
            variances = squared_norms(self.weights, _errors_by_row(tally, bindings, self.slack))
            factor = max(factor, np.max(variances / np.where(own > 0, allowed, np.inf)))
        return float(factor)


def _checked_weights(weights: Any, pub: EstimatorPub) -> Weights:
    if sparse.issparse(weights):
        weights = sparse.csr_array(weights, dtype=float, copy=True)
    elif not isinstance(weights, Kronecker):
        weights = np.array(weights, dtype=float)
    *batch, count = pub.parameter_values.shape
    places = int(np.prod(batch))
    assert pub.observables.shape[-1:] in ((), (1,)), "The observables vary along the last axis."
    assert weights.shape[1] == places * count
    assert weights.shape[0] % places == 0
    assert np.isfinite(magnification(weights))
    if places > 1:
        outputs, bindings = weights.nonzero()
        assert np.array_equal(outputs // (weights.shape[0] // places), bindings // count)
    return weights


def _with_equal_samples_merged(tally: Tally) -> Tally:
    """Merge the sampled entries of a binding that run as one row, since their shots add up."""
    if not tally.draws.any():
        return tally
    pairs = np.column_stack([tally.rows, tally.bindings])
    pairs, pool_of = np.unique(pairs, axis=0, return_inverse=True)
    coefficients = np.bincount(pool_of.ravel(), tally.coefficients)
    return replace(tally, rows=pairs[:, 0], bindings=pairs[:, 1], coefficients=coefficients)


def _shares_rows(tally: Tally) -> bool:
    return len(np.unique(tally.rows)) < len(tally.rows)


def _errors_by_row(tally: Tally, bindings: np.ndarray, slack: np.ndarray) -> sparse.csr_array:
    """Return by (binding, row) how far one standard error of the row moves the binding's value."""
    rows = np.unique(tally.rows, return_inverse=True)[1]
    sizes, owners = np.abs(tally.coefficients), bindings[tally.bindings]
    totals = np.bincount(owners, sizes, len(slack))
    needs = np.zeros(rows.max() + 1)
    np.maximum.at(needs, rows, sizes * (totals / slack)[owners])
    errors = tally.coefficients / np.sqrt(np.maximum(needs[rows], 1e-300))
    return sparse.csr_array((errors, (owners, rows)), (len(slack), len(needs)))
