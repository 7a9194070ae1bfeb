"""Systems whose coefficients and rates are knobs."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, reduce
from typing import Any

import numpy as np
from qiskit.circuit import Parameter

from ...exceptions import InputError
from ...model.system import LindbladSystem, drive_of, with_drive
from ...model.varying.coefficients import Coefficient
from ...model.varying.drive import Drive, Sum, combine
from ...model.varying.sampled_jumps import with_interpolated_products
from .expressions import Dual, differentiate
from .table import Knobs

_NUDGES = (1e-60, 1e-120)
"""Stand-ins for a parameter of 0 under a root. The slopes at both must agree."""
_ROUNDING = 1e-13


def with_knobs(system: LindbladSystem, knobs: Knobs) -> LindbladSystem:
    """The system with knobs for its expressions. None serves two of H, the jumps and the rates."""
    drive = drive_of(system)
    if drive is None or not drive.parameters:
        return system

    @cache
    def factor(coefficient: Coefficient, role: str) -> Coefficient:
        if not coefficient.parameters:
            return coefficient
        knob = knobs.add_complex(knobs.read(coefficient.value), _describe(coefficient))
        return replace(coefficient, value=knob)

    @cache
    def plain_rate(rate: Coefficient) -> Coefficient:
        if not rate.parameters:
            return rate
        return replace(rate, value=knobs.add(_read_rate(rate, drive, knobs), _describe(rate)))

    @cache
    def jump(factors: tuple[Coefficient, ...], rate: Coefficient) -> list[Coefficient]:
        """The factors, and then the rate."""
        if rate.is_function or not factors or not all(f.parameters for f in factors):
            return [*(factor(f, "jump") for f in factors), plain_rate(rate)]
        units, square = _size_apart(factors, knobs)
        scaled = knobs.add(_read_rate(rate, drive, knobs).times(square), _describe(factors[0]))
        new = [knobs.add_complex(unit, _describe(f)) for f, unit in zip(factors, units)]
        return [replace(f, value=value) for f, value in zip((*factors, rate), (*new, scaled))]

    hamiltonian = tuple((form, factor(f, "hamiltonian")) for form, f in drive.hamiltonian)
    jumps, rates = [], []
    for terms, rate in zip(drive.jumps, drive.rates):
        *factors, new_rate = jump(tuple(f for _, f in terms), rate)
        jumps.append(tuple((form, f) for (form, _), f in zip(terms, factors)))
        rates.append(new_rate)
    return with_drive(
        system, replace(drive, hamiltonian=hamiltonian, jumps=tuple(jumps), rates=tuple(rates))
    )


def frozen(system: LindbladSystem, times: np.ndarray, duration: Dual, knobs: Knobs) -> Any:
    """A constant system, for a time of 1: a driven one's generator at these times × a duration.

    The duration is 0, so only its slopes count.
    """
    drive = drive_of(system)
    assert drive is not None
    drive = with_interpolated_products(drive)

    @cache
    def values(coefficient: Coefficient) -> np.ndarray:
        if not coefficient.is_function:
            return knobs.read(coefficient.value).values
        found = []
        for place, time in enumerate(times.tolist()):
            bound = coefficient.bound({p: knobs.columns[p][place] for p in drive.parameters})
            found.append(bound.at(time))
        return np.array(found)

    @cache
    def scaled(coefficient: Coefficient, part: Any, role: str) -> Coefficient:
        dual = duration.times(Dual(part(values(coefficient)), {}))
        return Coefficient(knobs.add(dual, _describe(coefficient)), coefficient.name)

    @cache
    def held(coefficient: Coefficient) -> Coefficient:
        if coefficient.is_number:
            return coefficient
        dual = Dual(values(coefficient), {})
        return Coefficient(knobs.add_complex(dual, _describe(coefficient)), coefficient.name)

    # In Hermitian parts, since a function and its conjugate may round differently.
    hamiltonian = []
    for form, f in drive.hamiltonian:
        for phase, part in ((0.5, np.real), (0.5j, np.imag)):
            half = combine([(form, phase), (form.adjoint(), np.conj(phase))], drive.zero)
            if half.size and part(values(f)).any():
                hamiltonian.append((half, scaled(f, part, "hamiltonian")))
    jumps: list[Sum] = [tuple((form, held(f)) for form, f in terms) for terms in drive.jumps]
    rates = [scaled(rate, np.real, "rate") for rate in drive.rates]
    return with_drive(
        system, Drive(tuple(hamiltonian), tuple(jumps), tuple(rates), drive.zero, signed=False)
    )


def _describe(coefficient: Coefficient) -> str:
    return f"{coefficient.name or 'A coefficient'} ({coefficient.value})"


def _read_rate(rate: Coefficient, drive: Drive, knobs: Knobs) -> Dual:
    dual = knobs.read(rate.value)
    drive.check_rate(rate, dual.values, None)
    return dual


def _size_apart(factors: tuple[Coefficient, ...], knobs: Knobs) -> tuple[list[Dual], Dual]:
    """A jump's factors as a unit vector, and their squared size, which then joins the rate.

    That square is smooth where a factor √γ is not. A common phase does nothing and gets no slope.
    """
    units, square = _polar(factors, knobs.columns, knobs.count)
    is_singular = ~np.isfinite(list(square.slopes.values())).all(axis=0) & (square.values == 0)
    if not is_singular.any():
        return units, square
    limits = []
    for nudge in _NUDGES:
        columns = {
            p: np.where(is_singular & (values == 0), nudge, values)
            for p, values in knobs.columns.items()
        }
        units, nudged = _polar(factors, columns, knobs.count)
        limits.append(np.array(list(nudged.slopes.values()))[:, is_singular])
    turns = np.array([slope for unit in units for slope in unit.slopes.values()])[:, is_singular]
    is_straight = (np.abs(turns) * nudged.values[is_singular] < 1e-20).all()
    if not (is_straight and np.allclose(limits[0], limits[1], rtol=1e-9, atol=1e-20)):
        raise InputError(
            f"The jump with {_describe(factors[0])} has no finite derivative where it vanishes. "
            "Give its strength as a rate."
        )
    for unit in units:
        for slope in unit.slopes.values():
            slope[is_singular] = 0
    return units, Dual(square.values, nudged.slopes)


def _polar(
    factors: tuple[Coefficient, ...], columns: Mapping[Parameter, np.ndarray], count: int
) -> tuple[list[Dual], Dual]:
    duals = [differentiate(f.value, columns, count) for f in factors]
    # By (factor, place).
    values = np.array([dual.values for dual in duals], dtype=complex)
    sizes = np.linalg.norm(values, axis=0)
    inverse = 1 / np.where(sizes == 0, np.inf, sizes)
    units = values * inverse
    turns, growths = {}, {}
    with np.errstate(invalid="ignore"):
        for parameter in reduce(set.union, (f.parameters for f in factors)):
            slopes = np.array([dual.slopes.get(parameter, np.zeros(count)) for dual in duals])
            along = (units.conj() * slopes).sum(axis=0)
            across = slopes - along * units
            across[np.abs(across) < _ROUNDING * np.abs(along)] = 0
            turns[parameter], growths[parameter] = across * inverse, 2 * sizes * along.real
    found = [Dual(unit, {p: own[k] for p, own in turns.items()}) for k, unit in enumerate(units)]
    return found, Dual(sizes**2, growths)
