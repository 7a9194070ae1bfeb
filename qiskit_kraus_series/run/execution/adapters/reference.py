"""The adapter for Qiskit's statevector primitives, which simulate pure states only."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.primitives import PrimitiveResult, StatevectorEstimator, StatevectorSampler

from ....device.target.default import LOCAL_JOB_SHOTS
from ....device.target.description import Instructions, JobRules, TargetDescription
from ....results.records import TAG, Pub
from .base import LocalAdapter


class ReferenceAdapter(LocalAdapter):
    """An adapter for ``StatevectorEstimator`` and ``StatevectorSampler``.

    An integer seed gives all of a Sampler's circuits the same random numbers, and those of a
    generator depend on the order of the work. So each PUB gets a random stream of its own.
    """

    def __init__(self, primitive: Any) -> None:
        super().__init__(primitive)
        seed, self._seed = primitive.seed, None
        own = type(primitive) in (StatevectorEstimator, StatevectorSampler)
        if own and seed is not None and (self.is_sampler or isinstance(seed, np.random.Generator)):
            # Spawning leaves the user's stream to the PUBs that are forwarded.
            self._seed = int(np.random.default_rng(seed).spawn(1)[0].integers(2**31))
        self.target = TargetDescription(
            is_sampler=self.is_sampler,
            default=self._default_setting(),
            is_local=True,
            has_independent_errors=seed is None,
            instructions=Instructions(
                supports_mid_circuit_measure=self.is_sampler, runs_any_gate=True
            ),
            jobs=JobRules(max_shots=LOCAL_JOB_SHOTS),
        )

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        if self._seed is None or TAG not in pubs[0].circuit.metadata:
            return super().run(pubs, place)
        default = {"default_shots" if self.is_sampler else "default_precision": self.target.default}
        results = []
        for position, pub in enumerate(pubs, place[1]):
            rng = np.random.default_rng([self._seed, place[0], position])
            results += type(self.primitive)(seed=rng, **default).run([pub]).result()
        return PrimitiveResult(results)
