"""Descriptions of the simulators that run the circuits when the user wraps no primitive."""

from __future__ import annotations

import math

from ...circuit.dense import DENSE_INSTRUCTIONS
from .description import Instructions, JobRules, TargetDescription

LOCAL_JOB_SHOTS = 2**19
"""A simulator holds each shot of a job as a string."""

QUICK_STATEVECTOR_QUBITS = 20
"""The width up to which a statevector is quick: it takes 16 MB, and each further qubit doubles it.

Past it, a simulator's ancillas are reused, and the default Sampler tries a matrix product state.
"""
SMALL_DENSITY_QUBITS = 6
"""The width up to which the run of a density matrix (4096 entries) costs mostly overhead."""

DEFAULT_SAMPLER = TargetDescription(
    is_sampler=True,
    default=1024,
    is_local=True,
    has_independent_errors=True,
    instructions=Instructions(
        supports_mid_circuit_measure=True,
        follows_resets=True,
        follows_noise=True,
        max_width_with_resets=math.inf,
    ),
    jobs=JobRules(max_shots=LOCAL_JOB_SHOTS, max_repeats=8),
)
DEFAULT_ESTIMATOR = TargetDescription(
    is_sampler=False,
    default=0.0,
    is_local=True,
    has_independent_errors=True,
    instructions=Instructions(
        follows_resets=True,
        follows_noise=True,
        max_width_with_resets=math.inf,
        takes_projectors=True,
        cuts_light_cones=True,
        extra=DENSE_INSTRUCTIONS,
    ),
    jobs=JobRules(max_shots=LOCAL_JOB_SHOTS),
)
PORTABLE_ESTIMATOR = TargetDescription(
    is_sampler=False,
    default=0.0,
    is_local=True,
    has_independent_errors=True,
    instructions=Instructions(max_width_with_resets=math.inf, needs_superop=True),
    jobs=JobRules(max_shots=LOCAL_JOB_SHOTS),
)
"""The default Estimator, held to the PUBs that Aer's own could run too."""
