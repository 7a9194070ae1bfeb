"""What a generator is read into."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...exceptions import InputError


class Equation(NamedTuple):
    """A generator as the arguments of a :class:`.LindbladSystem`."""

    hamiltonian: Any
    jumps: list[Any]
    rates: Any
    dims: Any
    may_be_negative: bool


def negative_rate(rate: float, where: str = "", hint: str = "") -> InputError:
    return InputError(
        f"superoperator is not of Lindblad's form{where}: it has the negative rate {rate:g}. "
        f"If that is meant, pass allow_negative_rates=True.{hint}"
    )
