"""Correcting readout errors qubit by qubit, from calibration circuits run in the same jobs.

mthree and Runtime's mitigation run jobs of their own on a backend, which neither a dry run nor
a saved plan could account for, and they give no per-shot values to take covariances from.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..exceptions import KrausSeriesError
from .lookup import Results

# The perturbed calibrations that propagate the calibration's own shot noise. Twelve give that part
# of a standard error to about 1/√24 = 20%, and each costs one more evaluation of all shots.
_NUM_PERTURBATIONS = 12


@dataclass(frozen=True, eq=False)
class ReadoutCalibration:
    """The measured readout errors of the device's qubits.

    ``errors[q, b]`` is the probability that qubit q in state b is misread, and ``stds`` holds its
    standard error. The last row is zero, and stands for bits that are not corrected.
    """

    errors: np.ndarray
    stds: np.ndarray

    def inverses(self) -> np.ndarray:
        """Return the inverse of each qubit's assignment matrix, by (qubit, reading, state)."""
        zero, one = self.errors.T
        adjugate = np.array([[1 - one, -zero], [-one, 1 - zero]]).transpose(2, 0, 1)
        return adjugate / (1 - zero - one)[:, None, None]

    def perturbed(self) -> list[ReadoutCalibration]:
        """Return calibrations that are one standard error away, in random directions."""
        signs = np.random.default_rng(0).choice([-1, 1], (_NUM_PERTURBATIONS, *self.errors.shape))
        return [
            ReadoutCalibration(self.errors + s * self.stds, self.stds)
            for s in signs
            if self.stds.any()
        ]


def calibrate(results: Results, pairs: list[list[int]]) -> ReadoutCalibration | None:
    """Return the readout errors from pairs of rows that measure all 0 and all 1, if any ran."""
    if not pairs:
        return None
    chunks = [np.asarray(results.read_qubits(pair[0])) for pair in pairs]
    errors, stds = np.zeros((2, max(chunk.max() for chunk in chunks) + 2, 2))
    for chunk, pair in zip(chunks, pairs):
        for state, row in enumerate(pair):
            # Qiskit puts the lowest byte last.
            packed = np.concatenate(results.packed_shots(row))[:, ::-1]
            bits = np.unpackbits(packed, axis=1, count=len(chunk), bitorder="little")
            errors[chunk, state] = rate = (bits != state).mean(axis=0)
            stds[chunk, state] = np.sqrt(rate * (1 - rate) / len(bits))
    if errors.sum(axis=1).max() > 0.9:
        raise KrausSeriesError(
            f"The reading of qubit {errors.sum(axis=1).argmax()} hardly depends on its state, so "
            "it cannot be corrected. Choose a layout without it, or use mitigate=False."
        )
    return ReadoutCalibration(errors, stds)
