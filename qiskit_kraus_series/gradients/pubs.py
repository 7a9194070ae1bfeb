"""The gradient of a PUB as a weighted PUB: one circuit, bound at all the nodes of its rules."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import EstimatorPub
from scipy import sparse

from .. import limits
from ..device.target.default import DEFAULT_ESTIMATOR
from ..device.target.description import TargetDescription
from ..exceptions import InputError, warn_caller
from ..methods.choice import choose
from ..model.blocks import Block
from ..planning.program import Program
from ..planning.pubs.expectations import EstimatorInput
from ..planning.pubs.sizes import check_size
from ..planning.pubs.weighing import Weighing, WeightedPub
from ..results.records import bindings_for
from ..synthesis.lowering import lowering_for
from ..synthesis.request import Request
from .circuits import GradientRule, ParametricCircuit
from .directional import ROUNDING_ADVICE
from .rules import BiasTolerance

_EXACT_BIAS = BiasTolerance(absolute=2e-7, relative=2e-7)
"""The bias allowed in an exact run. Less takes more nodes, or weights that magnify rounding."""
_TRUNCATED_BIAS = BiasTolerance(absolute=np.inf, relative=5e-4)
"""The bias allowed where the default Estimator truncates Pauli strings. It is below the error of
that truncation, which the larger weights of a smaller bias would only magnify."""
_BIAS_PER_PRECISION, _RELATIVE_BIAS = 0.1, 0.01
"""The bias allowed with shots, as a share of the precision and of the most that the derivative can
be. A tenth adds 1% to the mean squared error. A smaller share takes more shots."""
_LEAST_TOLERANCE = 1e-12
"""The smallest tolerance for a series. Below it, rounding may hide that the series has ended."""
_TROTTER_ERROR_FACTOR, _LEAST_TROTTER_ERROR = 40, 1e-9
"""The Trotter error allowed at a node, as a multiple of the series' tolerance, and its floor. Steps
cost far more than terms do, so in an exact run they get 40 × 2e-7: most of an error of 1e-5."""
_NOTABLE_ERROR = 1e-3
"""A derivative's error times its parameter has no units, and earns a warning above this."""


def gradient_input(plain: EstimatorInput, target: TargetDescription) -> EstimatorInput:
    """The input whose result is the gradient of a PUB, with a last axis over its parameters.

    Raises:
        KrausSeriesError: If the gradient does not exist, or takes too many shots or nodes.
    """
    program = plain.program
    parameters = list(program.circuit.parameters)
    if not len(program.values):
        # With no binding there are no weights that could tell the length of the last axis.
        values = np.zeros((*program.shape, len(parameters), len(parameters)))
        return _with_last_axis(plain, program.circuit, values, target)
    wires = (frozenset(wire for wire, _ in term) for own in plain.observables for term in own)
    parametric = ParametricCircuit(program, wires, target.instructions)
    table = parametric.inner.values()
    rules = _gradient_rules(parametric, table, plain.precision, target)
    count = max(len(rule.nodes) for rule in rules)
    weights = _weight_matrix(rules, parameters, count)
    totals = abs(weights).sum(axis=1).reshape(len(rules), len(parameters))
    _check_shots(totals, parameters, plain.precision, target)
    _warn_of_rounding(rules, program)

    allowed = np.array([[rule.tolerances.get(p, 0) for p in parameters] for rule in rules])
    # The weights magnify the error at each node, so that must be smaller by their total.
    node_error = float((allowed[totals > 0] / totals[totals > 0]).min(initial=1.0))
    circuit = parametric.circuit(max(10.0 ** math.floor(math.log10(node_error)), _LEAST_TOLERANCE))
    columns = [parametric.inner.index_of[parameter] for parameter in circuit.parameters]
    values = _node_table(rules, table, count)[..., columns]
    values = values.reshape(*program.shape, count, len(columns))
    at_nodes = _with_last_axis(plain, circuit, values, target)
    error = max((error for rule in rules for error in rule.errors.values()), default=0.0)
    weighted = WeightedPub(at_nodes.pub, weights, {"truncation_error": float(error)})
    return replace(
        at_nodes,
        weighing=Weighing.read(weighted, at_nodes.pub, plain.precision, target),
        slope_error=max(_TROTTER_ERROR_FACTOR * node_error, _LEAST_TROTTER_ERROR),
    )


def _with_last_axis(
    plain: EstimatorInput, circuit: QuantumCircuit, values: np.ndarray, target: TargetDescription
) -> EstimatorInput:
    """The input that measures a PUB's observables on a circuit with one more axis of bindings."""
    observables = plain.pub.observables.reshape(*plain.pub.observables.shape, 1)
    pub = EstimatorPub(circuit, observables, bindings_for(circuit, values), plain.pub.precision)
    check_size(pub)
    return replace(plain, pub=pub, program=Program.read(pub, target), which=plain.which[..., None])


def _gradient_rules(
    circuit: ParametricCircuit,
    table: np.ndarray,
    precision: float | None,
    target: TargetDescription,
) -> list[GradientRule]:
    """The rule at each binding, given the values ``table[binding, inner parameter]``."""
    tolerance = _EXACT_BIAS
    if precision:
        tolerance = BiasTolerance(_BIAS_PER_PRECISION * precision, _RELATIVE_BIAS)
    # The weights magnify a simulator's noise model as they do shot noise, though nothing scatters.
    minimize_weight = precision != 0 or target.backend is not None
    if target == DEFAULT_ESTIMATOR and not precision:
        # They also magnify the default Estimator's error where it truncates or samples jumps.
        for block, request in _wide_trotter_blocks(circuit, target):
            if lowering_for(target).step_precision(block, request):
                minimize_weight, tolerance = True, _TRUNCATED_BIAS
            minimize_weight |= block.num_qubits > limits.STATEVECTOR_QUBITS
    # On a device, a block of three or more qubits may take Trotter steps.
    exact_qubits = np.inf if target.device is None else 2
    rules = []
    for binding, values in enumerate(table):
        rule = circuit.gradient_rule(
            binding, values, tolerance, minimize_weight=minimize_weight, exact_qubits=exact_qubits
        )
        numbers = float(len(rule.nodes)) * table.size
        limits.check_table(numbers, "The nodes of the gradient", times=len(table))
        rules.append(rule)
    return rules


def _wide_trotter_blocks(
    circuit: ParametricCircuit, target: TargetDescription
) -> Iterator[tuple[Block, Request]]:
    """The blocks that take Trotter steps and are too wide to simulate as a density matrix."""
    for evolution, _ in circuit.evolutions:
        request = Request(target=target, options=evolution.options)
        for block in (own.block for own in evolution.blocks):
            if block.num_qubits > limits.NOISY_QUBITS and choose(block, request).estimate.bias:
                yield block, request


def _node_table(rules: list[GradientRule], table: np.ndarray, count: int) -> np.ndarray:
    """The values to run, by (binding, node, inner parameter), with ``count`` nodes to a binding.

    A binding with fewer nodes repeats its first, which costs nothing, as equal rows run once.
    """
    found = np.empty((len(table), count, table.shape[1]))
    for rows, rule, values in zip(found, rules, table):
        rows[:] = rule.nodes[0] if rule.nodes else values
        if rule.nodes:
            rows[: len(rule.nodes)] = rule.nodes
    return found


def _weight_matrix(
    rules: list[GradientRule], parameters: list[Parameter], count: int
) -> sparse.csr_array:
    """The weights, with rows for (binding, parameter) and columns for (binding, node)."""
    number_of = {parameter: number for number, parameter in enumerate(parameters)}
    rows, columns, weights = [], [], []
    for binding, rule in enumerate(rules):
        for (parameter, node), weight in rule.weights.items():
            rows.append(binding * len(parameters) + number_of[parameter])
            columns.append(binding * count + node)
            weights.append(weight)
    shape = len(rules) * len(parameters), len(rules) * count
    return sparse.csr_array((weights, (rows, columns)), shape, dtype=float)


def _warn_of_rounding(rules: list[GradientRule], program: Program) -> None:
    """Warn once if rounding leaves some derivative far less accurate than was asked."""
    for binding, rule in enumerate(rules):
        for parameter, error in rule.errors.items():
            size = abs(program.columns[parameter][binding]) or 1.0
            if error > 10 * rule.tolerances.get(parameter, 0.0) and error * size > _NOTABLE_ERROR:
                warn_caller(
                    f"Rounding leaves the derivative in {parameter} an error of up to {error:.2g}. "
                    + ROUNDING_ADVICE
                )
                return


def _check_shots(
    totals: np.ndarray,
    parameters: list[Parameter],
    precision: float | None,
    target: TargetDescription,
) -> None:
    """Refuse a gradient whose total weights, by (binding, parameter), take too many shots."""
    if not (precision and target.takes_shots and totals.size):
        return
    largest = totals.max(axis=0)
    if (shots := (largest.max() / precision) ** 2) > limits.SHOTS:
        raise InputError(
            f"The derivative in {parameters[largest.argmax()]} has weights that add up to "
            f"{largest.max():.3g}, so precision={precision:g} would take {shots:.2g} shots; the "
            f"limit is {limits.SHOTS:,}. That precision is in the units of the derivative: ask "
            "for less, or rescale the parameter, as in 1e-6 * t."
        )
