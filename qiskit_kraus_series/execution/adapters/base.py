"""What every adapter offers, and how a primitive's settings are looked up."""

from __future__ import annotations

import copy
from numbers import Integral
from typing import Any

from qiskit.primitives import BaseSamplerV2, PrimitiveResult
from qiskit.providers import BackendV2

from ...results.plan import KrausSeriesPlan
from ...results.records import Pub
from ...target.description import TargetDescription


class Adapter:
    """It is made anew for each run, and keeps the primitive's options of that moment."""

    target: TargetDescription
    threads = 1
    """How many tasks to work on at once, without an executor."""
    may_charge = True
    """Whether a job that is sent twice may be paid for twice."""
    can_find = False
    """Whether :meth:`find` can ask a service."""

    def __init__(self, primitive: Any) -> None:
        self.primitive, self.is_sampler = primitive, isinstance(primitive, BaseSamplerV2)

    def submit(self, pubs: list[Pub]) -> Any:
        """Start a job on the primitive."""
        return self.primitive.run(pubs)

    def check(self, plan: KrausSeriesPlan) -> None:
        """Refuse a plan that cannot give its result under the primitive's options."""

    def check_run(self, plan: KrausSeriesPlan) -> None:
        """The same for a plan that is about to be sent, and not only shown."""
        self.check(plan)

    def tag(self, earlier: str) -> str:
        """A tag to find a job by, which is that of an ``earlier`` attempt; empty if none works."""
        return ""

    def submit_tagged(self, pubs: list[Pub], tag: str) -> Any:
        """Start a job that :meth:`find` can find by what :meth:`tag` gave."""
        return self.submit(pubs)

    def find(self, tag: str) -> list[Any]:
        """The service's jobs with this tag."""
        raise NotImplementedError

    def run(self, pubs: list[Pub], place: tuple[int, int]) -> PrimitiveResult:
        """The result of some PUBs; ``place`` is the job, and the first one's position in it."""
        return self.submit(pubs).result()

    @property
    def separable(self) -> bool:
        """Whether a job's PUBs give the same bits when they run apart."""
        return False

    def _default(self) -> float | None:
        shots = number(self.primitive, "default_shots", "options.default_shots")
        if self.is_sampler or shots:
            return shots if self.is_sampler else shots**-0.5
        return number(self.primitive, "default_precision", "options.default_precision")

    def _backend(self) -> BackendV2 | None:
        return _backend_of(self.primitive)


class LocalAdapter(Adapter):
    """For a simulator on this machine, whose work can be stopped and repeated at no price."""

    @property
    def separable(self) -> bool:
        return True


def _backend_of(primitive: Any) -> BackendV2 | None:
    backend = getattr(primitive, "backend", None)
    backend = backend() if callable(backend) else backend
    return backend if isinstance(backend, BackendV2) else None


def describe_primitive(primitive: Any) -> str:
    """Its package, class and backend, for a user to read. ``None`` stands for the default."""
    if primitive is None:
        return "<default simulator>"
    name = f"{type(primitive).__module__.partition('.')[0]}.{type(primitive).__name__}"
    backend = _backend_of(primitive)
    return f"<{name}>" if backend is None else f"<{name} on {backend.name}>"


def packages_of(primitive: Any) -> set[str]:
    # Packages are told by name, since importing Runtime takes seconds.
    return {cls.__module__.partition(".")[0] for cls in type(primitive).__mro__}


def number(value: Any, *paths: str) -> Any:
    """The first number on these dotted paths. Runtime marks absent options with a sentinel."""
    for path in paths:
        found = value
        for name in path.split("."):
            found = found.get(name) if isinstance(found, dict) else getattr(found, name, None)
        if isinstance(found, (Integral, float)):
            return found
    return None


def with_own_options(primitive: Any) -> Any:
    """A copy that later changes to the primitive's options do not reach."""
    clone = copy.copy(primitive)
    for name, value in vars(primitive).items():
        if value is primitive.options:
            vars(clone)[name] = copy.deepcopy(value)
    return clone
