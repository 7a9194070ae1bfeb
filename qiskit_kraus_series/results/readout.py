"""Correcting readout errors qubit by qubit, from calibration circuits run in the same jobs.

mthree and Runtime's mitigation run jobs of their own on a backend, which neither a dry run nor
a saved plan could account for, and they give no per-shot values to take covariances from.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..exceptions import KrausSeriesError
from .lookup import Results

_PROBES = 12


@dataclass(frozen=True, eq=False)
class Readout:
    """``errors[q, b]`` is the probability that qubit q in state b is misread, known to ``stds``.

    The last row is zero and stands for bits that were not measured.
    """

    errors: np.ndarray
    stds: np.ndarray

    def inverses(self) -> np.ndarray:
        """For each qubit, the matrix from a function of its state to one of its reading."""
        zero, one = self.errors.T
        adjugate = np.array([[1 - one, -zero], [-one, 1 - zero]]).transpose(2, 0, 1)
        return adjugate / (1 - zero - one)[:, None, None]

    def perturbed(self) -> list[Readout]:
        """Calibrations one standard error away in random directions, to carry that error along."""
        signs = np.random.default_rng(0).choice([-1, 1], (_PROBES, *self.errors.shape))
        return [Readout(self.errors + s * self.stds, self.stds) for s in signs if self.stds.any()]


def calibrate(results: Results, pairs: list[list[int]]) -> Readout | None:
    if not pairs:
        return None
    chunks = [np.asarray(results.read_qubits(pair[0])) for pair in pairs]
    errors, stds = np.zeros((2, max(chunk.max() for chunk in chunks) + 2, 2))
    for chunk, pair in zip(chunks, pairs):
        for state, row in enumerate(pair):
            bits = np.concatenate([run.to_bool_array("little") for run in results.shots(row)])
            errors[chunk, state] = rate = (bits != state).mean(axis=0)
            stds[chunk, state] = np.sqrt(rate * (1 - rate) / len(bits))
    if errors.sum(axis=1).max() > 0.9:
        raise KrausSeriesError(
            f"The reading of qubit {errors.sum(axis=1).argmax()} hardly depends on its state, so "
            "it cannot be corrected. Choose a layout without it, or use mitigate=False."
        )
    return Readout(errors, stds)
