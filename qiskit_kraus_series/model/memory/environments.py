"""Reading QuTiP's bosonic environments into plain values, which can be compared and pickled.

An environment that is a sum of exponentials is kept as ``Exponentials``. Any other becomes a
``Table`` of its power spectrum or its correlation function, and is fitted when a run's times are
known.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...exceptions import InputError, KrausSeriesError
from ..numbers import SOLVER_ROUNDING, read_real
from .tables import (
    Function,
    Table,
    digest_of,
    find_lines,
    find_range,
    probes_up_to,
    resolved_time,
    tabulate,
    too_rough,
)

Bohr = Callable[[], np.ndarray]
"""Finds the system's Bohr frequencies, for the baths that need them."""

_RINGING = 16
"""A ringing C(t) is tabulated to this multiple of ``resolved_time``, or about 200 periods."""


@dataclass(frozen=True, eq=False)
class Exponentials:
    """A bath's correlation function, as C(t) = Σ (real + i·imag)·exp(-rate·t).

    Attributes:
        rates: The complex decay rate of each term. With each, its conjugate is among them.
        real: The coefficients of the terms in the real part of C(t).
        imag: The coefficients of the terms in the imaginary part of C(t).
        partners: For each term, the number of its complex conjugate.
        instant: The integral over positive times of a further part that decays at once. This is the
            Markovian terminator of the HEOM.
    """

    rates: np.ndarray
    real: np.ndarray
    imag: np.ndarray
    partners: np.ndarray
    instant: complex = 0.0

    @classmethod
    def of(cls, coefficients: Any, rates: Any, instant: complex = 0.0) -> Exponentials:
        """Build it from C(t) = Σ coefficient·exp(-rate·t), merging equal rates."""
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

    @property
    def variance(self) -> float:
        """A bound on |C(t)|, without the instant part."""
        return float(np.abs(self.real + 1j * self.imag).sum())

    def plus(self, other: Exponentials) -> Exponentials:
        """The bath that acts as these two do through one coupling."""
        coefficients = np.concatenate([own.real + 1j * own.imag for own in (self, other)])
        rates = np.concatenate([self.rates, other.rates])
        return Exponentials.of(coefficients, rates, self.instant + other.instant)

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


def read_environment(value: Any, name: str, bohr: Bohr) -> Environment | None:
    """Read a QuTiP ``BosonicEnvironment``. Returns ``None`` if it has no strength."""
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
        return _read_correlation(value.correlation_function, value.tMax, name)
    spectrum = value.power_spectrum
    if value.T:
        near_zero = _values(spectrum, name.capitalize(), np.array([1e-20 * value.T]))
        if not np.isfinite(near_zero).all():
            spectrum = partial(_thermal_spectrum, value.spectral_density, value.T)
    # The peaks of QuTiP's own formulas have tails, by which the ordinary probes find them.
    formulas = qutip.DrudeLorentzEnvironment, qutip.UnderDampedEnvironment, qutip.OhmicEnvironment
    end = getattr(value, "wMax", None)
    return _read_spectrum(spectrum, end, name, None if type(value) in formulas else bohr)


def is_shifted(value: Any) -> bool:
    """Whether an environment is half of a shifted Drude-Lorentz bath, with complex parameters."""
    is_drude = isinstance(value, require_qutip().DrudeLorentzEnvironment)
    return is_drude and (np.iscomplexobj(value.gamma) or np.iscomplexobj(value.lam))


def read_shifted(halves: Sequence[Any], name: str) -> Environment | None:
    """Read Drude-Lorentz baths with complex parameters as one bath, whose spectrum must be real.

    QuTiP's own functions drop the imaginary part of each half, or fail on it.
    """
    terms = [
        (read_real(half.T, f"The temperature of {name}"), half.lam, half.gamma) for half in halves
    ]
    conjugates = [(T, np.conj(lam), np.conj(gamma)) for T, lam, gamma in terms]
    if Counter(terms) != Counter(conjugates):
        raise InputError(
            f"{name.capitalize()} has a complex gamma or lam, so its spectral density is not real. "
            "For a shifted Drude-Lorentz bath, add a second one with the conjugate values, at the "
            "same temperature and with the same coupling."
        )

    def density(lam: complex, gamma: complex, w: np.ndarray) -> np.ndarray:
        return (2 * lam * gamma * w / (gamma**2 + w**2)).real

    def spectrum(w: np.ndarray) -> np.ndarray:
        parts = [_thermal_spectrum(partial(density, lam, gamma), T, w) for T, lam, gamma in terms]
        return np.sum(parts, axis=0)

    return _read_spectrum(spectrum, None, name, None)


def _thermal_spectrum(density: Function, temperature: float, frequencies: np.ndarray) -> np.ndarray:
    """The power spectrum S(ω) of a spectral density at a temperature.

    QuTiP's formula loses its digits far below the temperature, where a sub-Ohmic spectrum is large.
    """
    return 2 * density(np.abs(frequencies)) / np.abs(np.expm1(-frequencies / temperature))


def _read_exponentials(environment: Any, name: str) -> Exponentials | None:
    """Read a QuTiP environment that is a sum of exponentials, none of which may grow."""
    terms = [(term.coefficient, term.exponent) for term in environment.exponents]
    table = np.array([term for term in terms if term[0] != 0], dtype=complex).reshape(-1, 2)
    if not np.isfinite(table).all():
        raise InputError(f"An exponent or a coefficient of {name} is NaN or infinite.")
    coefficients, rates = table.T
    if (rates.real < -SOLVER_ROUNDING * np.abs(rates)).any():
        raise InputError(
            f"The correlation function of {name} grows: an exponent has the real part "
            f"{rates.real.min():g}. Fit it again, or give the environment that it was fitted to."
        )
    return Exponentials.of(coefficients, rates) if len(rates) else None


def _read_spectrum(spectrum: Any, end: Any, name: str, bohr: Bohr | None) -> Table | None:
    """Tabulate a power spectrum up to the frequency ``end``, or as far as it matters.

    It is searched for narrow lines, unless ``bohr`` is ``None``.
    """
    name = f"The power spectrum of {name}"
    values, end = partial(_values, spectrum, name), _read_end(end, name, "wMax")
    lines = np.zeros(0) if bohr is None else find_lines(values, end, bohr())
    probes = find_range(values, lines) if end is None else probes_up_to(end)
    if probes is None:
        raise InputError(f"{name} does not fall off. Give it a cutoff, or give wMax.")
    nearest, probes = probes[0], np.concatenate([-probes[::-1], probes])

    def checked(points: np.ndarray) -> np.ndarray:
        # A spectrum may have no value at 0, where it has no area either.
        return _finite_values(spectrum, name, np.where(points == 0, nearest, points))

    seen = checked(probes)
    if not seen.any() and not len(lines):
        return None
    _check_positive(probes, seen, name)
    table = tabulate(checked, probes, seen, lines)
    if table is None:
        raise too_rough(name)
    if len(lines):
        _check_positive(*table, name)
    return Table(*table, is_spectrum=True)


def _read_correlation(correlation: Any, end: Any, name: str) -> Table | None:
    """Tabulate a correlation function up to the time ``end``, or as far as it matters.

    If it rings for longer than a table can hold, the table is cut short and says so.
    """
    name = f"The correlation function of {name}"
    values, end = partial(_values, correlation, name), _read_end(end, name, "tMax")
    checked = partial(_finite_values, correlation, name)

    def ranges() -> Iterator[tuple[np.ndarray, bool]]:
        whole = find_range(values, np.zeros(0)) if end is None else probes_up_to(end)
        if whole is not None:
            yield whole, False
        reach = min(_RINGING * resolved_time(values), np.inf if whole is None else whole[-1] / 2)
        for shorter in (1, 4, 16):
            yield probes_up_to(reach / shorter), True

    for probes, is_cut in ranges():
        probes = np.append(0.0, probes)
        seen = checked(probes)
        if not seen.any():
            return None
        if table := tabulate(checked, probes, seen, np.zeros(0)):
            return Table(*table, is_spectrum=False, is_cut=is_cut)
    raise too_rough(name)


def _read_end(end: Any, name: str, bound: str) -> float | None:
    """Read the end of a function's range, which QuTiP's argument ``bound`` gave, if it has one."""
    if end is None:
        return None
    end = read_real(end, f"{name} has a {bound} that")
    if end == 0:
        raise InputError(f"{name} has {bound} = 0. Give the range in which it is not zero.")
    return end


def _check_positive(frequencies: np.ndarray, values: np.ndarray, name: str) -> None:
    """Refuse a spectrum whose negative area is over 1% of its positive area."""
    if _area(frequencies, -values) > 0.01 * _area(frequencies, values):
        raise InputError(
            f"{name} is negative at ω = {frequencies[np.argmin(values * np.abs(frequencies))]:g}, "
            "which no bath's is. Check the signs of its parameters."
        )


def _finite_values(function: Any, name: str, points: np.ndarray) -> np.ndarray:
    values = _values(function, name, points)
    if not np.isfinite(values).all():
        raise InputError(f"{name} is NaN or infinite at {points[~np.isfinite(values)][0]:g}.")
    return values


def _area(points: np.ndarray, values: np.ndarray) -> float:
    """The area under the positive part of a function."""
    return float(np.trapezoid(np.maximum(values, 0), points))


def _values(function: Any, name: str, points: np.ndarray) -> np.ndarray:
    """Evaluate a user's function on an array, and name it in any error."""
    try:
        with np.errstate(all="ignore"):
            return np.broadcast_to(function(points), points.shape) + 0.0
    except Exception as error:
        way_out = "A function must take an array, and its parameters must be real."
        if "temperature" in str(error):
            way_out = "A spectral density needs a temperature T."
        raise InputError(f"{name} raised {error!r}. {way_out}") from error
