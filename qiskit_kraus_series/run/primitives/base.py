"""What the Estimator and the Sampler share: their arguments, their cache, and starting a job."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any

import dill
import numpy as np
from qiskit.primitives import BaseSamplerV2, PrimitiveResult
from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager

from ...device.target.description import TargetDescription
from ...exceptions import InputError
from ...methods.choice import Choice
from ...model.blocks import Block
from ...model.numbers import read_count
from ...planning.cache import Cache
from ...planning.planner import Planner
from ...planning.pubs.base import PubInput
from ...results.plan import KrausSeriesPlan, as_result_list
from ..execution.adapters import Adapter, DefaultAdapter, adapter_for
from ..execution.adapters.base import describe_primitive, packages_of
from ..execution.inner_jobs import FinishedPlan, RunSettings
from ..execution.job import KrausSeriesJob


@dataclass(frozen=True, kw_only=True)
class Arguments:
    """The checked arguments of the Estimator's or the Sampler's constructor.

    ``is_sampler`` says which kind of primitive to use if ``primitive`` is ``None``.
    """

    primitive: Any
    is_sampler: bool
    pass_manager: PassManager | None
    seed: int | np.random.Generator | None
    executor: Executor | None
    progress: bool | None
    mitigate: bool | str = False

    def __post_init__(self) -> None:
        manager, executor = self.pass_manager, self.executor
        if manager is not None and (not hasattr(manager, "run") or isinstance(manager, BackendV2)):
            raise InputError(f"pass_manager must be a PassManager, not {type(manager).__name__}.")
        if executor is not None and not isinstance(executor, Executor):
            raise InputError(
                f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
                "With Dask, pass client.get_executor()."
            )
        if executor is not None and "qiskit_ibm_runtime" in packages_of(self.primitive):
            raise InputError(
                "executor spreads local simulation, but Runtime runs its own jobs. Leave it out."
            )
        if self.seed is not None and not isinstance(self.seed, np.random.Generator):
            read_count(self.seed, "seed")

    def __getstate__(self) -> dict[str, Any]:
        # Qiskit's preset pass managers hold closures, which it stores by dill itself.
        return vars(self) | {"pass_manager": dill.dumps(self.pass_manager)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, pass_manager=dill.loads(state["pass_manager"]))


def way_to_wrap(given: Any) -> str:
    """Return advice for a user who gave this object in place of a V2 primitive."""
    if type(given).__name__ == "Executor":
        return (
            "Runtime's Sampler runs on the Executor: pass qiskit_ibm_runtime.Sampler(mode), with "
            "the same mode."
        )
    return "For a backend, pass Sampler(backend)."


class Wrapper:
    """The base of the Estimator and the Sampler, which each wrap another primitive."""

    def __init__(self, arguments: Arguments) -> None:
        self._arguments, self._cache = arguments, Cache()

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release pickled its arguments in an engine.
        if (old := state.pop("_engine", None)) is not None:
            state["_cache"] = Cache()
            state["_arguments"] = Arguments(
                primitive=None if old.is_default else old.primitive,
                is_sampler=isinstance(self, BaseSamplerV2),
                pass_manager=old.pass_manager,
                seed=old.seed,
                executor=old.executor,
                progress=old.progress,
                mitigate=state.pop("_mitigate", False),
            )
        vars(self).update(state)

    def __repr__(self) -> str:
        own = self._arguments
        shown = [describe_primitive(own.primitive)]
        if own.pass_manager is not None:
            shown.append(f"pass_manager=<{type(own.pass_manager).__name__}>")
        if own.mitigate:
            shown.append(f"mitigate={own.mitigate!r}")
        if own.seed is not None:
            shown.append(f"seed={own.seed}")
        if own.executor is not None:
            shown.append(f"executor=<{type(own.executor).__name__}>")
        return f"{type(self).__name__}({', '.join(shown)})"

    def submit(
        self, plan: KrausSeriesPlan, results: Iterable[PrimitiveResult | None] | None = None
    ) -> KrausSeriesJob:
        """Run a plan as it is, or only those of its jobs that have no result yet.

        A job whose reply was lost at an earlier submission is looked for on Runtime first. With a
        primitive that cannot be asked, ``None`` in its place sends it again.

        Args:
            plan: A plan that was made for the same kind of primitive as this one wraps.
            results: For each of the plan's jobs its result, or ``None`` if it is to be run.

        Returns:
            The job, whose result is that of the whole plan.

        Raises:
            InputError: If the plan is for the other kind of primitive, if it was submitted before
                and ``results`` is not given, or if ``results`` has the wrong length.
        """
        adapter = self._adapter(portable=True)
        if not isinstance(plan, KrausSeriesPlan) or plan._record.is_sampler != adapter.is_sampler:
            kind = "a Sampler" if adapter.is_sampler else "an Estimator"
            raise InputError(
                f"plan must be a KrausSeriesPlan made for {kind}, which this one wraps."
            )
        if results is None and any(plan.job_ids):
            raise InputError(
                "The plan was already submitted. Pass results, with None for each job that is "
                "to be run, and paid for, again."
            )
        known = [] if results is None else as_result_list(results)
        # Only the default Estimator takes up a simulation, unless that has given results.
        behind = (
            plan._plan_behind(known) if isinstance(adapter, DefaultAdapter) or any(known) else plan
        )
        if results is not None and len(known) != len(behind.job_ids):
            raise InputError(
                f"results must have {len(plan.job_ids)} item(s), one per job, not {len(known)}."
            )
        own = self._arguments
        run = RunSettings(
            adapter, FinishedPlan(behind), own.executor, own.progress, insist=results is not None
        )
        if behind is not plan:
            run = replace(run, shown=FinishedPlan(plan).plan)
        return KrausSeriesJob(
            run, {n: result for n, result in enumerate(known) if result is not None}
        )

    def _adapter(self, portable: bool) -> Adapter:
        own = self._arguments
        if own.primitive is not None:
            return adapter_for(own.primitive, bool(own.mitigate))
        return DefaultAdapter(own.is_sampler, own.seed, portable or own.pass_manager is not None)

    def _begin_call(self, portable: bool = False) -> PrimitiveCall:
        """Describe the wrapped primitive as its options stand now, for one call.

        With ``portable``, the default Estimator is held to circuits that any other could run.
        """
        adapter = self._adapter(portable)
        compiler = self._cache.compiler(self._arguments.pass_manager, adapter.target.backend)
        target = adapter.target.compiled_by(compiler)
        return PrimitiveCall(self._arguments, self._cache, adapter, target)


@dataclass(frozen=True, eq=False)
class PrimitiveCall:
    """One call of the Estimator or the Sampler, with the one description of its target.

    ``choices`` holds the routes that were chosen before the call's circuits existed.
    """

    arguments: Arguments
    cache: Cache
    adapter: Adapter
    target: TargetDescription
    choices: dict[Block, Choice] = field(default_factory=dict)

    def planner(self, pubs: Sequence[PubInput]) -> Planner:
        """Return the planner of these PUBs, with a seed drawn from the user's."""
        own = self.arguments
        seed = int(np.random.default_rng(own.seed).integers(2**63))
        return Planner(pubs, own.mitigate, self.target, self.cache, seed, dict(self.choices))

    def checked(self, plan: KrausSeriesPlan) -> KrausSeriesPlan:
        """Return the plan, or raise if the wrapped primitive could not run it."""
        self.adapter.check(plan)
        return plan

    def start(self, planner: Planner, **settings: Any) -> KrausSeriesJob:
        """Start the planner's job. ``settings`` are further fields of :class:`.RunSettings`."""
        own = self.arguments
        run = RunSettings(self.adapter, planner, own.executor, own.progress, **settings)
        return KrausSeriesJob(run, {})
