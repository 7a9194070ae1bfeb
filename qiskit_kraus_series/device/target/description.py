"""Everything that planning knows about the wrapped primitive.

An adapter fills in one :class:`TargetDescription` for each call. Every default is the cautious
choice, which is right for a primitive that we know nothing about.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from qiskit.providers import BackendV2

from .compiler import Compiler
from .device import Device

MAX_EXECUTIONS = 10_000_000
"""The shots of one job, from IBM's "Job limits" guide."""
MAX_INSTRUCTIONS_PER_QUBIT = 26_800_000
"""The instructions of one job on any one qubit, from IBM's "Job limits" guide."""
MAX_SECONDS = 3 * 3600
"""The QPU time after which IBM cancels a job, from its "Maximum execution time" guide."""
MAX_BYTES = 300_000_000
"""The payload of one job."""
TWIRL_SHOTS = 64
"""The fewest shots that Runtime gives a randomization, if it chooses."""
_CALIBRATION_SHOTS = 2048
"""The shots that calibrate readout in a job of short circuits.

All its circuits share the calibration's error, so that needs far more shots than any one of them.
"""


@dataclass(frozen=True, kw_only=True)
class Instructions:
    """Which instructions the primitive runs correctly.

    Attributes:
        supports_mid_circuit_measure: It samples real shots, and so can measure within a circuit.
        mid_circuit_refusal: The user's option that forbids such measurements, if there is one.
        follows_resets: Its results are right for circuits with resets.
        follows_noise: Its results are right for circuits with noise instructions.
        max_width_with_resets: The widest circuit in which an ancilla may be reset and used again.
        needs_superop: It is Aer, which uses a density matrix only if the circuit has a ``superop``.
        gates_mean_matrices: A gate stands for its matrix, and not for its transpiled definition.
        runs_any_gate: It takes every gate without translation.
        takes_boxes: ``box`` instructions are passed on to it.
        takes_projectors: An observable may hold projectors on 0 and 1.
        cuts_light_cones: It simulates each observable on the qubits of its light cone alone.
        extra: The names of instructions that only this primitive runs: the default Estimator's
            dense matrices, or a device's faster resets.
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
    """The limits on one job, and the shots that the primitive adds to those that are asked for.

    Attributes:
        max_shots: The most shots that a job should hold.
        max_repeats: How often a circuit may be repeated, so that all in a job get equal shots.
        twirls: With Pauli twirling, the number of randomizations and the shots of each. A 0 leaves
            that number to the primitive. ``None`` means no twirling.
        noise_factors: The noise factors of the primitive's own zero-noise extrapolation, if any.
        calibration: The randomizations that calibrate readout in each job. A 0 means as many as
            for twirling, and ``None`` that readout is not calibrated.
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
        """The randomizations that calibrate readout in a job of this many shots a circuit."""
        if self.calibration is None:
            return 0
        if not self.calibration and self.is_short(shots):
            return math.ceil(_CALIBRATION_SHOTS / shots)
        return self.calibration or self.randomized(shots)[0]


@dataclass(frozen=True, kw_only=True)
class TargetDescription:
    """The wrapped primitive, with the pass manager that transpiles for it.

    Attributes:
        is_sampler: It is a Sampler, and not an Estimator.
        default: Its default precision, or its default shots if it is a Sampler.
        is_local: It simulates on this machine, at no price.
        has_independent_errors: Its PUBs have independent shot noise. A fixed seed can break that.
        simulates_noise: A noise model is known to act, even without shots.
        instructions: Which instructions it runs correctly.
        jobs: The limits on its jobs.
        backend: Its backend, if it shows one.
        compiler: The pass manager, or ``None`` if circuits need no transpiling.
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
        """This description with a pass manager, and without resets if its device has none."""
        target = replace(self, compiler=compiler)
        if target.has("reset"):
            return target
        instructions = replace(self.instructions, follows_resets=False, max_width_with_resets=0)
        return replace(target, instructions=instructions)

    def has(self, name: str) -> bool:
        """Whether an instruction can be run. It can unless a device is known to lack it."""
        if self.device is not None:
            return self.device.has(name)
        return self.backend is None or name in self.backend.operation_names

    @property
    def device_name(self) -> str:
        """The words that name the device at the start of a message."""
        return "The device" if self.backend is None else f"The device {self.backend.name}"

    @property
    def takes_rzz(self) -> bool:
        """Whether a ZZ rotation is one native gate. Twirling rules it out."""
        return self.device is not None and self.device.has_rzz and self.jobs.twirls is None

    @property
    def device(self) -> Device | None:
        return None if self.compiler is None else self.compiler.device

    @property
    def takes_shots(self) -> bool:
        """Whether the primitive samples real shots, and does not compute expectation values."""
        return self.instructions.supports_mid_circuit_measure

    @property
    def precision(self) -> float | None:
        """The default precision, which for a Sampler is the shot noise of its default shots."""
        if self.is_sampler:
            return (self.default or 4096) ** -0.5
        return self.default
