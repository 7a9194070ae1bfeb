"""Any other local Lindbladian: layers of small parts, each by its exact channel, in steps.

This is the one route whose depth grows with time, and whose error is estimated and not bounded.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import count

import numpy as np

from ... import limits
from ...circuit.sketch import Op, Template
from ...exceptions import KrausSeriesError
from ...series.numeric import factor_choi
from ...series.stepping.estimate import StepError, candidates, choose_counts
from ...series.stepping.order import intervals, propagators, schedule, weights_of
from ...systems.blocks import Block
from ...systems.structure.local import content_of, layers_of, why_not_local
from ..factors import Dilated, Expansion, Terms
from ..lowering.whole import whole_channel
from ..request import Goal, Route
from .general import GENERAL
from .pauli import PAULI
from .shift import SHIFT

_EXACT_TARGET = 3e-5
"""The step error that an exact run aims for."""
_SMALL_QUBITS = 20
"""Up to here a simulator is spared: all parts share their ancillas."""


Piece = tuple[tuple[int, ...], Dilated]


def _why_not(block: Block, goal: Goal) -> str:
    if goal.order is not None or goal.paper or goal.longest == np.inf:
        return 'they take no order, construction="paper" or infinite time'
    if block.drive.signed if block.drive else not block.is_plain:
        return "they take no negative rates"
    return why_not_local(block)


def _expand(block: Block, goal: Goal) -> Expansion:
    if (
        goal.dense
        and block.jumps
        and block.num_qubits > limits.NOISY_QUBITS
        and max(goal.steps or [3]) > 2
    ):
        raise KrausSeriesError(
            f"The default simulator cannot hold a light cone of {block.num_qubits} qubits that are "
            f"coupled by steps: the limit for its density matrix is {limits.NOISY_QUBITS}. Use "
            "fewer sites, or give a precision and wrap a Sampler: a device's, or Aer's with a "
            "matrix product state."
        )
    layers = layers_of(block)
    counts, step_error, doubts = _counts(layers, goal)
    orders = [schedule(len(layers), steps) for steps in counts]
    spans: dict[int, dict[tuple[float, float], int]] = defaultdict(dict)
    for steps, order in zip(counts, orders):
        for layer, begin, end in order:
            spans[layer].setdefault((begin / 2 / steps, end / 2 / steps), len(spans[layer]))
    size = sum(len(layers[layer]) for order in orders for layer, _, _ in order) * len(goal.at)
    limits.check_table(
        size * (8 if goal.dense else 64),
        "The angles of the steps",
        "Use fewer steps.",
        times=len(goal.at),
    )
    own = replace(
        goal,
        tolerance=goal.tolerance * len(goal.at) / max(size, 1),
        stinespring=True,
        measured=False,
        reusable=False,
        max_ancillas=None,
    )
    pieces, numbers, errors, integration, alike = {}, {}, {}, {}, {}
    for layer, parts in enumerate(layers):
        for part in parts:
            points, numbers[part] = intervals(part, goal.at, list(spans[layer]))
            if (key := (layer, content_of(part))) not in alike:
                moved = replace(part, qubits=tuple(range(part.num_qubits)))
                alike[key] = _pieces(moved, replace(own, points=points, memory={}))
            terms_of_part, errors[part], estimates = alike[key]
            pieces[part] = [
                (tuple(part.qubits[q] for q in qubits), term) for qubits, term in terms_of_part
            ]
            integration[part] = estimates.get("integration_error", 0.0)
    terms, integration_error = [], 0.0
    for steps, order, weight, doubt in zip(counts, orders, weights_of(counts), doubts):
        visits = [
            (part, numbers[part][spans[layer][begin / 2 / steps, end / 2 / steps]])
            for layer, begin, end in order
            for part in layers[layer]
        ]
        template, angles = _in_a_row(
            [(*piece, rows) for part, rows in visits for piece in pieces[part]],
            block.num_qubits,
            goal,
        )
        error = abs(weight) * sum(
            (errors[part][rows] for part, rows in visits), np.zeros(len(goal.at))
        )
        terms.append(Dilated(template, angles, np.full(len(goal.at), weight), error, doubt=doubt))
        integration_error += abs(weight) * sum(integration[part] for part, _ in visits)
    estimates = {"step_error": step_error}
    if block.drive and block.drive.functions:
        estimates["integration_error"] = integration_error
    goal.require(terms[0].template.num_ancillas)
    error = np.sum([term.error for term in terms], axis=0)
    return Expansion(
        [Terms(block.qubits, terms, None)], error, estimates=estimates, steps=tuple(counts)
    )


def _counts(layers: list[list[Block]], goal: Goal) -> tuple[tuple[int, ...], float, np.ndarray]:
    """The counts of steps, their error, and the ``doubt`` of each one's term."""
    if not layers:
        counts = goal.steps or (1,)
        return counts, 0.0, np.zeros(len(counts))
    exact, target = not goal.precision, goal.precision / 2 or _EXACT_TARGET
    options = list(candidates(exact, signed=goal.signed and not goal.stinespring))
    if goal.steps:
        options = [goal.steps]
    fitting = [counts for counts in options if _visits(layers, counts) <= limits.STEP_PARTS]
    if not fitting:
        raise _too_much_work(f"The steps apply {_visits(layers, options[0]):,} small channels")
    error = StepError(layers, goal.at, goal.weight, exact)
    counts, step_error = choose_counts(error, fitting, target)
    if len(fitting) < len(options) and step_error > (goal.precision or 30 * target):
        raise _too_much_work(f"{counts[-1]} steps leave an error of about {step_error:.2g}")
    if not goal.steps and step_error > max(30 * target, 0.1):
        raise KrausSeriesError(
            f"{limits.STEPS} steps, the limit, leave an error of about {step_error:.2g}. Use a "
            "shorter time, or move fast frequencies into a rotating frame."
        )
    if not exact or len(counts) == 1:
        return counts, step_error, np.zeros(len(counts))
    # The user's values change when the coarsest count is dropped. The patches say how much of
    # such a change is still left as an error, unless they see none.
    change = error.change(counts)
    share = np.clip(2 * step_error / change, 0.03, 1) if change > 1e-9 else 1.0
    without_coarsest = np.append(0, weights_of(counts[1:]))
    return counts, step_error, share * (1 - without_coarsest / weights_of(counts))


def _visits(layers: list[list[Block]], counts: tuple[int, ...]) -> int:
    """How often a part is applied, in the circuits of all these counts."""
    sizes = [len(layer) for layer in layers]
    return sum(sizes[layer] for steps in counts for layer, _, _ in schedule(len(layers), steps))


def _too_much_work(cause: str) -> KrausSeriesError:
    return KrausSeriesError(
        f"{cause}. The limit for a system of this size is the steps that apply "
        f"{limits.STEP_PARTS:,} small channels in all. Use a shorter time, fewer sites or a "
        "coarser precision."
    )


def _pieces(part: Block, goal: Goal) -> tuple[list[Piece], np.ndarray, dict[str, float]]:
    """A part's circuits of weight 1 with their qubits, their error by point, and any estimates."""
    if goal.dense:
        dim, solver = 2**part.num_qubits, propagators(part)
        choi = solver(goal.at)[0].reshape(-1, dim, dim, dim, dim).swapaxes(2, 3)
        vectors = factor_choi(choi.reshape(-1, dim**2, dim**2))[: dim**2 if part.jumps else 1]
        error = np.abs(dim - np.linalg.norm(vectors, axis=(0, 2)) ** 2)
        channel = whole_channel(vectors.reshape(*vectors.shape[:2], dim, dim))
        return [(part.qubits, channel)], error, solver.estimates
    # One rotation beats the three gates of a general pair, and two do not.
    simple = part.paulis is not None and (len(part.paulis.hamiltonian) < 2 or part.num_qubits != 2)
    route = PAULI if simple else SHIFT if part.matrices.is_shift else GENERAL
    expansion = route.expand(part, goal)
    pieces = [(f.qubits, f.options[0]) for f in expansion.factors if isinstance(f, Terms)]
    return pieces, expansion.error, expansion.estimates


def _in_a_row(
    pieces: list[tuple[tuple[int, ...], Dilated, np.ndarray]], size: int, goal: Goal
) -> tuple[Template, np.ndarray]:
    """The pieces one after the other, at their rows of angles. Nearby qubits share ancillas."""
    most = max((term.template.num_ancillas for _, term, _ in pieces), default=0)
    lane = size if goal.dense or (size <= _SMALL_QUBITS and not goal.device) else 2 * max(most, 1)
    if goal.max_ancillas is not None and most:
        lane = max(lane, -(-size // max(goal.max_ancillas // most, 1)))
    ops, columns, fresh = [], [np.zeros((len(goal.at), 0))], count(size)
    ancilla_of: dict[tuple[int, int], int] = {}
    for qubits, term, rows in pieces:
        keys = [(qubits[0] // lane, k) for k in range(term.template.num_ancillas)]
        ops += [Op("reset", (ancilla_of[key],)) for key in keys if key in ancilla_of]
        ancilla_of |= {key: next(fresh) for key in keys if key not in ancilla_of}
        wires = [*qubits, *(ancilla_of[key] for key in keys)]
        ops += [op._replace(qubits=tuple(wires[q] for q in op.qubits)) for op in term.template.ops]
        columns.append(term.angles[rows])
    homes = tuple(min(number * lane + (lane - 1) // 2, size - 1) for number, _ in ancilla_of)
    return Template(tuple(ops), size, len(ancilla_of), homes=homes), np.hstack(columns)


STEPS = Route(
    "steps",
    "no exact route was taken, so depth grows with time: see step_error",
    "",
    lambda block, goal: not _why_not(block, goal),
    _expand,
    lambda block: 4000 * block.num_qubits,
    lambda block, goal: f"Steps do not fit: {_why_not(block, goal)}. ",
)
