"""The drop-in Sampler."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from qiskit.primitives import BaseSamplerV2, PrimitiveResult, SamplerPub
from qiskit.transpiler import PassManager

from ..exceptions import InputError, KrausSeriesError
from .assembly import REGISTER, Measurement
from .engine import Engine
from .fanout import fan_out
from .job import KrausSeriesJob
from .plan import KrausSeriesPlan
from .program import Program, read_values
from .recipes import Forwarded, Order, Samples
from .requests import Requests
from .results import Results
from .runner import Runner
from .selection import distinct_rows, sample
from .slots import CLASSICAL

_ROUNDS = 4
_LEAST_YIELD = 0.05
"""The share of the expected shots below which the filter is taken to be broken."""


@dataclass(frozen=True, eq=False)
class _Question:
    pub: SamplerPub
    program: Program
    values: np.ndarray
    times: dict[int, np.ndarray]
    shots: int


class KrausSeriesSampler(BaseSamplerV2):
    """A Sampler for circuits that hold a :class:`.LindbladEvolution`.

    It returns exactly ``shots`` samples of the evolved state, in random order, in the circuit's
    own registers. That takes about ``shots`` times the total weight of the terms, which the
    metadata reports as ``shots_run``. If noise lets too few pass the filter, more are run.

    Args:
        sampler: Any V2 Sampler. By default Aer's.
        pass_manager: As for :class:`.KrausSeriesEstimator`.
        seed: For drawing terms and shuffling shots, and for the default sampler.
        executor: As for :class:`.KrausSeriesEstimator`.
        progress: As for :class:`.KrausSeriesEstimator`.
    """

    def __init__(
        self,
        sampler: BaseSamplerV2 | None = None,
        *,
        pass_manager: PassManager | None = None,
        seed: int | np.random.Generator | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> None:
        if sampler is not None and not isinstance(sampler, BaseSamplerV2):
            raise InputError(f"sampler must be a V2 Sampler, not {type(sampler).__name__}.")
        self._engine = Engine(sampler, True, pass_manager, seed, executor, progress)

    def run(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesJob:
        """Check the PUBs and return a job; planning and running go on in the background."""
        run = _Run(self._engine, pubs, shots)
        return KrausSeriesJob(run.runner, run.plan, top_up=run.top_up)

    def plan(self, pubs: Iterable[Any], *, shots: int | None = None) -> KrausSeriesPlan:
        """What :meth:`run` would send to the sampler at first, without sending anything."""
        return _Run(self._engine, pubs, shots).plan()

    def submit(
        self, plan: KrausSeriesPlan, results: Iterable[PrimitiveResult | None] | None = None
    ) -> KrausSeriesJob:
        """Run a plan, with no extra shots; given ``results``, only the jobs that have ``None``."""
        return self._engine.submit(plan, results)


class _Run:
    """The PUBs of one call, planned at first and whenever more shots are needed."""

    def __init__(self, engine: Engine, pubs: Iterable[Any], shots: int | None) -> None:
        self.engine, self.rng, self.rounds = engine, engine.rng(), 0
        self.runner: Runner = engine.runner()
        self.questions = [self._read(SamplerPub.coerce(pub, shots)) for pub in pubs]

    def _read(self, pub: SamplerPub) -> _Question:
        traits = self.runner.traits
        program, values = Program.read(pub.circuit, traits), read_values(pub)
        times = program.times(values)
        if any(time.min(initial=0) < 0 for time in times.values()):
            raise InputError(
                "time is negative, and the signed weights of an inverse channel give no samples. "
                "Use KrausSeriesEstimator."
            )
        if times and (not pub.circuit.cregs or any(r.name == REGISTER for r in pub.circuit.cregs)):
            raise InputError(
                f"The circuit must measure into a classical register not named {REGISTER!r}. "
                "Call measure_all(), for example."
            )
        return _Question(pub, program, values, times, pub.shots or int(traits.default or 1024))

    def plan(self) -> KrausSeriesPlan:
        def fill(requests: Requests) -> tuple[list[Order], list[list[int]]]:
            return [
                self._order(q, requests, np.full(len(q.values), q.shots)) for q in self.questions
            ], []

        return self.engine.plan(self.runner, fill)

    def top_up(self, plan: KrausSeriesPlan, results: list[Any]) -> KrausSeriesPlan:
        checked = Results(plan._contents.receipts, results, True)
        self.rounds += 1

        def fill(requests: Requests) -> tuple[list[Order], list[list[int]]]:
            extend = partial(self._extend, requests, checked)
            return list(map(extend, self.questions, plan._contents.orders)), []

        return self.engine.plan(self.runner, fill, plan)

    def _extend(
        self, requests: Requests, results: Results, question: _Question, order: Order
    ) -> Order:
        recipe = order.recipe
        if not isinstance(recipe, Samples):
            return order
        kept = np.array([len(passing) for _, passing in recipe.passing(results)])
        if (kept >= question.shots).all():
            return order
        if self.rounds > _ROUNDS or kept.min() < _LEAST_YIELD * question.shots:
            raise KrausSeriesError(
                f"Only {kept.min()} of the {question.shots} shots asked for passed the ancilla "
                'filter, so no more were run. Use dilation="stinespring", which has no filter, a '
                "higher order, or less noisy qubits."
            )
        more = self._order(
            question, requests, np.maximum(question.shots - kept, 0) * question.shots / kept
        )
        joined = {
            name: np.concatenate([getattr(recipe, name), getattr(more.recipe, name)])
            for name in ("rows", "bindings", "counts")
        }
        return Order(replace(recipe, **joined), order.rows + more.rows, order.metadata)  # type: ignore[arg-type]

    def _order(self, question: _Question, requests: Requests, wanted: np.ndarray) -> Order:
        """Ask for shots of which ``wanted`` per binding will pass the filter."""
        pub, program, first_row = question.pub, question.program, requests.num_rows
        assembler = self.engine.assembler(program)
        metadata = {"circuit_metadata": program.circuit.metadata, "truncation_error": 0.0}
        if program.plain is not None:
            circuit, _, values = assembler.unchanged(program, question.values, pub.shape)
            row = requests.forward(SamplerPub(circuit, values, pub.shots))
            return Order(Forwarded(row), [[first_row, requests.num_rows]], metadata)

        registers = {register.name: len(register) for register in pub.circuit.cregs}
        if not pub.size:
            nothing = np.zeros(0, dtype=int)
            empty = Samples(
                list(pub.shape), question.shots, registers, nothing, nothing, nothing, 0
            )
            return Order(empty, [], metadata)

        slots, found = self.engine.slots(program, question.values, question.times)
        (cone,) = slots.cones([[CLASSICAL]])
        if slots.num_filters(cone):
            # Five standard deviations, and 5% for noise, make a second round rare.
            wanted = 1.05 * wanted + 5 * np.sqrt(wanted) + 10 * (wanted > 0)
            selection = sample(slots, cone, lambda total, _: total * wanted, self.rng)
        else:
            selection = sample(slots, cone, lambda *_: wanted, self.rng)
        counts = np.rint(selection.counts)
        widths = [slot.factor.num_filters for slot in slots.slots]
        measurement = Measurement((), tuple(widths))
        rows = np.zeros(len(counts), dtype=int)
        for group in fan_out(slots, [selection], [None], self.engine.warms(program)):
            built = assembler.build(slots.slots, group, measurement)
            for entries, at in group.served.values():
                table = group.values[at][:, built.columns]
                # Terms of one binding that come to the same circuit need shots of their own.
                same = distinct_rows(np.column_stack([table, selection.bindings[entries]]))[1]
                needs = np.bincount(same, counts[entries])[same]
                rows[entries] = requests.add(built.circuit, table, needs)
        seed = int(self.rng.integers(2**63))
        recipe = Samples(
            list(pub.shape),
            question.shots,
            registers,
            rows,
            selection.bindings,
            counts.astype(int),
            seed,
        )
        metadata |= found | {"truncation_error": float(slots.error.max(initial=0))}
        return Order(recipe, [[first_row, requests.num_rows]], metadata)
