"""The errors this package raises."""

from qiskit.exceptions import QiskitError


class KrausSeriesError(QiskitError):
    """A refusal by this package. The message names the cause and the way out."""

    def __str__(self) -> str:
        return str(self.message)


class TooManyTimes(KrausSeriesError):
    """A table is too large, and may fit if the times are taken in smaller stages."""


class InputError(KrausSeriesError, ValueError):
    """An argument is wrong. Also a ``ValueError``, as Qiskit's primitives raise for bad PUBs."""
