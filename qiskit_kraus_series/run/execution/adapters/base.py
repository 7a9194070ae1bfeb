"""What every adapter offers, and how a primitive's settings are looked up."""

from __future__ import annotations

import copy
from numbers import Integral
from typing import Any

from qiskit.primitives import BaseSamplerV2, PrimitiveResult
from qiskit.providers import BackendV2

from ....device.target.description import TargetDescription
from ....results.plan import KrausSeriesPlan
from ....results.records import Pub


class Adapter:
    """The interface to a wrapped primitive: what it can run, and how to start jobs on it.

    An adapter is made anew for each run, and keeps the primitive's options of that moment.
    """

    target: TargetDescription
    threads = 1
    """How many tasks to work on at once, without an executor."""
    may_charge = True
    """Whether a job that is sent twice may be paid for twice."""
    can_find = False
    """Whether :meth:`find` can ask a service."""

    def __init__(self, primitive: Any) -> None:
        self.primitive, self.is_sampler = primitive, isinstance(primitive, BaseSamplerV2)

    def submit(self, pubs: list[Pub], tag: str = "") -> Any:
        """Start a job on the primitive. :meth:`find` can find it by a ``tag`` from :meth:`tag`."""
        return self.primitive.run(pubs)

    def check(self, plan: KrausSeriesPlan) -> None:
        """Refuse a plan that cannot give its result under the primitive's options."""

    def check_run(self, plan: KrausSeriesPlan) -> None:
        """Refuse a plan that is about to be sent, and not merely shown, if it cannot run."""
        self.check(plan)

    def tag(self, earlier: str) -> str:
        """Return a tag for a job, reusing an ``earlier`` attempt's; empty if tags do not work."""
        return ""

    def find(self, tag: str) -> list[Any]:
        """Return the service's jobs with this tag."""
        raise NotImplementedError

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        """Run PUBs and wait. ``place`` is their job's index and the first PUB's position in it."""
        return self.submit(pubs).result()

    @property
    def separable(self) -> bool:
        """Whether a job's PUBs give identical results when they run as separate jobs."""
        return False

    def _default_setting(self) -> float | None:
        """Return the shots of a Sampler, or the precision of an Estimator, if a PUB names none."""
        shots = numeric_option(self.primitive, "default_shots", "options.default_shots")
        if self.is_sampler or shots:
            return shots if self.is_sampler else shots**-0.5
        return numeric_option(self.primitive, "default_precision", "options.default_precision")

    def _backend(self) -> BackendV2 | None:
        return _backend_of(self.primitive)


class LocalAdapter(Adapter):
    """An adapter for a simulator on this machine, whose work is free to stop and repeat."""

    @property
    def separable(self) -> bool:
        return True


def _backend_of(primitive: Any) -> BackendV2 | None:
    backend = getattr(primitive, "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def describe_primitive(primitive: Any) -> str:
    """Name a primitive's package, class and backend. ``None`` stands for the default simulator."""
    if primitive is None:
        return "<default simulator>"
    name = f"{type(primitive).__module__.partition('.')[0]}.{type(primitive).__name__}"
    backend = _backend_of(primitive)
    return f"<{name}>" if backend is None else f"<{name} on {backend.name}>"


def packages_of(primitive: Any) -> set[str]:
    """Return the top-level packages of an object's class and of its base classes."""
    # Packages are told by name, since importing Runtime takes seconds.
    return {cls.__module__.partition(".")[0] for cls in type(primitive).__mro__}


def numeric_option(value: Any, *paths: str) -> Any:
    """Return the first number found at these dotted attribute paths, or ``None``.

    Anything but a number is skipped, since Runtime marks absent options with a sentinel.
    """
    for path in paths:
        found = value
        for name in path.split("."):
            found = found.get(name) if isinstance(found, dict) else getattr(found, name, None)
        if isinstance(found, (Integral, float)):
            return found
    return None


def with_own_options(primitive: Any) -> Any:
    """Return a copy of a primitive that later changes to the original's options do not reach."""
    clone = copy.copy(primitive)
    for name, value in vars(primitive).items():
        if value is primitive.options:
            vars(clone)[name] = copy.deepcopy(value)
    return clone
