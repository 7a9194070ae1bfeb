"""Refusals as values, and the message that says why no route takes a block.

A message gives the block's size as the user counts it, the limit that it has met, and a way out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ParamSpec, TypeVar

import numpy as np

from .. import limits
from ..exceptions import KrausSeriesError
from ..model.analysis import measure
from ..model.blocks import Block
from ..model.forms import Entries
from ..model.sites import finest_factors
from ..model.structure.charge import find_charge, used_levels
from ..model.structure.commutation import fit
from ..synthesis.lowering import lowering_for
from ..synthesis.request import Request
from ..synthesis.routes.ising import too_many_neighbors
from ..synthesis.routes.memory import why_not_memory
from ..trotter.layers import why_not_local
from ..trotter.route import why_not_steps

_LADDER_LIMIT = (
    f"{2**limits.LADDER_QUBITS:,} levels ({limits.LADDER_QUBITS} qubits) "
    "for a ladder in closed form"
)
_DENSE_LIMIT = (
    f"{2**limits.DENSE_QUBITS} levels ({limits.DENSE_QUBITS} qubits) in closed form in any basis"
)
_DEPHASING_LIMIT = (
    f"{2**limits.DEPHASING_QUBITS:,} levels ({limits.DEPHASING_QUBITS} qubits) "
    "if every operator is diagonal"
)
_WAY_OUT = (
    "Keep fewer levels, or move the coupling into gates between evolutions of smaller systems, or "
    "solve it classically with QuTiP."
)


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Refusal:
    """The answer that something cannot be done, with the error to raise if nothing else can."""

    error: KrausSeriesError


def attempt(
    function: Callable[_Arguments, _Result], *args: _Arguments.args, **kwargs: _Arguments.kwargs
) -> _Result | Refusal:
    """Return the function's result, or a refusal if it raises one of the package's errors.

    Numerical work finds out only on the way whether it stays within its limits, and then raises.
    This is where such an error becomes a value, for a caller that has another way to try.
    """
    try:
        return function(*args, **kwargs)
    except KrausSeriesError as error:
        return Refusal(error)


def granted(outcome: _Result | Refusal) -> _Result:
    """Return a result that the run cannot do without, or raise its refusal for the user."""
    if isinstance(outcome, Refusal):
        raise outcome.error
    return outcome


def why_no_route(block: Block, request: Request) -> str:
    """Return the message for a block that no route takes: the cause, and the way out."""
    method = request.options.method
    if request.runs_backward:
        return 'A negative time needs method="pauli" or "auto".'
    if block.memory is not None:
        return why_not_memory(block, request)
    if method == "pauli":
        return (
            'method="pauli" needs every jump operator to be a Pauli string, and Hamiltonian terms '
            'that commute with them and each other. Use method="auto".'
        )
    if method in ("series", "fused") and (not block.is_plain or request.longest == math.inf):
        return (
            f'method="{method}" needs constant operators, positive rates and a finite time. Use '
            'method="auto".'
        )
    closest = fit(block) if method in ("series", "fused") else None
    if closest is not None:
        failing = [
            f"Relation ({name}) {relation}. "
            for name, relation in measure([block]).items()
            if not relation.holds and name != "condition 3"
        ]
        return (
            f'method="{method}" needs the relation [𝓗, 𝓛] = α𝓛 (condition 3), which misses by '
            f"{100 * closest.miss:.2g}% here, too much for the time asked. {''.join(failing)}"
            'Use method="auto".'
        )
    if method == "steps":
        return _why_not_steps(block, request) + 'Use method="auto".'
    return _too_large(block, request)


def _why_not_steps(block: Block, request: Request) -> str:
    return f"Steps do not fit: {block.scope.why_not_steps or why_not_steps(block, request)}. "


def _too_large(block: Block, request: Request) -> str:
    """Return the message for a block that is too large for every route that could take it."""
    operators = (block.hamiltonian, *block.jumps)
    as_matrices = any(isinstance(operator, Entries) for operator in operators)
    levels = _count_levels(block) if as_matrices else 2**block.num_qubits
    if as_matrices:
        size = f"{levels:,} levels (on {block.num_qubits} qubits)"
    elif block.num_qubits <= limits.MATRIX_QUBITS:
        size = f"{block.num_qubits} qubits ({levels:,} levels)"
    else:
        size = f"{block.num_qubits} qubits"
    opening = f"{size} are coupled in one block"
    if request.options.method in ("auto", "fused") and (
        neighbors := too_many_neighbors(block, request)
    ):
        return (
            f"{opening}, an Ising model in which a site has {neighbors} neighbors. The limit is "
            f'{limits.STAR_PARTNERS} neighbors in an exact run, or with dilation="stinespring". '
            "Give a precision and wrap a Sampler, or drop the weakest couplings."
        )
    if request.options.method != "auto":
        return (
            f'{opening}, too many for method="{request.options.method}". The limit is '
            f'{_limit_met(block, request, as_matrices)}. Use method="auto", or keep fewer levels.'
        )
    # Only on several sites are steps what the user could have had.
    is_local = len(finest_factors(block.sites)) > 1 and block.in_pauli_form is not None
    steps = _why_not_steps(block, request) if is_local or block.scope.why_not_steps else ""
    if is_local and not as_matrices and why_not_local(block):
        return f"{opening}, too many for an exact route. {steps}{_WAY_OUT}"
    return f"{opening}. The limit is {_limit_met(block, request, as_matrices)}. {steps}{_WAY_OUT}"


def _count_levels(block: Block) -> int:
    """Return the number of levels that an operator acts on, which leaves out the padding."""
    matrices = block.matrices
    idle = used_levels((matrices.hamiltonian, *matrices.jumps))[1]
    return matrices.dim - len(idle)


def _limit_met(block: Block, request: Request, as_matrices: bool) -> str:
    """Return, in words, the limit of the route that takes the largest blocks of this structure."""
    known = as_matrices or block.num_qubits <= limits.LADDER_QUBITS
    is_shift = known and block.matrices.is_shift
    if request.options.method in ("series", "fused"):
        return _LADDER_LIMIT if known and block.matrices.is_ladder else _DENSE_LIMIT
    may_have_closed_form = (
        request.options.method == "auto" and block.is_plain and request.longest != math.inf
    )
    if may_have_closed_form and is_shift and block.matrices.is_diagonal:
        return _DEPHASING_LIMIT
    if may_have_closed_form and is_shift and block.num_qubits > limits.LADDER_QUBITS:
        # The block is too large to tell whether it has a closed form.
        return f"{_LADDER_LIMIT}, and lower without one"
    if is_shift:
        return (
            f"{2**limits.SHIFT_QUBITS} levels ({limits.SHIFT_QUBITS} qubits) for a diagonal "
            "Hamiltonian with jumps that are shifts"
        )
    if may_have_closed_form and not block.jumps:
        return _DENSE_LIMIT
    if (
        request.options.order is None
        and not request.options.paper
        and (equal := _levels_of_equal_charge(block))
    ):
        most = lowering_for(request.target).max_equal_charges
        if equal > most:
            return f"{most} levels of equal conserved charge, and here there are {equal}"
        return (
            f"{limits.CHARGE_QUBITS} qubits and {limits.CHOI_ENTRIES:,} entries of the Choi matrix "
            "where a charge is conserved, which is about 300 levels of a cavity and an atom"
        )
    if lowering_for(request.target).max_levels < limits.GENERAL_LEVELS:
        return (
            f"{limits.GATE_LEVELS} levels with no structure, where the block is written in gates "
            f"(the default Estimator runs {limits.GENERAL_LEVELS})"
        )
    if block.num_levels <= limits.GENERAL_LEVELS:
        return f"{limits.DENSE_QUBITS} qubits with no structure"
    return f"{limits.GENERAL_LEVELS} levels with no structure"


def _levels_of_equal_charge(block: Block) -> int:
    """Return the most levels that share a value of a conserved charge, or 0 if none is known."""
    if block.num_qubits > limits.LADDER_QUBITS or block.matrices.is_signed:
        return 0
    matrices = block.matrices
    levels, idle = used_levels((matrices.hamiltonian, *matrices.jumps))
    active = matrices.on(np.setdiff1d(levels, idle))
    charge = find_charge(active.hamiltonian, active.jumps)
    counts = np.unique(charge.values, return_counts=True)[1]
    if charge.modulus or len(counts) < 2:
        return 0
    return int(counts.max())
