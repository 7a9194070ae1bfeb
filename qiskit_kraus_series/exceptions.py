"""The errors this package raises."""

import inspect
import warnings

from qiskit.exceptions import QiskitError


class KrausSeriesError(QiskitError):
    """A refusal by this package. The message names the cause and the way out."""

    def __str__(self) -> str:
        return str(self.message)


class TooManyTimes(KrausSeriesError):
    """A table is too large, and may fit if the times are taken in smaller stages."""


class InputError(KrausSeriesError, ValueError):
    """An argument is wrong. Also a ``ValueError``, as Qiskit's primitives raise for bad PUBs."""


class NotFinite(InputError):
    """An array or an operator holds NaN or infinity."""


def warn_caller(message: str) -> None:
    """Warn at the user's line, at which Python shows a repeated warning once."""
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    depth = level = 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            level = depth + 1
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=level)
