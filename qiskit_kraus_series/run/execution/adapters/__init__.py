"""One adapter for each kind of wrapped primitive, holding all that is known of it."""

from __future__ import annotations

from typing import Any

from qiskit.primitives import (
    BackendEstimatorV2,
    BackendSamplerV2,
    BaseEstimatorV2,
    BaseSamplerV2,
    StatevectorEstimator,
    StatevectorSampler,
)

from .aer import AerAdapter
from .backend import BackendAdapter
from .base import Adapter, LocalAdapter, packages_of
from .default import DefaultAdapter
from .reference import ReferenceAdapter
from .runtime import RuntimeAdapter
from .unknown import UnknownAdapter

__all__ = ["Adapter", "DefaultAdapter", "LocalAdapter", "adapter_for"]


def adapter_for(primitive: Any, mitigate: bool = False) -> Adapter:
    """Return an adapter for the primitive, with its options as they stand now.

    With ``mitigate``, the adapter may turn on error suppression that costs no shots, such as
    dynamical decoupling.
    """
    if "qiskit_aer" in packages_of(primitive):
        return AerAdapter(primitive)
    if "qiskit_ibm_runtime" in packages_of(primitive):
        return RuntimeAdapter(primitive, mitigate)
    if isinstance(primitive, (StatevectorEstimator, StatevectorSampler)):
        return ReferenceAdapter(primitive)
    if isinstance(primitive, (BackendEstimatorV2, BackendSamplerV2)):
        return BackendAdapter(primitive)
    attributes = getattr(primitive, "__dict__", {}).values()
    held = [value for value in attributes if isinstance(value, (BaseEstimatorV2, BaseSamplerV2))]
    return UnknownAdapter(primitive, adapter_for(held[0]).target if len(held) == 1 else None)
