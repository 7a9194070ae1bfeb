"""The fitted circuit of one part, and the channel that it applies.

A part without jumps is fitted to its exact unitary. A part with a jump gets one ancilla, and is
fitted to the nearest channel of two Kraus operators. That channel errs at second order in the step,
and so adds a Trotter error of first order. ``RankTwoGenerator`` lets the error estimate see it. The
residual of the fit itself is tiny, and is bounded like any other truncation.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..channels.kraus import choi_tensor, signed_kraus_operators
from ..channels.rank_two import nearest_isometry
from ..model.blocks import Block
from ..model.sites import level_states
from ..model.varying.points import Points
from ..pauli.transfer import from_superoperator, to_superoperator
from ..synthesis.factors import Dilated, Expansion, Terms
from ..synthesis.fitting.search import Fit, Line, fit_all, shortest_fit, tolerances
from ..synthesis.lowering.gates import propagators
from ..synthesis.request import Request
from .generators import Generator
from .parts import PartMethod, trial_instance

_TRIAL_SHARE = 0.25
"""The share of a trial's duration at which the shape is searched for. That is about one Trotter
step. Over the whole duration, a bond of emitters takes ten gates where a step takes nine."""


class RankTwoGenerator(Generator):
    """The generator of a part whose circuit applies the nearest channel of two Kraus operators."""

    def channels(
        self, rows: np.ndarray, spans: np.ndarray, scale: float, tolerance: float
    ) -> np.ndarray:
        """Return the Pauli transfer matrices of the fitted circuits, by (point, span)."""
        if self.is_driven:
            distinct, places = spans, np.arange(len(spans))
        else:
            lengths = np.round(np.diff(spans)[:, 0], 14)
            _, first, places = np.unique(lengths, return_index=True, return_inverse=True)
            distinct = spans[first]
        exact = super().channels(rows, distinct, scale, tolerance)
        isometries = nearest_isometry(to_superoperator(exact.reshape(-1, self.dim, self.dim)))
        kraus = isometries.reshape(len(isometries), 2, -1, isometries.shape[-1])
        applied = np.einsum("nkab,nkcd->nacbd", kraus, kraus.conj()).reshape(exact.shape)
        return from_superoperator(applied).real[:, places]


def fitted_method(part: Block, order: tuple[int, ...], most_gates: int) -> PartMethod | None:
    """Return a method that fits the part in at most this many gates, if one is found.

    ``order`` lists the part's own qubits along the line, and its ancilla if it has a jump.
    """
    inputs = tuple(sorted(level_states(part.sites).tolist()))
    line = Line(order, inputs, tuple(range(2 ** len(order))), is_traced=bool(part.jumps))
    constant, point = trial_instance(part)
    step = Points.after(_TRIAL_SHARE * point.times[0])
    target = _targets(propagators(constant)(step)[0], line)[0]
    start = shortest_fit(line, target, most_gates)
    return start and PartMethod(lambda part, request: True, partial(_expand, start))


def _expand(start: Fit, part: Block, request: Request) -> Expansion:
    solver = propagators(part)
    targets = _targets(solver(request.at)[0], start.line)
    sketch = fit_all(start, targets, *tolerances(request)).sketch(part.num_qubits)
    term = Dilated(sketch.template(), sketch.angles(), np.ones(len(targets)), sketch.error)
    return Expansion([Terms(part.qubits, [term], None)], sketch.error, estimates=solver.estimates)


def _targets(superoperators: np.ndarray, line: Line) -> np.ndarray:
    """Return the matrix that the circuit is fitted to at each point, by (point, output, input)."""
    if line.is_traced:
        return nearest_isometry(superoperators)
    unitaries = signed_kraus_operators(choi_tensor(superoperators))[1][:, -1]
    # An integrated drive is unitary only to its integration error, which no fit could follow.
    left, _, right = np.linalg.svd(unitaries)
    return (left @ right)[..., line.inputs]
