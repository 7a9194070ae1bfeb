"""Reading QuTiP's bosonic environments into values, which can be compared and pickled."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...exceptions import InputError, KrausSeriesError
from ..numbers import read_real
from .tables import Table, digest_of, tabulate

_DECADES = 24
"""How far a function is followed toward 0, and toward infinity if its range is not stated."""
_EVEN_PROBES = 2**14
_NEGLIGIBLE = 1e-12


@dataclass(frozen=True, eq=False)
class Exponentials:
    """C(t) = Σ (real + i·imag) exp(-rate·t), and a part ``instant`` that has no memory.

    The sums over ``real`` and over ``imag`` are real functions: term ``partners[k]`` is the
    conjugate of term k. ``instant`` is the integral of its part over positive times.
    """

    rates: np.ndarray
    real: np.ndarray
    imag: np.ndarray
    partners: np.ndarray
    instant: complex = 0.0

    @classmethod
    def of(cls, coefficients: Any, rates: Any, instant: complex = 0.0) -> Exponentials:
        """From C(t) = Σ coefficient·exp(-rate·t), with each rate held once."""
        distinct: list[complex] = []

        def number_of(rate: complex) -> int:
            for number, known in enumerate(distinct):
                if abs(known - rate) <= 1e-9 * abs(rate):
                    return number
            distinct.append(rate)
            return len(distinct) - 1

        pairs = [(number_of(rate), number_of(np.conj(rate))) for rate in rates]
        sums, partners = np.zeros(len(distinct), dtype=complex), np.arange(len(distinct))
        for coefficient, (own, partner) in zip(coefficients, pairs):
            sums[own] += coefficient
            partners[[own, partner]] = partner, own
        mirrored, held = sums[partners].conj(), np.array(distinct, dtype=complex)
        held = (held + held[partners].conj()) / 2
        return cls(held, (sums + mirrored) / 2, (sums - mirrored) / 2j, partners, instant)

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.rates, self.real, self.imag)


Environment = Exponentials | Table


def require_qutip() -> Any:
    """The QuTiP module, which is optional."""
    way_out = 'Install it with pip install "qiskit-kraus-series[baths]", or ".[baths]" in a clone.'
    try:
        import qutip
    except ImportError as error:
        raise MissingQutip(f"baths need QuTiP, which is not installed. {way_out}") from error
    if not hasattr(getattr(qutip, "BosonicEnvironment", None), "approximate"):
        raise MissingQutip(f"baths need QuTiP 5.2 or later, not {qutip.__version__}. {way_out}")
    return qutip


class MissingQutip(KrausSeriesError, ImportError):
    """The optional extra is not installed."""


def read_environment(value: Any, name: str) -> Environment | None:
    """``None`` if it has no strength."""
    qutip = require_qutip()
    if not isinstance(value, qutip.BosonicEnvironment):
        hint = " Of the pair that approximate returns, give the first."
        raise InputError(
            f"{name.capitalize()} must be a QuTiP BosonicEnvironment, such as "
            f"DrudeLorentzEnvironment, not {type(value).__name__}."
            + (hint if isinstance(value, tuple) else "")
        )
    if isinstance(value, qutip.ExponentialBosonicEnvironment):
        return _read_exponentials(value, name)
    if value.T is not None:
        read_real(value.T, f"The temperature of {name}")
    # QuTiP's transforms between the two functions are coarse, so read the one that was given.
    if hasattr(value, "tMax"):
        return _read_table(value.correlation_function, value.tMax, name, is_spectrum=False)
    spectrum = value.power_spectrum
    if value.T:
        near_zero = _values(spectrum, name.capitalize(), np.array([1e-20 * value.T]))
        if not np.isfinite(near_zero).all():
            spectrum = partial(_thermal_spectrum, value)
    return _read_table(spectrum, getattr(value, "wMax", None), name, is_spectrum=True)


def _thermal_spectrum(environment: Any, frequencies: np.ndarray) -> np.ndarray:
    """QuTiP's own loses its digits far below the temperature, where a sub-Ohmic one is large."""
    density = environment.spectral_density(np.abs(frequencies))
    return 2 * density / np.abs(np.expm1(-frequencies / environment.T))


def _read_exponentials(environment: Any, name: str) -> Exponentials | None:
    terms = [(term.coefficient, term.exponent) for term in environment.exponents]
    table = np.array([term for term in terms if term[0] != 0], dtype=complex).reshape(-1, 2)
    if not np.isfinite(table).all():
        raise InputError(f"An exponent or a coefficient of {name} is NaN or infinite.")
    coefficients, rates = table.T
    if (rates.real < -_NEGLIGIBLE * np.abs(rates)).any():
        raise InputError(
            f"The correlation function of {name} grows: an exponent has the real part "
            f"{rates.real.min():g}. Fit it again, or give the environment that it was fitted to."
        )
    return Exponentials.of(coefficients, rates) if len(rates) else None


def _read_table(function: Any, end: Any, name: str, *, is_spectrum: bool) -> Table | None:
    what, bound = ("power spectrum", "wMax") if is_spectrum else ("correlation function", "tMax")
    name = f"The {what} of {name}"
    if end is None:
        probes = _find_range(partial(_values, function, name), name, bound)
    else:
        end = read_real(end, f"{name} has a {bound} that")
        if end == 0:
            raise InputError(f"{name} has {bound} = 0. Give the range in which it is not zero.")
        even = np.linspace(0, end, _EVEN_PROBES + 1)[1:]
        probes = np.union1d(even, end * np.logspace(-_DECADES, -0.01, 100 * _DECADES))
    probes = np.concatenate([-probes[::-1] if is_spectrum else [0.0], probes])

    def checked(points: np.ndarray) -> np.ndarray:
        # A spectrum may have no value at 0, where it has no area either.
        points = np.where(points == 0, probes[len(probes) // 2], points) if is_spectrum else points
        values = _values(function, name, points)
        if not np.isfinite(values).all():
            raise InputError(f"{name} is NaN or infinite at {points[~np.isfinite(values)][0]:g}.")
        return values

    seen = checked(probes)
    if not seen.any():
        return None
    if is_spectrum and _area(probes, -seen) > 0.01 * _area(probes, seen):
        raise InputError(
            f"{name} is negative at ω = {probes[np.argmin(seen * np.abs(probes))]:g}, which no "
            "bath's is. Check the signs of its parameters."
        )
    return Table(*tabulate(checked, probes, seen, name), is_spectrum)


def _area(points: np.ndarray, values: np.ndarray) -> float:
    return float(np.trapezoid(np.maximum(values, 0), points))


def _values(function: Any, name: str, points: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(points), points.shape) + 0.0
    except Exception as error:
        raise InputError(
            f"{name} raised {error!r}. A spectral density needs a temperature T, and a function "
            "must take an array."
        ) from error


def _find_range(function: Callable[[np.ndarray], np.ndarray], name: str, bound: str) -> np.ndarray:
    """Positive probes that reach as far as the function matters, in whatever units."""
    probes = np.logspace(-_DECADES, _DECADES, 400 * _DECADES + 1)
    sizes = np.maximum(np.abs(function(probes)), np.abs(function(-probes)))
    if not np.isfinite(sizes).any():
        return probes
    # Far out, a formula may overflow where it stands for 0.
    sizes = np.nan_to_num(sizes, posinf=0.0)
    if sizes[-1] > 0.5 * sizes[-201]:
        raise InputError(f"{name} does not fall off. Give it a cutoff, or give {bound}.")
    areas = sizes * probes
    middle = np.argmax(areas >= areas.max() / 2)
    last = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes[middle])[-1]
    end = probes[min(last + 1, len(probes) - 1)]
    even = np.linspace(0, min(8 * probes[middle], end), _EVEN_PROBES + 1)[1:]
    return np.union1d(even, probes[probes <= end])
