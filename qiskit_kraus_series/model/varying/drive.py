"""A Lindblad equation whose operators are sums of constant ones with varying coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from qiskit.circuit import Parameter

from ...exceptions import InputError
from ..forms import Form, PauliSum, combine
from ..numbers import SINGLE, fits_single
from .coefficients import Coefficient, WeightedRate

DrivenOperator = tuple[tuple[Form, Coefficient], ...]
"""The operator Σ f·A, as pairs of a constant operator A and its coefficient f."""


@dataclass(frozen=True, eq=False)
class Drive:
    """A Lindblad equation with coefficients that may depend on time or on parameters.

    Attributes:
        hamiltonian: The terms of H. They need not be Hermitian each, but their sum must be.
        jumps: The terms of each jump operator.
        rates: The rate of each jump.
        zero: The zero operator, which shows the form and size even where a sum has no terms.
        signed: Whether rates may be negative.
        parameters: The parameters of the whole system, in the order in which values are given.
        only_dips: Whether ``signed`` is set only because a spline dips below 0 between its samples.
            The user's own rates must then not be negative.
    """

    hamiltonian: DrivenOperator
    jumps: tuple[DrivenOperator, ...]
    rates: tuple[Coefficient, ...]
    zero: Form
    signed: bool
    parameters: tuple[Parameter, ...] = ()
    only_dips: bool = False

    @cached_property
    def coefficients(self) -> list[Coefficient]:
        """The distinct coefficients of H, of the jumps and of the rates."""
        sums = (self.hamiltonian, *self.jumps)
        return list(dict.fromkeys([*(f for terms in sums for _, f in terms), *self.rates]))

    @cached_property
    def functions(self) -> list[Coefficient]:
        return [coefficient for coefficient in self.coefficients if coefficient.is_function]

    @property
    def is_constant(self) -> bool:
        return all(coefficient.is_number for coefficient in self.coefficients)

    def with_operators(self, change: Callable[[Any], Form]) -> Drive:
        """Apply ``change`` to every constant operator, and drop the terms that become zero."""

        def each(terms: DrivenOperator) -> DrivenOperator:
            return tuple((new, f) for form, f in terms if (new := change(form)).size)

        return replace(
            self,
            hamiltonian=each(self.hamiltonian),
            jumps=tuple(map(each, self.jumps)),
            zero=change(self.zero),
        )

    def with_coefficients(self, change: Callable[[Coefficient], Coefficient]) -> Drive:
        """Apply ``change`` to every coefficient, once for each distinct one."""
        new = {coefficient: change(coefficient) for coefficient in self.coefficients}
        hamiltonian, *jumps = (
            tuple((form, new[f]) for form, f in terms) for terms in (self.hamiltonian, *self.jumps)
        )
        return replace(
            self,
            hamiltonian=hamiltonian,
            jumps=tuple(jumps),
            rates=tuple(new[f] for f in self.rates),
        )

    def with_jumps(self, numbers: Sequence[int]) -> Drive:
        """Keep only the jumps with these numbers."""
        jumps = tuple(self.jumps[n] for n in numbers)
        rates = tuple(self.rates[n] for n in numbers)
        if self.only_dips and not any(rate.may_dip for rate in rates):
            return replace(self, jumps=jumps, rates=rates, signed=False, only_dips=False)
        return replace(self, jumps=jumps, rates=rates)

    def at_values(self, values: np.ndarray) -> Drive:
        """Bind the system's parameters to these values, given in the order of ``parameters``."""
        bound: Mapping[Parameter, float] = dict(zip(self.parameters, values.tolist()))
        return self.with_coefficients(lambda coefficient: coefficient.bound(bound))

    def constant(self) -> tuple[Form, tuple[Form, ...], np.ndarray]:
        """Return H, the jumps and the checked rates, once every coefficient is a number."""
        hamiltonian, *jumps = (
            combine(((form, f.value) for form, f in terms), self.zero)  # type: ignore[misc]
            for terms in (self.hamiltonian, *self.jumps)
        )
        for rate in self.rates:
            self.check_rate(rate, np.array([rate.value]), None)
        return hamiltonian, tuple(jumps), np.array([rate.value for rate in self.rates]).real

    def generic(self) -> tuple[Form, tuple[Form, ...]]:
        """Return H and the jumps at generic coefficients, with which no terms cancel.

        Whatever structure these have, such as independent blocks or a conserved charge, holds at
        every time and for all values of the parameters.
        """

        def mixed(terms: DrivenOperator) -> Form:
            # Irrational phases and sizes, so that no sum or product of terms vanishes by chance.
            k = np.arange(len(terms))
            factors = np.exp(1j * np.sqrt(2 + np.pi * k)) * np.sqrt(3 + k % 7)
            parts = ((form, factor / form.size) for (form, _), factor in zip(terms, factors))
            return combine(parts, self.zero)

        half = mixed(self.hamiltonian)
        return combine([(half, 1), (half.adjoint(), 1)], self.zero), tuple(map(mixed, self.jumps))

    def check_rate(self, rate: Coefficient, values: np.ndarray, times: np.ndarray | None) -> None:
        """Refuse a rate whose ``values`` are complex, or negative where that is not allowed.

        ``times`` are the times of the values, or ``None`` for a rate that is no function.
        """
        if isinstance(weighted := rate.value, WeightedRate) and times is not None:
            own = np.array([weighted.rate_at(time) for time in times.tolist()], dtype=complex)
            self.check_rate(weighted.rate, own, times)
            return
        floor = 0 if times is None else 1e-12 * np.abs(values).max()
        faults = [(np.abs(values.imag) > floor, "must be real", "")]
        if self.only_dips or not self.signed:
            way_out = " If that is meant, pass allow_negative_rates=True."
            faults.append((values.real < -floor, "must not be negative", way_out))
        for is_wrong, rule, way_out in faults:
            if is_wrong.any():
                value = values[is_wrong][0]
                shown = value if value.imag else value.real
                when = "" if times is None else f" at t = {times[is_wrong][0]:g}"
                raise InputError(f"{rate.name} {rule}, but is {shown:g}{when}.{way_out}")

    @cached_property
    def _has_hermitian_terms(self) -> bool:
        return all(_items(form) == _items(form.adjoint()) for form, _ in self.hamiltonian)

    @cached_property
    def _skews(self) -> tuple[np.ndarray, np.ndarray]:
        """The anti-Hermitian parts of H's terms times 1, and then times i, by (part, entry).

        Also returns a table with fewer columns, in which each combination of rows has the same
        norm.
        """
        forms = [form for form, _ in self.hamiltonian]
        # The anti-Hermitian part is linear in the real and imaginary parts of the factors.
        skews = [
            combine([(form, z), (form.adjoint(), -np.conj(z))], self.zero)
            for z in (1, 1j)
            for form in forms
        ]
        items = [_items(skew) for skew in skews]
        column = {
            key: k for k, key in enumerate(dict.fromkeys(key for own in items for key in own))
        }
        table = np.zeros((len(skews), len(column) + 1), dtype=complex)
        for row, own in zip(table, items):
            row[[column[key] for key in own]] = list(own.values())
        return table, np.asarray(np.linalg.qr(table.T, mode="r")).T

    def check_hermitian(self, factors: np.ndarray, times: np.ndarray | None) -> None:
        """Refuse an H that is not Hermitian at the coefficients ``factors[sample, term]``.

        ``times`` are the times of the samples, if they have any.
        """
        forms = [form for form, _ in self.hamiltonian]
        if not forms or (not factors.imag.any() and self._has_hermitian_terms):
            return
        table, basis = self._skews
        misses = np.abs(np.hstack([factors.real, factors.imag]) @ basis).max(axis=1)
        sizes = np.abs(factors).max(axis=0) * [form.size for form in forms]
        varying = [not f.is_number for _, f in self.hamiltonian]
        rounding = max(1e-9 * sizes[varying].sum(), 1e-12 * sizes.sum())
        wrong = misses > rounding
        if wrong.any():
            wrong = misses > rounding + self._single_rounding(factors)
        if wrong.any():
            first = int(np.argmax(misses > misses.max() / 1e3))
            parts = np.abs(
                factors[first].real[:, None] * table[: len(forms)]
                + factors[first].imag[:, None] * table[len(forms) :]
            )
            name = self.hamiltonian[int(parts.max(axis=1).argmax())][1].name or "a constant term"
            when = "" if times is None else f" at t = {times[first]:g}"
            raise InputError(
                f"hamiltonian is not Hermitian{when}, mostly through {name}. Add the conjugate "
                "term, and give loss as jump_operators."
            )

    def _single_rounding(self, factors: np.ndarray) -> float:
        """What functions in single precision can leave of their terms' anti-Hermitian parts."""
        of_real, of_imag = np.abs(self._skews[0]).max(axis=1).reshape(2, -1)
        skews = (np.abs(factors.real) * of_real + np.abs(factors.imag) * of_imag).max(axis=0)
        is_single = [
            f.is_function and fits_single(values)
            for (_, f), values in zip(self.hamiltonian, factors.T)
        ]
        return float(32 * SINGLE * skews[is_single].sum())

    def content(self) -> tuple[Any, ...]:
        """A hashable value that is equal for equal operators and coefficients."""
        sums = (self.hamiltonian, *self.jumps)
        return *(tuple((form.content(), f) for form, f in terms) for terms in sums), self.rates


def _items(form: Form) -> dict[Any, complex]:
    """The nonzero numbers of an operator, by Pauli string or by place in the matrix."""
    if isinstance(form, PauliSum):
        return form.terms
    return dict(zip((form.rows * form.dim + form.cols).tolist(), form.values.tolist()))
