"""The angles of a circuit's gates, for many rows of parameter values at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression


class Angles:
    """Evaluates angles without binding them row by row, where each is linear in one parameter.

    Attributes:
        varying: The numbers of the angles that have parameters.
        fixed: By angle, the value of each that has none, and otherwise 0.
    """

    def __init__(self, angles: Sequence[Any], parameters: Sequence[Parameter]) -> None:
        self._column_of = {parameter: column for column, parameter in enumerate(parameters)}
        self._others: dict[int, ParameterExpression] = {}
        self.fixed = np.zeros(len(angles))
        varying, lines = list[int](), []
        for number, angle in enumerate(angles):
            if isinstance(angle, ParameterExpression) and angle.parameters:
                lines.append(self._line(angle, len(varying)))
                varying.append(number)
            else:
                self.fixed[number] = float(angle)
        self.varying = np.array(varying, dtype=int)
        columns, self._slopes, self._offsets = np.reshape(lines, (-1, 3)).T
        self._columns = columns.astype(int)

    def at(self, values: np.ndarray) -> np.ndarray:
        """Return the varying angles by (angle, row), from ``values[row, parameter]``."""
        table = (values[:, self._columns] * self._slopes + self._offsets).T
        for number, angle in self._others.items():
            parameters = list(angle.parameters)
            own = values[:, [self._column_of[parameter] for parameter in parameters]]
            table[number] = [angle.bind_all(dict(zip(parameters, row))) for row in own.tolist()]
        return table

    def _line(self, angle: ParameterExpression, number: int) -> tuple[int, float, float]:
        """Return a linear angle's column, slope and offset. Any other is kept to be bound later."""
        if isinstance(angle, Parameter):
            return self._column_of[angle], 1.0, 0.0
        parameter, *more = angle.parameters
        # Powers, quotients and functions may have no value at 0.
        if not more and not any(sign in str(angle) for sign in ("(", "**", "/")):
            offset, at_one, at_pi = (angle.bind_all({parameter: x}) for x in (0.0, 1.0, np.pi))
            if abs(offset + (at_one - offset) * np.pi - at_pi) < 1e-9:
                return self._column_of[parameter], at_one - offset, offset
        self._others[number] = angle
        return 0, 0.0, 0.0
