"""A PUB's gradient as a PUB: its circuit at all the nodes, with their weights."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.primitives import BindingsArray, EstimatorPub
from scipy import sparse

from .. import limits
from ..device.target.default import DEFAULT_ESTIMATOR
from ..device.target.description import TargetDescription
from ..exceptions import InputError
from ..methods.choice import choose
from ..model.blocks import Block
from ..planning.program import Program
from ..planning.pubs.expectations import EstimatorInput
from ..planning.pubs.sizes import check_size
from ..planning.pubs.weighing import Weighing, WeightedPub
from ..synthesis.lowering import lowering_for
from ..synthesis.request import Request
from .moves import WAYS_TO_DIGITS, Aim
from .rewriting import Rewriting
from .rules import Bias
from .stencils import Stencil, Stencils

_EXACT = Bias(absolute=2e-7, relative=2e-7)
_TRUNCATED = Bias(absolute=np.inf, relative=5e-4)
"""Below the error that the simulator then leaves."""
_OF_PRECISION = 0.1
"""The bias that is allowed with shots, as a share of the precision."""
_OF_LARGEST = 0.01
"""The same, as a share of the most that the derivative can be."""
_LEAST_TOLERANCE = 1e-12
"""Below it a series may never be seen to end."""
_STEPS_OVER_TERMS = 40
"""Steps are dear, so in an exact run they get most of the error of 1e-5."""
_LEAST_STEP_ERROR = 1e-9
_COARSE = 1e-3
"""The error of a derivative, times its parameter, that is worth a warning in any units."""


def gradient_input(plain: EstimatorInput, target: TargetDescription) -> EstimatorInput:
    """The PUB whose result is the gradient of this one's, on a last axis of its parameters."""
    if not len(plain.program.values):
        # No weights are needed, and none could tell the length of the last axis.
        circuit = plain.program.circuit
        values = np.zeros((*plain.program.shape, *[circuit.num_parameters] * 2))
        return _with_last_axis(plain, circuit, values, target)
    words = (word for observable in plain.observables for word in observable)
    rewriting = Rewriting(plain.program, words, target.instructions)
    table, parameters = rewriting.knobs.table(), list(plain.program.circuit.parameters)
    stencils = _stencils(rewriting, table, plain.precision, target)
    count = max((len(stencil.nodes) for stencil in stencils), default=0)
    weights = _weights(stencils, parameters, count)
    totals = abs(weights).sum(axis=1).reshape(len(stencils), len(parameters))
    _check_shots(totals, parameters, plain.precision, target)
    _warn_of_rounding(stencils, plain.program)

    allowed = np.reshape(
        [[s.allowed.get(p, 0) for p in parameters] for s in stencils], totals.shape
    )
    # What the value at each node may be off by.
    margin = float((allowed[totals > 0] / totals[totals > 0]).min(initial=1.0))
    circuit = rewriting.circuit(max(10.0 ** math.floor(math.log10(margin)), _LEAST_TOLERANCE))
    columns = [rewriting.knobs.numbers[parameter] for parameter in circuit.parameters]
    shape = (*plain.program.shape, count)
    values = _nodes(stencils, table, count)[..., columns].reshape(*shape, len(columns))
    found = _with_last_axis(plain, circuit, values, target)
    error = max((error for stencil in stencils for error in stencil.errors.values()), default=0.0)
    weighted = WeightedPub(found.pub, weights, {"truncation_error": float(error)})
    return replace(
        found,
        weighing=Weighing.read(weighted, found.pub, plain.precision, target),
        slope_error=max(_STEPS_OVER_TERMS * margin, _LEAST_STEP_ERROR),
    )


def _with_last_axis(
    plain: EstimatorInput, circuit: QuantumCircuit, values: np.ndarray, target: TargetDescription
) -> EstimatorInput:
    """The same observables, for a circuit whose ``values`` have one axis more."""
    data = {tuple(circuit.parameters): values} if circuit.parameters else None
    observables = plain.pub.observables.reshape(*plain.pub.observables.shape, 1)
    bindings = BindingsArray(data, values.shape[:-1])
    pub = EstimatorPub(circuit, observables, bindings, plain.pub.precision)
    check_size(pub)
    return replace(plain, pub=pub, program=Program.read(pub, target), which=plain.which[..., None])


def _stencils(
    rewriting: Rewriting, table: np.ndarray, precision: float | None, target: TargetDescription
) -> list[Stencil]:
    bias = Bias(_OF_PRECISION * precision, _OF_LARGEST) if precision else _EXACT
    # A simulator's noise model is magnified as shots are, though it leaves no scatter.
    is_lean = precision != 0 or target.backend is not None
    if target == DEFAULT_ESTIMATOR and not precision:
        # So is the error of the default Estimator where it truncates.
        for block, request in _wide_steps(rewriting, target):
            if lowering_for(target).step_precision(block, request):
                is_lean, bias = True, _TRUNCATED
            is_lean |= block.num_qubits > limits.STATEVECTOR_QUBITS
    # A device may take steps from three qubits on.
    stencils = Stencils(rewriting, bias, Aim(is_lean, np.inf if target.device is None else 2))
    found = []
    for place, values in enumerate(table):
        found.append(stencils.at(place, values))
        numbers = float(len(found[-1].nodes)) * table.size
        limits.check_table(numbers, "The nodes of the gradient", times=len(table))
    return found


def _wide_steps(rewriting: Rewriting, target: TargetDescription) -> Iterator[tuple[Block, Request]]:
    """The blocks that take steps, and are too wide for a density matrix."""
    for evolution, _ in rewriting.evolutions:
        request = Request(target=target, options=evolution.options)
        for block in (equation.block for equation in evolution.equations):
            if block.num_qubits > limits.NOISY_QUBITS and choose(block, request).estimate.bias:
                yield block, request


def _nodes(stencils: list[Stencil], table: np.ndarray, count: int) -> np.ndarray:
    """By (place, node, knob). A place with fewer nodes repeats one, which then runs only once."""
    found = np.empty((len(table), count, table.shape[1]))
    for own, stencil, values in zip(found, stencils, table):
        nodes = stencil.nodes or [values]
        own[:] = nodes[0]
        own[: len(nodes)] = nodes[:count] or 0
    return found


def _weights(stencils: list[Stencil], parameters: list[Parameter], count: int) -> sparse.csr_array:
    """By (place and parameter, place and node)."""
    number_of = {parameter: number for number, parameter in enumerate(parameters)}
    outputs, bindings, weights = [], [], []
    for place, stencil in enumerate(stencils):
        for (parameter, node), weight in stencil.weights.items():
            outputs.append(place * len(parameters) + number_of[parameter])
            bindings.append(place * count + node)
            weights.append(weight)
    shape = len(stencils) * len(parameters), len(stencils) * count
    return sparse.csr_array((weights, (outputs, bindings)), shape, dtype=float)


def _warn_of_rounding(stencils: list[Stencil], program: Program) -> None:
    for place, stencil in enumerate(stencils):
        for parameter, error in stencil.errors.items():
            size = abs(program.columns[parameter][place]) or 1.0
            if error > 10 * stencil.allowed.get(parameter, 0.0) and error * size > _COARSE:
                warnings.warn(
                    f"Rounding leaves the derivative in {parameter} an error of up to {error:.2g}. "
                    + WAYS_TO_DIGITS,
                    stacklevel=4,
                )
                return


def _check_shots(
    totals: np.ndarray,
    parameters: list[Parameter],
    precision: float | None,
    target: TargetDescription,
) -> None:
    """``totals[place, parameter]`` is the sum of absolute weights."""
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
