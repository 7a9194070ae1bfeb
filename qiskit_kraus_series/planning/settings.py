"""What planning is told: what the wrapped primitive can do, and what the user chose."""

from __future__ import annotations

from dataclasses import dataclass

from qiskit.providers import BackendV2
from qiskit.transpiler import PassManager


@dataclass(frozen=True, kw_only=True)
class Capabilities:
    """How circuits should be handed to a primitive. The defaults assume the worst.

    Attributes:
        default: Its own precision, or its shots if it is a Sampler.
        local: Whether it simulates on this machine, at no price.
        backend: The device that its circuits must suit.
        independent: Whether the errors of different PUBs are; a seed can give all the same draws.
        repeats: How often a row may be repeated to keep the shots of a job equal.
        job_shots: The most shots that a job should hold.
        twirls: If it twirls, the randomizations and the shots of each; 0 where it chooses.
        noise_factors: Those at which it runs each circuit, if it extrapolates.
        calibration: The randomizations that calibrate readout in each job; 0 for as many as above.
        static: The option that keeps it from running mid-circuit measurements, if one does.
        resets, noise, measures: Whether its results are honest through the user's resets, noise
            instructions and mid-circuit measurements.
        reuse: The widest circuit in which it lets an ancilla be reset and used again.
        mixed: Whether it must be told, by an instruction, to hold a density matrix for that.
        matrices: Whether a gate means its matrix, and not what the transpiler makes of it.
        any_gate: Whether it runs every gate as it is.
        boxes: Whether it is told of boxes.
        dense: Whether it is the default Estimator, which takes projectors and dense factors.
    """

    is_sampler: bool
    default: float | None = None
    local: bool = False
    backend: BackendV2 | None = None
    independent: bool = False
    repeats: int = 1
    job_shots: int = 10_000_000  # From IBM's "Job limits" guide.
    twirls: tuple[int, int] | None = None
    noise_factors: tuple[float, ...] = ()
    calibration: int | None = None
    static: str = ""
    resets: bool = False
    noise: bool = False
    measures: bool = False
    reuse: float = 0
    mixed: bool = False
    matrices: bool = True
    any_gate: bool = False
    boxes: bool = False
    dense: bool = False

    def randomized(self, shots: int) -> tuple[int, int]:
        """The randomizations that run when these shots are asked for, and the shots of each."""
        count, each = self.twirls or (1, shots)
        each = each or (-(-shots // count) if count else max(64, -(-shots // 32)))
        return count or -(-shots // each), each

    @property
    def precision(self) -> float | None:
        """The default as a precision."""
        return (self.default or 4096) ** -0.5 if self.is_sampler else self.default


@dataclass(frozen=True)
class Settings:
    """``chosen`` says that the pass manager is the user's."""

    primitive: Capabilities
    pass_manager: PassManager | None = None
    chosen: bool = False
    mitigate: bool | str = False
