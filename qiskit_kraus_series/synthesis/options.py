"""What the construction of a term may spend."""

from __future__ import annotations

from dataclasses import dataclass

from ..circuit.sketch import Sketch
from ..exceptions import KrausSeriesError


@dataclass(frozen=True)
class Options:
    """``threshold`` and ``allowance`` are those of a :class:`Sketch`.

    ``measured`` promises that the block's qubits are read in Z right after the term.
    """

    max_ancillas: int | None = None
    paper: bool = False
    threshold: float = 0.0
    allowance: float = 0.0
    measured: bool = False

    def sketch(self, num_qubits: int, num_rows: int) -> Sketch:
        return Sketch(num_qubits, num_rows, self.threshold, self.allowance)

    def ancillas(self, num_qubits: int) -> tuple[int, ...]:
        """The wires that a term may use as ancillas."""
        count = num_qubits if self.max_ancillas is None else min(self.max_ancillas, num_qubits)
        return tuple(range(num_qubits, num_qubits + count))

    def require(self, count: int) -> None:
        if self.max_ancillas is not None and count > self.max_ancillas:
            raise KrausSeriesError(
                f"A term needs {count} ancilla(s), but max_ancillas={self.max_ancillas}. Raise it; "
                'with method="auto" and dilation="sz-nagy", one is always enough.'
            )
