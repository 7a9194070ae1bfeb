"""The primitives that are used when the user names none."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult

from ...planning.settings import Capabilities
from ...results.records import Pub
from ...simulator.estimator import estimate
from ...simulator.sampler import sample
from .base import LOCAL_JOB_SHOTS, LocalAdapter


class DefaultAdapter(LocalAdapter):
    """With ``portable``, PUBs are planned so that any of Aer's primitives could run them too."""

    # One thread prepares circuits while Aer runs those of the other.
    threads = 2

    def __init__(self, is_sampler: bool, seed: Any, portable: bool) -> None:
        self.is_sampler = is_sampler
        self._seed = int(np.random.default_rng(seed).integers(2**31))
        self.capabilities = Capabilities(
            is_sampler=is_sampler,
            default=1024 if is_sampler else 0.0,
            local=True,
            independent=True,
            repeats=8 if is_sampler else 1,
            job_shots=LOCAL_JOB_SHOTS,
            resets=is_sampler or not portable,
            noise=is_sampler or not portable,
            measures=is_sampler,
            reuse=np.inf,
            mixed=portable and not is_sampler,
            dense=not is_sampler and not portable,
        )

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        run = sample if self.is_sampler else estimate
        rngs = (
            np.random.default_rng([self._seed, place[0], place[1] + n]) for n in range(len(pubs))
        )
        return PrimitiveResult(list(map(run, pubs, rngs)))
