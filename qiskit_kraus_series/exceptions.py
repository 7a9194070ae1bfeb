"""The errors that this package raises, and the way in which it warns."""

import inspect
import warnings

from qiskit.exceptions import QiskitError


class KrausSeriesError(QiskitError):
    """The base class of this package's errors. The message names the cause and the way out.

    It is raised for a request that is past a limit, or that a method or a primitive cannot serve.
    The errors for a wrong argument derive from it and from ``ValueError``.
    """

    def __str__(self) -> str:
        return str(self.message)


class TooManyTimes(KrausSeriesError):
    """A table of numbers would be too large. It may fit if fewer times are taken at once."""


class InputError(KrausSeriesError, ValueError):
    """An argument is wrong. Also a ``ValueError``, as Qiskit's primitives raise for bad PUBs."""


class NotFinite(InputError):
    """An array or an operator holds NaN or infinity."""


def warn_caller(message: str) -> None:
    """Issue a warning that points at the user's line which called into this package.

    Python shows a warning only once for each line, so a loop of the user's does not repeat it.
    """
    package = __name__.partition(".")[0]
    frame = inspect.currentframe()
    depth = level = 1
    while frame is not None:
        if frame.f_globals.get("__name__", "").partition(".")[0] == package:
            level = depth + 1
        frame = frame.f_back
        depth += 1
    warnings.warn(message, stacklevel=level)
