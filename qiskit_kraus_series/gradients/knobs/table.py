"""Parameters of our own, one for each number in the circuit that depends on the user's."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from ...exceptions import InputError
from ...planning.program import Program
from .expressions import Dual, differentiate


class Knobs:
    """Knob k is ``parameters[k]``, with its values and slopes by place in ``duals[k]``."""

    def __init__(self, program: Program) -> None:
        self.columns, self.count = program.columns, len(program.values)
        self.parameters: list[Parameter] = []
        self.duals: list[Dual] = []
        self.numbers: dict[Parameter, int] = {}

    def read(self, expression: Any) -> Dual:
        return differentiate(expression, self.columns, self.count)

    def add(self, dual: Dual, what: str) -> Parameter:
        """A knob for a real number. ``what`` names that number in errors."""
        self._check(dual, what)
        if np.iscomplex(dual.values).any():
            value = dual.values[np.iscomplex(dual.values)][0]
            raise InputError(f"{what} must be real, but is {value:g}.")
        name = f"knob{len(self.parameters):07d}"
        # With equal parameters, the next gradient finds its circuits transpiled.
        parameter = Parameter(name, uuid=uuid.uuid5(uuid.NAMESPACE_OID, name))
        self.numbers[parameter] = len(self.parameters)
        self.parameters.append(parameter)
        self.duals.append(dual.mapped(np.real))
        return parameter

    def add_complex(self, dual: Dual, what: str) -> ParameterExpression:
        """A knob for the real part, and the next for the imaginary part if there is any."""
        self._check(dual, what)
        real = self.add(dual.mapped(np.real), what)
        if not any(np.iscomplex(part).any() for part in (dual.values, *dual.slopes.values())):
            return real
        return real + 1j * self.add(dual.mapped(np.imag), what)

    def numbers_in(self, value: Any) -> list[int]:
        """Those of the knobs in a number or an expression, rising."""
        return sorted(self.numbers[parameter] for parameter in getattr(value, "parameters", ()))

    def table(self) -> np.ndarray:
        """The values by (place, knob)."""
        return np.reshape([dual.values for dual in self.duals], (len(self.duals), self.count)).T

    def slopes_at(self, knob: int, place: int) -> dict[Parameter, float]:
        slopes = self.duals[knob].slopes
        return {p: float(slope[place]) for p, slope in slopes.items() if slope[place]}

    def _check(self, dual: Dual, what: str) -> None:
        for parameter, slope in dual.slopes.items():
            is_wrong = ~np.isfinite(slope) | np.isnan(dual.values)
            if is_wrong.any():
                value = self.columns[parameter][is_wrong][0]
                raise InputError(
                    f"{what} has no finite derivative at {parameter} = {value:g}. Move off that "
                    "value, or make the number itself the parameter."
                )
