"""The primitives of qiskit-ibm-runtime."""

from __future__ import annotations

from .backend import BackendAdapter


class RuntimeAdapter(BackendAdapter):
    """A job takes one shot count, and waits in a queue: so rows are repeated freely."""

    repeats = 32
