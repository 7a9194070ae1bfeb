"""What the Estimator and the Sampler share: settings, caches, and the steps of a run."""

from __future__ import annotations

import uuid
from collections import deque
from collections.abc import Callable, Iterable, Set
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from qiskit.providers import BackendV2
from qiskit.quantum_info import Kraus
from qiskit.transpiler import PassManager, generate_preset_pass_manager

from ..circuit.lowering import TRANSPILER_LOCK
from ..exceptions import InputError
from ..synthesis.channels import expand_channel
from ..synthesis.evolution import KrausSeriesEvolution, expand
from ..synthesis.factors import Expansion
from ..synthesis.options import Options
from ..systems.analysis import describe
from ..systems.numbers import read_count
from .assembly import Assembler, DoesNotFit
from .defaults import default_primitive
from .job import KrausSeriesJob, TopUp
from .plan import KrausSeriesPlan, as_result_list
from .program import Program
from .recipes import Contents, Order
from .requests import Requests
from .runner import Runner
from .slots import Slots
from .traits import traits_of


class Engine:
    """The state behind one of our primitives."""

    def __init__(
        self,
        primitive: Any,
        default_is_sampler: bool,
        pass_manager: PassManager | None,
        seed: int | np.random.Generator | None,
        executor: Executor | None,
        progress: bool | None,
    ) -> None:
        can_run = hasattr(pass_manager, "run") and not isinstance(pass_manager, BackendV2)
        if pass_manager is not None and not can_run:
            raise InputError(
                f"pass_manager must be a PassManager, not {type(pass_manager).__name__}."
            )
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "With Dask, pass client.get_executor()."
            )
        if seed is not None and not isinstance(seed, np.random.Generator):
            seed = read_count(seed, "seed")
        self.seed, self.executor, self.progress = seed, executor, progress
        self.is_default = primitive is None
        if primitive is None:
            inner_seed = None if seed is None else int(self.rng().integers(2**31))
            primitive = default_primitive(default_is_sampler, inner_seed)
        self.primitive = primitive
        traits = traits_of(primitive)
        if executor is not None and traits.runtime:
            raise InputError(
                "executor spreads local simulation, but Runtime runs its own jobs. Leave it out."
            )
        self._chosen = pass_manager is not None
        if pass_manager is None and traits.backend and traits.backend.coupling_map is not None:
            pass_manager = generate_preset_pass_manager(2, traits.backend, seed_transpiler=0)
        self.pass_manager = pass_manager
        self._assemblers: deque[Assembler] = deque(maxlen=16)
        self._expansions: dict[Any, Expansion] = {}
        self._earlier: dict[Any, Expansion] = {}
        self._frugal = False

    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def runner(self, runs: bool = False) -> Runner:
        """Made anew for each run, since the primitive's options may have been changed."""
        traits = traits_of(self.primitive)
        if self.is_default and not traits.is_sampler:
            traits = replace(traits, projectors=runs)
        return Runner(self.primitive, traits, self.is_default, self.executor, self.progress)

    def assembler(self, program: Program) -> Assembler:
        for assembler in self._assemblers:
            if assembler.program.same_gates(program):
                return assembler
        self._assemblers.appendleft(Assembler(program, self.pass_manager, self._chosen))
        return self._assemblers[0]

    def warms(self, program: Program) -> bool:
        """Whether a later run may come with other times, and would then have to transpile."""
        evolutions = (program.steps[index].operation for index in program.channels)
        return self.pass_manager is not None and any(op.is_parameterized() for op in evolutions)

    def slots(
        self,
        program: Program,
        values: np.ndarray,
        times: dict[int, np.ndarray],
        measured: Set[int] = frozenset(),
    ) -> tuple[Slots, dict[str, Any]]:
        """The program's slots and metadata. The ``measured`` wires are only ever read in Z."""
        last = {w: n for n, s in enumerate(program.steps) for w in s.wires if not s.is_marker}
        expansions, truncated = {}, False
        for index in program.channels:
            evolution, wires = program.steps[index][:2]
            if not program.steps[index].is_evolution:
                channel = expand_channel(np.array(Kraus(evolution).data), False, Options())
                expansions[index] = channel, np.zeros(len(values), dtype=int)
                continue
            synthesis = evolution.synthesis or KrausSeriesEvolution()
            if self._frugal and synthesis.max_ancillas is None:
                synthesis = replace(synthesis, max_ancillas=1)
            truncated |= synthesis.order is not None
            distinct, inverse = np.unique(times[index], return_inverse=True)
            final = frozenset(q for q, w in enumerate(wires) if w in measured and last[w] == index)
            key = (
                synthesis,
                evolution.system,
                distinct.tobytes(),
                evolution.is_parameterized(),
                final,
            )
            found = self._expansions.get(key) or self._earlier.get(key)
            self._expansions[key] = found or expand(synthesis, evolution.system, distinct, *key[3:])
            expansions[index] = self._expansions[key], inverse
        column = {parameter: k for k, parameter in enumerate(program.circuit.parameters)}
        values = values[:, [column[parameter] for parameter in program.gate_parameters]]
        routes = [route for expansion, _ in expansions.values() for route in expansion.routes]
        metadata = (
            dict(zip(("method", "route"), describe(routes)))
            if any(s.is_evolution for s in program.steps)
            else {}
        )
        return Slots.place(program, expansions, values, truncated), metadata

    def plan(
        self,
        runner: Runner,
        fill: Callable[[Requests], tuple[list[Order], list[list[int]]]],
        base: KrausSeriesPlan | None = None,
    ) -> KrausSeriesPlan:
        """The plan of the requests that ``fill`` makes, after the jobs of ``base`` if given.

        ``fill`` returns the orders and the calibration rows.
        """
        old_jobs, old_receipts = (base.jobs, base._contents.receipts) if base else ([], [])
        first_row = max((r.rows.max() + 1 for job in old_receipts for r in job), default=0)
        with TRANSPILER_LOCK:
            self._earlier, self._expansions = self._expansions, {}
            try:
                orders, calibration = fill(requests := Requests(runner.traits, int(first_row)))
            except DoesNotFit as error:
                # A few more gates on a single ancilla may still fit the device.
                self._frugal = True
                try:
                    orders, calibration = fill(requests := Requests(runner.traits, int(first_row)))
                except Exception:
                    raise error from error.__cause__
                finally:
                    self._frugal = False
            self._earlier = {}
        exact = all(np.isinf(request.needs).all() for request in requests.items)
        jobs, receipts = requests.deal(uuid.uuid4().hex[:12], runner.pieces(exact))
        contents = Contents(runner.traits.is_sampler, old_receipts + receipts, orders, calibration)
        plan = KrausSeriesPlan(contents, (old_jobs + jobs).copy)
        if base is not None:
            plan.job_ids[: len(old_jobs)] = base.job_ids
        return plan

    def submit(
        self, plan: KrausSeriesPlan, results: Iterable[Any] | None, top_up: TopUp | None = None
    ) -> KrausSeriesJob:
        runner = self.runner()
        if (
            not isinstance(plan, KrausSeriesPlan)
            or plan._contents.is_sampler != runner.traits.is_sampler
        ):
            kind = "a Sampler" if runner.traits.is_sampler else "an Estimator"
            raise InputError(
                f"plan must be a KrausSeriesPlan made for {kind}, which this one wraps."
            )
        if results is None and any(plan.job_ids):
            raise InputError(
                "The plan was already submitted. Pass results, with None for each job that is "
                "to be run, and paid for, again."
            )
        known = None if results is None else as_result_list(results)
        if known is not None and len(known) != len(plan.job_ids):
            raise InputError(
                f"results must have {len(plan.job_ids)} item(s), one per job, not {len(known)}."
            )
        return KrausSeriesJob(runner, lambda: plan, known, top_up)
