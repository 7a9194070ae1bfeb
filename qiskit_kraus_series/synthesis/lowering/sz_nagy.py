"""The Sz.-Nagy dilation: one circuit for each Kraus operator, with post-selected ancillas.

Such an ancilla is called a filter, and only the shots in which it reads 0 count.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ... import limits
from ...channels.closed_form import Chains
from ...channels.operators import Family, Ladders
from ...circuit.decompositions import binary, gray
from ...circuit.decompositions.shannon import Shannon
from ...circuit.sketch import Op, Sketch, Template
from ...exceptions import KrausSeriesError
from ...model.sites import qubits_for
from ..factors import Dilated, TermSize, on_wires, two_qubit_gates
from ..fitting.dense_terms import fitted_term, heaviest_terms, line_of_terms
from ..noise_estimate import dense_exposure
from ..request import Request
from .ladder import dilate_ladder


def ladder_gates(num_qubits: int) -> float:
    """Return the expected two-qubit gates of a diagonal times a shift.

    The amplitudes take about one for each level, and the shift seven for each qubit past the third.
    """
    return 2**num_qubits + 7 * max(num_qubits - 3, 0)


def dense_gates(num_qubits: int) -> float:
    """Return the expected two-qubit gates of a dense operator: two unitaries and a diagonal."""
    return 0.9 * 4**num_qubits - 2


def size_of(families: list[Family], request: Request) -> TermSize:
    """Return the expected size of the largest term, without synthesizing it."""
    dim = families[0].values.shape[-1]
    are_ladders = all(isinstance(family, Ladders) for family in families)
    gates = (ladder_gates if are_ladders else dense_gates)(qubits_for(dim))
    if all(_is_unitary(family) for family in families):
        return TermSize(gates, 0, 0)
    request.require(1)
    return TermSize(gates, 1, 1)


def _is_unitary(family: Family) -> bool:
    """Return whether each operator is a multiple of a unitary, and so needs no filter."""
    values = family.values.reshape(*family.weights.shape, -1)
    mean_squares = np.linalg.norm(values, axis=-1) ** 2 / family.values.shape[-1]
    return bool((mean_squares >= (1 - 1e-9) * family.weights).all())


def dilate(family: Family, times: np.ndarray, request: Request) -> list[Dilated]:
    """Return a term for each of the family's operators, over its norm, on one template."""
    active = family.weights > 0
    rows = family.values[active]
    rows = rows / np.sqrt(family.weights[active]).reshape(-1, *[1] * (rows.ndim - 1))
    if isinstance(family, Ladders):
        clock = family.ticks(times)[np.nonzero(active)[1]]
        found = dilate_ladder(family.targets, rows, np.atleast_2d(family.energies), clock, request)
        if found is None:
            return dilate(as_dense(family, times), times, request)
        template, sketch = found
    else:
        limits.check_table(4.0 * family.values.size, "The angles", times=len(times))
        sketch = _by_singular_values(rows, request)
        template = sketch.template()
    angles, errors = np.zeros((*active.shape, template.num_angles)), np.zeros(active.shape)
    angles[active], errors[active] = sketch.angles(), sketch.error
    passing = np.ones(active.shape)
    passing[active] = (np.abs(rows) ** 2).reshape(len(rows), -1).sum(axis=1) / rows.shape[-1]
    tables = zip(angles, family.sign * family.weights, family.weights * errors, passing)
    terms = [Dilated(template, *row) for row in tables]
    return terms if isinstance(family, Ladders) else _with_fits(terms, family, request)


def _with_fits(terms: list[Dilated], family: Family, request: Request) -> list[Dilated]:
    """Return the terms, of which the heaviest get fitted circuits if those take fewer gates."""
    template = terms[0].template
    line = line_of_terms(template.num_qubits, bool(template.filters), request)
    gates = two_qubit_gates(template.ops)
    width = template.num_qubits + template.num_ancillas
    if line is None or line.enough_gates >= dense_exposure(gates, width, 0, request).gates:
        return terms
    for index in heaviest_terms(family.weights):
        weights = family.weights[index]
        active = weights > 0
        operators = family.values[index, active] / np.sqrt(weights[active, None, None])
        sketch = fitted_term(line, operators, weights.max(), request)
        angles, error = np.zeros((len(active), sketch.angles().shape[1])), np.zeros(len(active))
        angles[active], error[active] = sketch.angles(), weights[active] * sketch.error
        terms[index] = replace(terms[index], template=sketch.template(), angles=angles, error=error)
    return terms


def as_dense(family: Family, times: np.ndarray) -> Family:
    """Return the family as dense matrices, or raise if it has too many qubits for that."""
    if family.values.shape[-1] > 2**limits.DENSE_QUBITS:
        raise KrausSeriesError(
            "These Kraus operators are not diagonals times shifts, and the limit for dense ones "
            f"is {limits.DENSE_QUBITS} qubits. Keep fewer levels, or number them so that each "
            "jump has a single nonzero diagonal."
        )
    return family.dense(times)


def _by_singular_values(matrices: np.ndarray, request: Request) -> Sketch:
    """Dilate contractions U·S·V† as the unitary V†, the filtered diagonal S, and U."""
    size = qubits_for(matrices.shape[-1])
    sketch = request.sketch(size, len(matrices))
    shannon = Shannon(sketch)
    left, values, right = np.linalg.svd(matrices)
    if values.min() > 1 - 1e-12:
        shannon.unitary(left @ right, last=True)
        return sketch
    request.require(1)
    shannon.unitary(right, last=False)
    if request.options.paper:
        binary.contract(sketch, range(size), size, np.arcsin(np.minimum(values, 1)))
    else:
        gray.contract(sketch, range(size), size, values)
    shannon.unitary(left, last=True)
    return sketch


def dilate_chains(chains: Chains, times: np.ndarray, request: Request) -> list[Dilated]:
    """Return the unfused series: one dilation for each jump, and one for the rest of the time."""
    single = request.with_options(max_ancillas=1).with_reading(in_z=False)
    jumps = [dilate(jump, np.zeros(1), single)[0] for jump in chains.jumps]
    (no_jump,) = dilate(chains.no_jump, times, single)
    sequences = [[*(jumps[number] for number in term.jumps), no_jump] for term in chains.sequences]
    # A gate takes as much RAM as some 32 numbers, and has an angle for each time.
    gates = sum(len(stage.template.ops) for stages in sequences for stage in stages)
    limits.check_table(
        gates * (32.0 + len(times)), "The terms' circuits", 'Use method="auto".', times=len(times)
    )
    terms = []
    for stages, weights in zip(sequences, chains.weights):
        template = _in_sequence([stage.template for stage in stages])
        request.require(template.num_ancillas)
        tables = [np.broadcast_to(s.angles, (len(times), s.angles.shape[1])) for s in stages]
        terms.append(Dilated(template, np.hstack(tables), weights, np.zeros(len(times))))
    return terms


def _in_sequence(templates: list[Template]) -> Template:
    """Return the templates one after the other, each on fresh ancillas."""
    size, used = templates[0].num_qubits, 0
    ops: list[Op] = []
    filters: list[int] = []
    for template in templates:
        wires = [*range(size), *range(size + used, size + used + template.num_ancillas)]
        ops += on_wires(template.ops, wires)
        filters += [wires[q] for q in template.filters]
        used += template.num_ancillas
    return Template(tuple(ops), size, used, tuple(filters))
