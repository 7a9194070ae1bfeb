"""Inner parameters: one for each real number in a circuit that depends on the user's parameters.

A user's parameter may stand in many places and inside any expression. An inner parameter stands
alone, so a rule can shift it without shifting anything else. This module keeps the table of inner
parameters, and rewrites a system in terms of them.
"""

from __future__ import annotations

import uuid
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import Parameter, ParameterExpression

from ..circuit.sketch import ROUNDING
from ..exceptions import InputError
from ..model.forms import combine
from ..model.system import LindbladSystem, drive_of, with_drive
from ..model.varying.coefficients import Coefficient
from ..model.varying.drive import Drive
from ..model.varying.sampled_jumps import with_interpolated_products
from .expressions import Dual, differentiate

_NEAR_ZERO = (1e-60, 1e-120)
"""Two values that stand in for a parameter of 0 under a root, where the derivative is a limit.
The limit is taken to exist if both give the same. Their squares must not underflow."""


class InnerParameters:
    """The inner parameters of one circuit, numbered in the order in which they were added.

    Attributes:
        columns: The values of each of the user's parameters, by binding.
        num_bindings: The length of those columns.
        index_of: The number of each inner parameter.
    """

    def __init__(self, columns: Mapping[Parameter, np.ndarray], num_bindings: int) -> None:
        self.columns, self.num_bindings = columns, num_bindings
        self.index_of: dict[Parameter, int] = {}
        self._duals: list[Dual] = []

    def differentiate(self, expression: Any) -> Dual:
        """The values and derivatives of a number or an expression in the user's parameters."""
        return differentiate(expression, self.columns, self.num_bindings)

    def add(self, dual: Dual, description: str) -> Parameter:
        """A new inner parameter for a real number, which errors name by its ``description``."""
        self._check_finite(dual, description)
        if np.iscomplex(dual.values).any():
            value = dual.values[np.iscomplex(dual.values)][0]
            raise InputError(f"{description} must be real, but is {value:g}.")
        name = f"inner{len(self._duals):07d}"
        # A fixed UUID lets the next gradient of this circuit reuse the transpiled circuits.
        parameter = Parameter(name, uuid=uuid.uuid5(uuid.NAMESPACE_OID, name))
        self.index_of[parameter] = len(self._duals)
        self._duals.append(dual.mapped(np.real))
        return parameter

    def add_complex(self, dual: Dual, description: str) -> ParameterExpression:
        """The expression x + iy in two new inner parameters, or x alone if the number is real."""
        self._check_finite(dual, description)
        real = self.add(dual.mapped(np.real), description)
        if not any(np.iscomplex(part).any() for part in (dual.values, *dual.derivatives.values())):
            return real
        return real + 1j * self.add(dual.mapped(np.imag), description)

    def indices_in(self, value: Any) -> list[int]:
        """The numbers of the inner parameters in a number or an expression, in rising order."""
        return sorted(self.index_of[parameter] for parameter in getattr(value, "parameters", ()))

    def values(self) -> np.ndarray:
        """The values of all inner parameters, by (binding, inner parameter)."""
        shape = len(self._duals), self.num_bindings
        return np.reshape([dual.values for dual in self._duals], shape).T

    def derivatives(self, index: int, binding: int) -> dict[Parameter, float]:
        """The nonzero derivatives of one inner parameter in the user's parameters."""
        derivatives = self._duals[index].derivatives
        return {p: float(column[binding]) for p, column in derivatives.items() if column[binding]}

    def _check_finite(self, dual: Dual, description: str) -> None:
        for parameter, derivative in dual.derivatives.items():
            is_wrong = ~np.isfinite(derivative) | np.isnan(dual.values)
            if is_wrong.any():
                value = self.columns[parameter][is_wrong][0]
                raise InputError(
                    f"{description} has no finite derivative at {parameter} = {value:g}. Move off "
                    "that value, or make the number itself the parameter."
                )


def with_inner_parameters(system: LindbladSystem, inner: InnerParameters) -> LindbladSystem:
    """The system with inner parameters in place of the user's expressions.

    Equal coefficients share an inner parameter, but only within the Hamiltonian, within the jump
    operators or within the rates, since each of the three takes rules of its own.
    """
    drive = drive_of(system)
    if drive is None or not drive.parameters:
        return system

    @cache
    def new_coefficient(coefficient: Coefficient, role: str) -> Coefficient:
        if not coefficient.parameters:
            return coefficient
        dual = inner.differentiate(coefficient.value)
        return replace(coefficient, value=inner.add_complex(dual, _describe(coefficient)))

    def checked_rate(rate: Coefficient) -> Dual:
        dual = inner.differentiate(rate.value)
        drive.check_rate(rate, dual.values, None)
        return dual

    @cache
    def new_rate(rate: Coefficient) -> Coefficient:
        if not rate.parameters:
            return rate
        return replace(rate, value=inner.add(checked_rate(rate), _describe(rate)))

    @cache
    def new_jump(
        coefficients: tuple[Coefficient, ...], rate: Coefficient
    ) -> tuple[list[Coefficient], Coefficient]:
        if rate.is_function or not coefficients or not all(c.parameters for c in coefficients):
            return [new_coefficient(c, "jumps") for c in coefficients], new_rate(rate)
        units, squared_norm = _normalized_jump(coefficients, inner)
        full_rate = inner.add(checked_rate(rate).times(squared_norm), _describe(coefficients[0]))
        normalized = [
            replace(c, value=inner.add_complex(unit, _describe(c)))
            for c, unit in zip(coefficients, units)
        ]
        return normalized, replace(rate, value=full_rate)

    hamiltonian = tuple((form, new_coefficient(c, "hamiltonian")) for form, c in drive.hamiltonian)
    jumps, rates = [], []
    for terms, old_rate in zip(drive.jumps, drive.rates):
        coefficients, rate = new_jump(tuple(c for _, c in terms), old_rate)
        jumps.append(tuple((form, c) for (form, _), c in zip(terms, coefficients)))
        rates.append(rate)
    return with_drive(
        system, replace(drive, hamiltonian=hamiltonian, jumps=tuple(jumps), rates=tuple(rates))
    )


def frozen_system(
    system: LindbladSystem, times: np.ndarray, duration: Dual, inner: InnerParameters
) -> LindbladSystem:
    """A constant system whose Liouvillian is ``duration`` times a driven system's at one time.

    ``times`` holds that time for each binding. The duration's value is 0, so the system does
    nothing until a rule shifts it, and the derivatives of the coefficients themselves drop out.
    """
    drive = drive_of(system)
    assert drive is not None
    drive = with_interpolated_products(drive)

    @cache
    def values(coefficient: Coefficient) -> np.ndarray:
        if not coefficient.is_function:
            return inner.differentiate(coefficient.value).values
        found = []
        for binding, time in enumerate(times.tolist()):
            bound = coefficient.bound({p: inner.columns[p][binding] for p in drive.parameters})
            found.append(bound.at(time))
        return np.array(found)

    @cache
    def scaled(coefficient: Coefficient, part: Callable[[Any], Any], role: str) -> Coefficient:
        dual = duration.times(Dual(part(values(coefficient)), {}))
        return Coefficient(inner.add(dual, _describe(coefficient)), coefficient.name)

    @cache
    def constant(coefficient: Coefficient) -> Coefficient:
        if coefficient.is_number:
            return coefficient
        dual = Dual(values(coefficient), {})
        return Coefficient(inner.add_complex(dual, _describe(coefficient)), coefficient.name)

    # Each term is split into Hermitian parts, as a function and its conjugate may round apart.
    hamiltonian = []
    for form, c in drive.hamiltonian:
        for phase, part in ((0.5, np.real), (0.5j, np.imag)):
            hermitian = combine([(form, phase), (form.adjoint(), np.conj(phase))], drive.zero)
            if hermitian.size and part(values(c)).any():
                hamiltonian.append((hermitian, scaled(c, part, "hamiltonian")))
    jumps = tuple(tuple((form, constant(c)) for form, c in terms) for terms in drive.jumps)
    rates = tuple(scaled(rate, np.real, "rates") for rate in drive.rates)
    return with_drive(system, Drive(tuple(hamiltonian), jumps, rates, drive.zero, signed=False))


def _describe(coefficient: Coefficient) -> str:
    return f"{coefficient.name or 'A coefficient'} ({coefficient.value})"


def _normalized_jump(
    coefficients: tuple[Coefficient, ...], inner: InnerParameters
) -> tuple[list[Dual], Dual]:
    """A jump operator's coefficients as a unit vector, and their squared norm, to join its rate.

    A user often writes √γ·L. At γ = 0 the coefficient has no derivative but its square has one,
    which is found here as a limit.
    """
    units, square = _unit_vector_and_square(coefficients, inner.columns, inner.num_bindings)
    is_singular = ~np.isfinite(list(square.derivatives.values())).all(axis=0) & (square.values == 0)
    if not is_singular.any():
        return units, square
    limits = []
    for small in _NEAR_ZERO:
        columns = {
            p: np.where(is_singular & (values == 0), small, values)
            for p, values in inner.columns.items()
        }
        units, nearby = _unit_vector_and_square(coefficients, columns, inner.num_bindings)
        limits.append(np.array(list(nearby.derivatives.values()))[:, is_singular])
    turns = np.array([d for unit in units for d in unit.derivatives.values()])[:, is_singular]
    keeps_shape = (np.abs(turns) * nearby.values[is_singular] < 1e-20).all()
    if not (keeps_shape and np.allclose(limits[0], limits[1], rtol=1e-9, atol=1e-20)):
        raise InputError(
            f"The jump with {_describe(coefficients[0])} has no finite derivative where it "
            "vanishes. Give its strength as a rate."
        )
    units = [unit.only_where(~is_singular) for unit in units]
    return units, Dual(square.values, nearby.derivatives)


def _unit_vector_and_square(
    coefficients: tuple[Coefficient, ...], columns: Mapping[Parameter, np.ndarray], count: int
) -> tuple[list[Dual], Dual]:
    """The entries of c/‖c‖, and ‖c‖², for a vector c of coefficients at ``count`` bindings.

    A common phase does not change the dissipator, so it is left out of the derivatives.
    """
    duals = [differentiate(c.value, columns, count) for c in coefficients]
    # By (coefficient, binding).
    values = np.array([dual.values for dual in duals], dtype=complex)
    norms = np.linalg.norm(values, axis=0)
    inverse = 1 / np.where(norms == 0, np.inf, norms)
    units = values * inverse
    of_units, of_square = {}, {}
    with np.errstate(invalid="ignore"):
        for parameter in {p for c in coefficients for p in c.parameters}:
            change = np.array([dual.derivatives.get(parameter, np.zeros(count)) for dual in duals])
            parallel = (units.conj() * change).sum(axis=0)
            orthogonal = change - parallel * units
            orthogonal[np.abs(orthogonal) < ROUNDING * np.abs(parallel)] = 0
            of_units[parameter] = orthogonal * inverse
            of_square[parameter] = 2 * norms * parallel.real
    entries = [Dual(unit, {p: d[k] for p, d in of_units.items()}) for k, unit in enumerate(units)]
    return entries, Dual(norms**2, of_square)
