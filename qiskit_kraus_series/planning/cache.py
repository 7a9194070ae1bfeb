"""What a primitive keeps between runs, so that a loop synthesizes and transpiles only once."""

from __future__ import annotations

from collections import deque
from collections.abc import Hashable
from typing import Any

from qiskit.providers import BackendV2

from ..device.target.compiler import Compiler
from ..device.target.description import TargetDescription
from ..synthesis.factors import Expansion
from .circuits.assembly import Assembler
from .program import Program

_NUMBERS = 2**22
"""The most angles and weights that the cached expansions may hold together: 32 MB of floats."""


class Cache:
    """The expansions, the compiler and the assembled circuits of a primitive's earlier runs.

    A pickled cache is empty.
    """

    def __init__(self) -> None:
        self.expansions: dict[Hashable, Expansion] = {}
        self._numbers = 0.0
        self._assemblers: deque[Assembler] = deque(maxlen=16)
        self._compiler: Compiler | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def keep(self, key: Hashable, expansion: Expansion) -> None:
        """Store an expansion, or empty the store if that would make it too large."""
        self._numbers += expansion.numbers
        if self._numbers > _NUMBERS:
            self.expansions, self._numbers = {}, 0
        else:
            self.expansions[key] = expansion

    def compiler(self, pass_manager: Any, backend: BackendV2 | None) -> Compiler | None:
        """Return the compiler for the primitive's pass manager and backend, made at first use."""
        if self._compiler is None:
            self._compiler = Compiler.of(pass_manager, backend)
        return self._compiler

    def assembler(self, program: Program, target: TargetDescription) -> Assembler:
        """Return an assembler for the program, reusing one that has the same gates and target."""
        for assembler in self._assemblers:
            if assembler.target == target and assembler.program.same_gates(program):
                return assembler
        self._assemblers.appendleft(Assembler(program, target))
        return self._assemblers[0]
