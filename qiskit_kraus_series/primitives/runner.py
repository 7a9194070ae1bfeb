"""Handing one job of a plan to the wrapped primitive, here or on an executor."""

from __future__ import annotations

import copy
import sys
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult, StatevectorSampler

from .defaults import default_primitive
from .plan import KrausSeriesPlan
from .requests import Pub
from .traits import Traits, seed_of

_PIECES = 16
_QUIET_SECONDS = 2


@dataclass(frozen=True, eq=False)
class Runner:
    """``is_default`` says that the primitive is ours, and is made anew to suit each job."""

    primitive: Any
    traits: Traits
    is_default: bool
    executor: Executor | None
    progress: bool | None

    @property
    def in_session(self) -> bool:
        return getattr(self.primitive, "mode", None) is not None

    @property
    def one_at_a_time(self) -> bool:
        """A local simulator already uses every core, and each running job takes memory."""
        return self.traits.local and self.executor is None

    @property
    def _reseeds(self) -> bool:
        return type(self.primitive) is StatevectorSampler and self.primitive.seed is not None

    @property
    def _shows_progress(self) -> bool:
        if self.progress is not None:
            return self.progress
        return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())

    def pieces(self, exact: bool) -> int:
        """How many jobs to aim for. Results must not depend on an executor or a progress bar."""
        wanted = self.executor is not None or (self.traits.local and self._shows_progress)
        return _PIECES if self._reseeds or (wanted and (exact or self.traits.separable)) else 1

    def progress_bar(self, total: int) -> Any:
        from tqdm import tqdm

        if self._shows_progress and "ipywidgets" in sys.modules:
            from tqdm.auto import tqdm
        delay = 0 if self.progress else _QUIET_SECONDS
        return tqdm(
            total=total,
            desc="Kraus series",
            unit="job",
            delay=delay,
            disable=not self._shows_progress,
        )

    def submit(self, plan: KrausSeriesPlan, index: int) -> Any:
        """Start a job, and return it or a future of its result."""
        primitive, pubs = self.primitive, plan.jobs[index]
        if plan._contents.receipts[index][0].tag is None and not self.is_default:
            pass
        elif self.is_default:
            seed = seed_of(primitive)
            # Aer's Sampler restarts from its seed in every run, which would correlate the jobs.
            if seed is not None and self.traits.is_sampler:
                seed = int(np.random.default_rng([seed, index]).integers(2**31))
            primitive = default_primitive(self.traits.is_sampler, seed, pubs)
        elif self._reseeds:
            # An integer seed gives every circuit the same draws; a generator runs on.
            seed = int(np.random.default_rng(primitive.seed).spawn(1)[0].integers(2**31))
            primitive = copy.copy(primitive)
            primitive.__init__(
                default_shots=primitive.default_shots, seed=np.random.default_rng([seed, index])
            )
        if self.executor is None:
            return primitive.run(pubs)
        return self.executor.submit(_run, primitive, pubs)


def _run(primitive: Any, pubs: list[Pub]) -> PrimitiveResult:
    return primitive.run(pubs).result()
