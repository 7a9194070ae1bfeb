"""The primitives of qiskit-ibm-runtime."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from .backend import BackendAdapter
from .base import number


class RuntimeAdapter(BackendAdapter):
    """A job takes one shot count, and waits in a queue: so rows are repeated freely.

    Options that are not set follow from the Estimator's resilience level.
    """

    repeats = 32

    def __init__(self, primitive: Any) -> None:
        super().__init__(primitive)
        options = self.primitive.options
        level = 0 if self.is_sampler else number(options, "resilience_level")
        level = 1 if level is None else level

        def is_on(path: str, from_level: int) -> bool:
            value = number(options, path)
            return level >= from_level if value is None else bool(value)

        readout, extrapolates = (
            is_on("resilience.measure_mitigation", 1),
            is_on("resilience.zne_mitigation", 2),
        )
        amplifier = options.resilience.zne.amplifier if extrapolates else None
        learns = amplifier == "pea" or is_on("resilience.pec_mitigation", 3)
        twirled = (
            readout
            or learns
            or is_on("twirling.enable_measure", 1)
            or is_on("twirling.enable_gates", 2)
        )
        sizes = (
            number(options, f"twirling.{name}") or 0
            for name in ("num_randomizations", "shots_per_randomization")
        )
        factors = options.resilience.zne.noise_factors if extrapolates else ()
        if not isinstance(factors, (list, tuple)):
            factors = (1, 1.5, 2, 2.5, 3) if amplifier == "pea" else (1, 3, 5)
        self.capabilities = replace(
            self.capabilities,
            twirls=(next(sizes), next(sizes)) if twirled else None,
            noise_factors=tuple(factors),
            calibration=(
                number(options, "resilience.measure_noise_learning.num_randomizations") or 0
            )
            if readout
            else None,
            static=""
            if self.is_sampler or not twirled
            else "Runtime's Estimator twirls or mitigates readout by default",
        )
