"""What is known about the wrapped primitive. Of an unknown one, the worst is assumed."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

from qiskit.primitives import (
    BackendEstimatorV2,
    BackendSamplerV2,
    BaseSamplerV2,
    StatevectorEstimator,
    StatevectorSampler,
)
from qiskit.providers import BackendV2


@dataclass(frozen=True)
class Traits:
    """How circuits should be handed to a primitive, and how its errors add.

    ``default`` is its own precision, or its shots if it is a Sampler. ``independent`` says that
    the errors of different PUBs are; a seed can give them all the same draws. ``repeats`` is how
    often a row may be repeated to keep the shots of a job equal. ``separable`` says that results
    do not depend on how PUBs are dealt into jobs.

    ``resets``, ``noise`` and ``measures`` say that its results are honest through resets, noise
    instructions and mid-circuit measurements. With ``matrices`` a gate means its matrix, with
    ``boxes`` annotations are handed on, and with ``projectors`` an observable may hold 0 and 1.
    """

    is_sampler: bool
    local: bool
    runtime: bool
    default: float | None
    independent: bool
    repeats: int
    separable: bool
    backend: BackendV2 | None
    resets: bool
    noise: bool
    measures: bool
    matrices: bool
    boxes: bool
    projectors: bool = False

    @property
    def precision(self) -> float | None:
        """The default as a precision."""
        return (self.default or 4096) ** -0.5 if self.is_sampler else self.default


def _look_up(value: Any, *path: str) -> Any:
    for name in path:
        value = value.get(name) if isinstance(value, dict) else getattr(value, name, None)
    return value


def _first_number(primitive: Any, *paths: str) -> Any:
    # Runtime marks absent options with a sentinel, so only numbers count.
    values = (_look_up(primitive, *path.split(".")) for path in paths)
    return next((value for value in values if isinstance(value, (Integral, float))), None)


def seed_of(primitive: Any) -> int | None:
    return _first_number(
        primitive,
        "seed",
        "options.seed_simulator",
        "options.run_options.seed_simulator",
        "options.backend_options.seed_simulator",
        "options.simulator.seed_simulator",
    )


def simulator_of(primitive: Any) -> Any:
    """The simulator behind one of Aer's primitives, which do not show it."""
    return next(value for value in vars(primitive).values() if isinstance(value, BackendV2))


def traits_of(primitive: Any) -> Traits:
    # Packages are told by name, since importing Runtime takes seconds.
    packages = {cls.__module__.partition(".")[0] for cls in type(primitive).__mro__}
    aer, runtime = "qiskit_aer" in packages, "qiskit_ibm_runtime" in packages
    statevector = isinstance(primitive, (StatevectorEstimator, StatevectorSampler))
    on_backend = runtime or isinstance(primitive, (BackendEstimatorV2, BackendSamplerV2))
    is_sampler = isinstance(primitive, BaseSamplerV2)
    backend = getattr(primitive, "backend", None)
    backend = backend() if callable(backend) else backend
    if aer and (own := simulator_of(primitive)).coupling_map is not None:
        backend = own
    seeds = seed_of(primitive), _first_number(backend, "options.seed_simulator")
    independent = (aer or statevector or on_backend) and seeds == (None, None)

    default = _first_number(primitive, "default_shots", "options.default_shots")
    if not is_sampler and default:
        default = default**-0.5
    elif not is_sampler:
        default = _first_number(primitive, "default_precision", "options.default_precision")
    return Traits(
        is_sampler=is_sampler,
        local=aer or statevector,
        runtime=runtime,
        default=default,
        independent=independent,
        repeats=1 if not is_sampler or not (aer or on_backend) else 32 if runtime else 8,
        separable=statevector or (aer and not is_sampler) or independent,
        backend=backend if isinstance(backend, BackendV2) else None,
        resets=on_backend or (aer and is_sampler),
        noise=aer and is_sampler and backend is None,
        measures=on_backend or is_sampler,
        matrices=statevector or not (on_backend or backend),
        boxes=on_backend and "box" in getattr(backend, "operation_names", ()),
    )
