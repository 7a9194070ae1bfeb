"""Solving dv/dt = A v: by exp(tA) for a constant A, and by Runge-Kutta steps for any other.

SciPy's ``expm_multiply`` takes only even grids of times, and its work grows with ‖A‖t however long
that is. Its ``expm`` shares no work between times. :class:`Exponential` does both jobs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853
from scipy.linalg import expm
from scipy.special import jv

from .. import limits
from ..exceptions import KrausSeriesError
from ..model.numbers import EPS
from .liouvillian import Matrix

_LONG_STEP = 12.0
"""The most that one step of the Chebyshev series spans: its length times the mean half-axis of an
ellipse around the spectrum. That takes about 55 terms, which are all held. Twice the span would
save a fifth of the products, and hold half as many terms again."""
_GROWTH = 4.0
"""The logarithm of the most that a step's terms may exceed their sum by, which costs two digits."""
_SHORT_STEP, _SHORT_TERMS = 0.25, 12
"""‖A‖t of the propagator from which squaring starts, and the terms that reach rounding there."""
_FINEST_DIVISION = 64
"""The most that a step is divided by to fit another gap between times. Any gap nearly fits some
far finer step, which would take more squarings than a new exponential."""
_HELD_NUMBERS = 2**24
"""The most numbers in the squared propagators that are kept from one call to the next."""
_TERM_NUMBERS = 2**15
"""The numbers in one term of the Chebyshev series. More vectors than that are taken in batches, so
that the terms of the recurrence fit in a processor's cache."""
LARGEST_DENSE = 2500
"""The most rows of a sparse generator that is ever written out in full: 100 MB, if complex."""
_CALL, SPARSE_ENTRY = 1e5, 16.0
"""Roughly the operations that a dense product does while NumPy begins one call, and while a sparse
product handles one entry. They only choose the method, so an error in them costs only time."""


class Exponential:
    """exp(tA) applied to vectors at many times, by whichever of three methods takes least work.

    A Chebyshev series suits a large sparse A and short times. Squaring suits long times, since its
    work grows only as log t. Stepping from each time to the next suits a grid of times.

    Args:
        generator: The matrix A, dense or sparse.
        tolerance: How far a result may move when its time is rounded onto a grid.
    """

    def __init__(self, generator: Matrix, tolerance: float = 0.0) -> None:
        self.size = generator.shape[0]
        self.norm = float(abs(generator).sum(axis=0).max())
        self._generator, self._tolerance = generator, tolerance
        # The operations in the product with one vector, in the cheaper form of the matrix.
        dense_work, sparse_work = 2.0 * self.size**2, SPARSE_ENTRY * (generator != 0).sum()
        self._is_sparse = sparse_work + _CALL / 16 < dense_work
        self._product_work = sparse_work if self._is_sparse else dense_work
        # The propagators over one step of the latest grid, two steps, four, and so on.
        self._step, self._powers = 0.0, list[np.ndarray]()
        # The latest gap between times, and the work of the calls in a row that had only that gap.
        self._gap, self._work_on_gap = 0.0, 0.0

    def __call__(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The images of ``vectors[entry, column]`` by (time, entry, column), at rising t ≥ 0."""
        vectors = vectors.astype(np.result_type(vectors, self._generator.dtype, float))
        if not self.norm * times[-1]:
            return np.repeat(vectors[None], len(times), axis=0)
        if len(times) * (_CALL + 16 * self.size**3) < 16 * _CALL:
            # For a tiny matrix, an exponential for each time takes less than choosing a method.
            return expm(times[:, None, None] * self._dense) @ vectors
        work, method = self._cheapest(times, vectors.shape[1])
        self._work_on_gap = self._earlier_work_on_grid(times) + work
        self._gap = np.diff(times, prepend=0)[-1]
        return method(vectors, times)

    def work(self, times: np.ndarray, columns: int) -> float:
        """About the real operations that a call takes for this many vectors."""
        return (4 if np.iscomplexobj(self._generator) else 1) * self._cheapest(times, columns)[0]

    def _earlier_work_on_grid(self, times: np.ndarray) -> float:
        """The work of the latest calls, if these times continue their even grid, or else 0."""
        is_even = np.allclose(np.diff(times, prepend=0), self._gap, rtol=1e-9, atol=0)
        return self._work_on_gap if is_even else 0.0

    def _cheapest(self, times: np.ndarray, columns: int) -> tuple[float, Callable[..., np.ndarray]]:
        """The work of the cheapest method, and that method."""
        angle, product = self.norm * times[-1], self._product_work * columns
        # The series takes about three products a radian, and some fifty terms at each time.
        work = (16 + 3 * angle) * (product + 2 * _CALL) + 16 * _CALL
        work += len(times) * (100.0 * self.size * columns + 4 * _CALL)
        methods = [(work, self._by_chebyshev_series)]
        if self.size <= LARGEST_DENSE or not sparse.issparse(self._generator):
            square, image = 2.0 * self.size**3, 2.0 * self.size**2 * columns
            work = squaring_work(self.size, self._product_work, angle, len(times), columns)
            methods.append((work, self._by_squaring))
            # Planning the steps takes a loop over the times, which is skipped if they cannot win.
            if len(times) * (image + _CALL) < min(work, methods[0][0]):
                squares, images = self._count_products(times)
                # A long grid comes in many calls, none of which pays for a step's propagator
                # alone. Building it once they have cost as much at most doubles the least work.
                building = max(squares * (square + _CALL) - self._earlier_work_on_grid(times), 0)
                methods.append((building + images * (image + _CALL), self._by_steps))
        return min(methods, key=lambda method: method[0])

    @cached_property
    def _matrix(self) -> Matrix:
        """The generator in the form in which it multiplies vectors faster."""
        return sparse.csr_array(self._generator) if self._is_sparse else self._dense

    @cached_property
    def _dense(self) -> np.ndarray:
        return self._generator.toarray() if sparse.issparse(self._generator) else self._generator

    @cached_property
    def _ellipse(self) -> tuple[float, float, float]:
        """The real center, half-width and half-height of an ellipse around A's numerical range.

        Gershgorin's discs of A's Hermitian and anti-Hermitian parts give a rectangle that holds the
        range. Of the ellipses through its corners, this one has the least sum of axes.
        """
        adjoint = self._matrix.conj().T
        hermitian = (self._matrix + adjoint) / 2
        centers = hermitian.diagonal().real
        radii = np.maximum(abs(hermitian).sum(axis=0) - np.abs(centers), 0)
        left, right = (centers - radii).min(), (centers + radii).max()
        sides = np.array([right - left, abs(self._matrix - adjoint).sum(axis=0).max()]) / 2
        width, height = sides ** (2 / 3) * np.sqrt((sides ** (2 / 3)).sum())
        # The series needs two distinct foci, one above the other.
        return (left + right) / 2, width, max(height, 1.1 * width, 1e-3 * self.norm)

    def _by_chebyshev_series(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Take equal steps, and sum each step's series at all the times inside it.

        With the ellipse's foci at c ± iω, exp(tA)v = exp(ct) Σ (2 - δ_k0) J_k(ωt) v_k, where
        v_(k+1) = 2(A - c)v_k/ω + v_(k-1). For weak damping that takes a third of Taylor's products.
        """
        center, width, height = self._ellipse
        radius, focus = (width + height) / 2, height * math.sqrt(1 - (width / height) ** 2)
        count = math.ceil(times[-1] * max(radius / _LONG_STEP, (center + width) / _GROWTH))
        step = times[-1] / count
        # On the ellipse, term k is at most about exp(center·step)·(radius·step)^k/k!.
        num_terms, bound = 2, math.exp(max(center, -width) * step) * radius * step
        while bound > EPS / 16:
            bound *= radius * step / num_terms
            num_terms += 1
        orders = np.arange(num_terms)

        def weights(elapsed: np.ndarray) -> np.ndarray:
            """The terms' coefficients, by (time, term)."""
            elapsed = elapsed[:, None]
            return np.exp(center * elapsed) * jv(orders, focus * elapsed) * np.where(orders, 2, 1)

        identity = sparse.eye_array(self.size) if self._is_sparse else np.eye(self.size)
        matrix = (self._matrix - center * identity) * (2 / focus)
        starts = step * np.arange(count)
        bounds = [*np.searchsorted(times, starts), len(times)]
        at_times, at_end = (
            weights(times - starts.repeat(np.diff(bounds))),
            weights(np.array([step])),
        )
        found = np.empty((len(times), *vectors.shape), dtype=vectors.dtype)
        batch = max(_TERM_NUMBERS // self.size, 16)
        for first in range(0, vectors.shape[1], batch):
            state = vectors[:, first : first + batch]
            terms = np.empty((num_terms, *state.shape), dtype=state.dtype)
            for low, high in pairwise(bounds):
                terms[0], terms[1] = state, matrix @ state / 2
                for k in range(2, num_terms):
                    np.add(matrix @ terms[k - 1], terms[k - 2], out=terms[k])
                sums = np.tensordot(np.vstack([at_times[low:high], at_end]), terms, 1)
                found[low:high, :, first : first + batch], state = sums[:-1], sums[-1]
        return found

    def _by_squaring(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Square a short step's propagator, and apply it by the binary digits of each time."""
        step = _SHORT_STEP / self.norm
        counts, rests = np.divmod(times, step)
        # By (entry, time, column).
        found = np.repeat(vectors[:, None], len(times), axis=1)
        found += self._short_change(found, rests[:, None])
        for digit in range(int(counts[-1]).bit_length()):
            # A propagator that is held less the identity keeps the digits of its slow rates.
            if digit == 0:
                change = self._short_change(np.eye(self.size), step)
            else:
                change = 2 * change + change @ change
            counts, is_set = np.divmod(counts, 2)
            (chosen,) = np.nonzero(is_set)
            found[:, chosen] += _product(change, found[:, chosen])
        return found.swapaxes(0, 1)

    def _short_change(self, vectors: np.ndarray, time: float | np.ndarray) -> np.ndarray:
        """(exp(tA) - 1)·vectors by Horner's rule, for ‖A‖t up to ``_SHORT_STEP``."""
        change = np.zeros(vectors.shape, np.result_type(vectors, self._generator.dtype))
        for term in range(_SHORT_TERMS, 0, -1):
            change += vectors
            change = _product(self._matrix, change)
            change *= time / term
        return change

    def _by_steps(self, vectors: np.ndarray, times: np.ndarray) -> np.ndarray:
        """Go from each time to the next, which on an even grid takes one product."""
        found = np.empty((len(times), *vectors.shape), dtype=vectors.dtype)
        for index, (step, count) in enumerate(self._plan_steps(times)):
            if step != self._step:
                self._step, self._powers = step, [expm(step * self._dense)]
            for digit in range(count.bit_length()):
                if digit == len(self._powers):
                    self._powers.append(self._powers[-1] @ self._powers[-1])
                if count >> digit & 1:
                    vectors = self._powers[digit] @ vectors
            found[index] = vectors
        return found

    def _plan_steps(self, times: np.ndarray) -> Iterator[tuple[float, int]]:
        """For each time, a step and the count of such steps from the time before."""
        step, reached = self._step, 0.0
        most = 2 ** min(max(_HELD_NUMBERS // self.size**2, 1), 24)
        for time in times.tolist():
            # The gaps of an even grid differ by rounding, which is carried along.
            gap, slack = time - reached, max(self._tolerance / (self.norm or 1), 4 * EPS * time)
            if gap <= slack:
                count = 0
            elif abs(gap - step) <= slack:
                count = 1
            else:
                ratio = Fraction(gap / step if step else 0).limit_denominator(_FINEST_DIVISION)
                if ratio.numerator < most and abs(gap - ratio * step) <= slack:
                    step, count = step / ratio.denominator, ratio.numerator
                else:
                    step, count = gap, 1
            reached += count * step
            yield step, count

    def _count_products(self, times: np.ndarray) -> tuple[float, int]:
        """The products that stepping takes: of two matrices, and of a matrix with the vectors."""
        squares, images, held_step, held = 0.0, 0, self._step, len(self._powers)
        for step, count in self._plan_steps(times):
            if step != held_step:
                # SciPy's Padé approximant takes about eight products before it squares.
                squares += 8 + math.log2(1 + self.norm * step / 4)
                held_step, held = step, 1
            squares += max(count.bit_length() - held, 0)
            held, images = max(held, count.bit_length()), images + count.bit_count()
        return squares, images


def squaring_work(
    size: int, product_work: float, angle: float, num_times: int, columns: int
) -> float:
    """About the operations in which :class:`Exponential` evolves vectors by squaring a real A.

    A has ``size`` rows, its product with one vector takes ``product_work``, and ``angle`` is ‖A‖t
    at the last time. So the work can be known before A is built.
    """
    digits, images = math.log2(2 + angle / _SHORT_STEP), num_times * columns
    squares = digits * (size**2 * (2.0 * size + images) + 8 * _CALL)
    return squares + 2 * _SHORT_TERMS * product_work * (size + images)


def _product(matrix: Matrix, stack: np.ndarray) -> np.ndarray:
    """The matrix applied to the first axis of an array."""
    return (matrix @ stack.reshape(len(stack), -1)).reshape(stack.shape)


def integration_steps(
    slope: Callable[..., np.ndarray],
    state: np.ndarray,
    start: float,
    duration: float,
    tolerance: float,
    *,
    method: Any = DOP853,
    most_steps: int | None = None,
    with_elapsed: bool = False,
    **options: float | None,
) -> Iterator[Any]:
    """Integrate d(state)/dt = slope(t, state), and yield SciPy's solver after each step.

    The solver's ``y`` is the flattened state. Its ``t`` counts from ``start``, so that
    late steps can be as short as early ones.

    Args:
        slope: Takes and gives arrays of the state's shape. It is called only strictly inside the
            interval, since a drive may jump at either end.
        state: The state at the time ``start``.
        start: The first time.
        duration: The length of the interval.
        tolerance: The absolute and relative error of one step, as a mean over the entries.
        method: One of SciPy's solver classes.
        most_steps: By default ``limits.INTEGRATOR_STEPS``.
        with_elapsed: Whether ``slope`` takes the time since ``start`` as a third argument. Unlike
            a difference of times, that keeps its digits however late the start.
        options: The solver's ``first_step`` or ``max_step``.

    Raises:
        KrausSeriesError: If the solver fails, or takes more than ``most_steps``.
    """
    low, high = float(start), float(start + duration)
    inset = min(margin(low, high), (high - low) / 2)

    def flat_slope(elapsed: float, flat: np.ndarray) -> np.ndarray:
        time = min(max(low + float(elapsed), low + inset), high - inset)
        now = flat.reshape(state.shape)
        return (slope(time, now, elapsed) if with_elapsed else slope(time, now)).ravel()

    solver = method(
        flat_slope, 0.0, state.ravel(), duration, rtol=tolerance, atol=tolerance, **options
    )
    for _ in range(limits.INTEGRATOR_STEPS if most_steps is None else most_steps):
        solver.step()
        if solver.status == "failed":
            break
        yield solver
        if solver.status == "finished":
            return
    raise too_fast(f"Near t = {low + solver.t:g} the system changes too fast")


def integrate(
    slope: Callable[[float, np.ndarray], np.ndarray], state: np.ndarray, tolerance: float
) -> np.ndarray:
    """The solution of d(state)/ds = slope(s, state) at s = 1, from the ``state`` at s = 0."""
    *_, solver = integration_steps(slope, state, 0.0, 1.0, tolerance)
    return solver.y.reshape(state.shape)


def margin(low: float, high: float) -> float:
    """The rounding of a time in this interval. Functions are sampled this far inside its ends."""
    return 4 * EPS * max(abs(low), abs(high))


def too_fast(what: str) -> KrausSeriesError:
    """The error for a run that takes too many steps. ``what`` begins its first sentence."""
    return KrausSeriesError(
        f"{what} to integrate: the limit is {limits.INTEGRATOR_STEPS:,} steps. Check the units, "
        "or move to a rotating frame."
    )
