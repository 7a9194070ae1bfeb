"""What one job sets on our own copy of Runtime's options. The user's choices always stand."""

from __future__ import annotations

from typing import Any

from ...packing.pricing import shots_for
from ...results.records import TAG, Pub
from ...target.description import TargetDescription


def fit_twirls(options: Any, target: TargetDescription, pubs: list[Pub]) -> None:
    """Give a row of few shots one randomization of just those, as the plan was priced.

    Such rows are many, and each is twirled on its own, so their sum is twirled well.
    """
    first = pubs[0]
    shots = shots_for(target, first.shots if target.is_sampler else first.precision)
    if not target.jobs.is_short(shots):
        return
    options.twirling.num_randomizations = 1
    options.twirling.shots_per_randomization = shots
    if target.jobs.calibration is not None:
        learning = options.resilience.measure_noise_learning
        learning.num_randomizations = target.jobs.calibrating(shots)
    if target.jobs.noise_factors and not _is_chosen(options.resilience.zne, "extrapolator"):
        # A curve through so few shots is biased, and the sum of many rows keeps that bias.
        options.resilience.zne.extrapolator = "linear"


def twirl_calibration(options: Any) -> None:
    """In local mode, let twirling of gates reach the measurements too.

    Of a circuit with nothing to twirl, local mode runs one randomization and fills the others with
    zeros. Our calibration circuits have no gate to twirl.
    """
    if options.twirling.enable_gates is True and options.twirling.enable_measure is None:
        options.twirling.enable_measure = True


def decouple(options: Any, target: TargetDescription, pubs: list[Pub]) -> None:
    """Turn on dynamical decoupling, if Runtime allows it for these circuits of ours."""
    decoupling = options.dynamical_decoupling
    if _is_chosen(decoupling, "enable") or not _can_be_scheduled(target):
        return
    # A PUB without the tag is the user's own, and runs as the primitive would run it.
    if any(TAG not in pub.circuit.metadata or pub.circuit.has_control_flow_op() for pub in pubs):
        return
    decoupling.enable = True
    if not _is_chosen(decoupling, "skip_reset_qubits"):
        # A qubit in 0 has no phase to lose, and pulses would only let it relax.
        decoupling.skip_reset_qubits = True


def _can_be_scheduled(target: TargetDescription) -> bool:
    """Whether the backend has the pulses, and times them. A plain simulator does not."""
    if target.backend is None:
        return False
    device = target.backend.target
    if device.dt is None or "delay" not in device or "x" not in device:
        return False
    return all(getattr(properties, "duration", None) for properties in device["x"].values())


def _is_chosen(options: Any, name: str) -> bool:
    """Whether the user has set this option, if only to its default."""
    if hasattr(options, "model_fields_set"):
        return name in options.model_fields_set
    # The server-side primitives mark an absent option with a sentinel.
    return type(getattr(options, name)).__name__ != "UnsetType"
