"""What a primitive keeps between runs, so that a loop synthesizes and transpiles once."""

from __future__ import annotations

from collections import deque
from typing import Any

from qiskit.transpiler import generate_preset_pass_manager

from ..synthesis.factors import Expansion
from .circuits.assembly import Assembler
from .program import Program
from .settings import Settings

_NUMBERS = 2**22
"""Angles and weights in the expansions that are kept."""


class Cache:
    """It stays behind when its owner is pickled."""

    def __init__(self) -> None:
        self.expansions: dict[Any, Expansion] = {}
        self._size = 0
        self._assemblers: deque[Assembler] = deque(maxlen=16)
        self._preset: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()

    def keep(self, key: Any, expansion: Expansion) -> None:
        self._size += expansion.size
        if self._size > _NUMBERS:
            self.expansions, self._size = {}, 0
        else:
            self.expansions[key] = expansion

    def preset(self, backend: Any) -> Any:
        """Qiskit's pass manager for the backend, if that has a coupling map."""
        if self._preset is None and backend is not None and backend.coupling_map is not None:
            self._preset = generate_preset_pass_manager(2, backend, seed_transpiler=0)
        return self._preset

    def assembler(self, program: Program, settings: Settings) -> Assembler:
        for assembler in self._assemblers:
            if assembler.settings == settings and assembler.program.same_gates(program):
                return assembler
        self._assemblers.appendleft(Assembler(program, settings))
        return self._assemblers[0]
