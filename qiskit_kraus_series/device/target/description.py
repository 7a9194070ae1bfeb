"""All that planning knows of the wrapped primitive. The defaults assume the worst."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from qiskit.providers import BackendV2

from .compiler import Compiler
from .device import Device

MAX_EXECUTIONS = 10_000_000
"""The shots of one job, from IBM's "Job limits" guide."""
MAX_INSTRUCTIONS_PER_QUBIT = 26_800_000
"""From the same guide."""
MAX_SECONDS = 3 * 3600
"""The QPU time after which IBM cancels a job, from its "Maximum execution time" guide."""
MAX_BYTES = 300_000_000
"""The payload of one job."""
TWIRL_SHOTS = 64
"""The fewest shots that Runtime gives a randomization, if it chooses."""
_CALIBRATION_SHOTS = 2048
"""For a job of short rows. They all share its error, so it needs far more shots than one row."""


@dataclass(frozen=True, kw_only=True)
class Instructions:
    """What a circuit may hold, if the primitive's results are to be honest.

    Attributes:
        supports_mid_circuit_measure: True if it takes real shots, and so follows measurements.
        mid_circuit_refusal: The option that keeps it from running those, if one does.
        follows_resets: True if its results are honest through the user's resets.
        follows_noise: The same for noise instructions.
        max_width_with_resets: The widest circuit in which an ancilla may be reset and used again.
        needs_superop: True if Aer uses a density matrix only when the circuit holds a ``superop``.
        gates_mean_matrices: True if a gate is its matrix, and not what the transpiler makes of it.
        runs_any_gate: True if no gate needs translating.
        takes_boxes: True if it is told of boxes.
        takes_projectors: True if an observable may hold projectors on 0 and 1.
        cuts_light_cones: True if it simulates each observable on only the qubits that it needs.
        extra: The names of instructions that only it runs: ours, or a device's faster resets.
    """

    supports_mid_circuit_measure: bool = False
    mid_circuit_refusal: str = ""
    follows_resets: bool = False
    follows_noise: bool = False
    max_width_with_resets: float = 0
    needs_superop: bool = False
    gates_mean_matrices: bool = True
    runs_any_gate: bool = False
    takes_boxes: bool = False
    takes_projectors: bool = False
    cuts_light_cones: bool = False
    extra: frozenset[str] = frozenset()


@dataclass(frozen=True, kw_only=True)
class JobRules:
    """What a job may hold, and what the primitive adds to it.

    Attributes:
        max_shots: The most shots that a job should hold.
        max_repeats: How often a row may be repeated to keep the shots of a job equal.
        twirls: If it twirls, the randomizations and the shots of each; 0 where it chooses.
        noise_factors: Those at which it runs each circuit, if it extrapolates.
        calibration: The randomizations that calibrate readout in each job; 0 for as many as above.
        rep_delay: The seconds between shots, if an option sets them.
    """

    max_shots: int = MAX_EXECUTIONS
    max_repeats: int = 1
    twirls: tuple[int, int] | None = None
    noise_factors: tuple[float, ...] = ()
    calibration: int | None = None
    rep_delay: float | None = None

    def randomized(self, shots: int) -> tuple[int, int]:
        """The randomizations that run when these shots are asked for, and the shots of each."""
        if self.twirls is None:
            return 1, shots
        count, each = self.twirls
        if not each and count:
            each = math.ceil(shots / count)
        elif not each:
            # Runtime's own rule, but the adapter spares a row of few shots its minimum.
            each = max(min(shots, TWIRL_SHOTS), math.ceil(shots / 32))
        return count or math.ceil(shots / each), each

    def is_short(self, shots: int) -> bool:
        """Whether automatic twirling would run more shots than these in its one randomization."""
        return self.twirls == (0, 0) and 0 < shots < TWIRL_SHOTS

    def calibrating(self, shots: int) -> int:
        """The randomizations that calibrate readout in a job of so many shots a row."""
        if self.calibration is None:
            return 0
        if not self.calibration and self.is_short(shots):
            return math.ceil(_CALIBRATION_SHOTS / shots)
        return self.calibration or self.randomized(shots)[0]


@dataclass(frozen=True, kw_only=True)
class TargetDescription:
    """The wrapped primitive, with the pass manager that compiles for it.

    Attributes:
        default: Its own precision, or its shots if it is a Sampler.
        is_local: True if it simulates on this machine, at no price.
        has_independent_errors: False if a seed may give all its PUBs the same draws.
        simulates_noise: True if a noise model is known to act, even without shots.
        backend: The one that it shows.
        compiler: ``None`` if circuits need no pass manager.
    """

    is_sampler: bool
    default: float | None = None
    is_local: bool = False
    has_independent_errors: bool = False
    simulates_noise: bool = False
    instructions: Instructions = Instructions()
    jobs: JobRules = JobRules()
    backend: BackendV2 | None = field(default=None, hash=False)
    compiler: Compiler | None = None

    def compiled_by(self, compiler: Compiler | None) -> TargetDescription:
        """With a pass manager, whose device may lack what the primitive could follow."""
        target = replace(self, compiler=compiler)
        if target.has("reset"):
            return target
        instructions = replace(self.instructions, follows_resets=False, max_width_with_resets=0)
        return replace(target, instructions=instructions)

    def has(self, name: str) -> bool:
        """False if there is a device, and it lacks this instruction."""
        if self.device is not None:
            return self.device.has(name)
        return self.backend is None or name in self.backend.operation_names

    @property
    def device_name(self) -> str:
        """For the start of a message."""
        return "The device" if self.backend is None else f"The device {self.backend.name}"

    @property
    def takes_rzz(self) -> bool:
        """Whether a ZZ rotation is one gate. Runtime cannot twirl it."""
        return self.device is not None and self.device.has_rzz and self.jobs.twirls is None

    @property
    def device(self) -> Device | None:
        return None if self.compiler is None else self.compiler.device

    @property
    def takes_shots(self) -> bool:
        return self.instructions.supports_mid_circuit_measure

    @property
    def precision(self) -> float | None:
        """The default as a precision."""
        if self.is_sampler:
            return (self.default or 4096) ** -0.5
        return self.default
