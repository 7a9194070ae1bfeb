"""The estimate of the Trotter error, from classical simulations of small patches.

The error is a series in 1/steps² only once a step resolves every frequency. Before that, several
numbers of steps can agree and all be wrong, so they are never judged against each other: each patch
is compared with its evolution without steps.

Small patches screen every kind of site at every point, that is at each time, start and row of
parameter values. Where they err most, larger patches give the estimate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..model.blocks import Block
from ..model.varying.points import Points
from .framed_patches import core_labels
from .generators import Generator
from .patches import PartGraph, Patch
from .probes import Case, Clock, Probes, turns
from .product_formula import Scheme

_PATCH_QUBITS = {1: (4, 6), 2: (4, 6), 3: (5, 6), 4: (7, 7)}
"""The qubits of a small and of a large patch, for each size of the widest part.

Two overlapping parts must fit. Each further qubit takes four times the work.
"""
_SCREENING_BUDGET = 600 * 4**4
"""The most Pauli coefficients that are screened: 600 cases of four qubits.

Beyond it, the sites with the largest nested commutators keep every point, and the others a few.
"""
_BATCH_SIZE = 64 * 4**4
"""The Pauli coefficients of the cases that are evolved together in one array."""
_MOST_LARGE_PATCHES = 6
"""The most large patches that are simulated for one scheme, which bounds the time taken.

Beyond them, the estimate of the small patches is used.
"""
_LONG_STRING_MARGIN = 2.0
"""The factor on the estimate where the Hamiltonian has a string that is longer than a patch.

The patch scales up a few fields in the place of all those along the string. For a string of 24
spins in a field, that gave as little as half the true error in the worst state.
"""


class Focus(NamedTuple):
    """What is known of a run, so that errors which it cannot see are left out.

    Attributes:
        only_z: Whether only Z is measured.
        from_level: Whether the run starts in a basis state.
    """

    only_z: bool = False
    from_level: bool = False

    def errors(self, probes: Probes, scheme: Scheme) -> np.ndarray:
        """Return errors[case, observable] for the observables that matter.

        The observables of a probe go through X, Y and Z in turn.
        """
        errors = probes.errors_in_levels(scheme) if self.from_level else probes.errors(scheme)
        return errors[:, 2::3] if self.only_z else errors


_ANY_RUN = Focus()


class StepError:
    """The Trotter error of observables of norm 1, on at most ``weight`` qubits each."""

    def __init__(
        self,
        layers: list[list[Block]],
        points: Points,
        weight: int,
        exact: bool,
        sampled_layer: int | None = None,
        generator_types: Mapping[Block, type[Generator]] | None = None,
    ) -> None:
        self._graph = PartGraph(layers, points, generator_types)
        self._weight = min(weight, len(self._graph.parts_at))
        self._clock = Clock(len(layers), points, 1e-10 if exact else 1e-6, sampled_layer)
        small, self._large = _PATCH_QUBITS[self._graph.widest]
        # The longest Pauli string whose whole error the large patches show.
        self._longest_string = min(self._large, self._graph.stand_in_qubits)
        self._margin = _LONG_STRING_MARGIN if self._graph.has_long_strings else 1.0
        self._longest_steps, self._bounds = self._graph.longest_steps(self._large)
        self._centers = self._kinds_of_site(small)
        self._screens = list(self._batches(self._cases(small)))
        self._probes: dict[Case, Probes] = {}
        self._probe(Case(next(iter(self._centers)), int(points.times.argmax())))

    def at_least(self, scheme: Scheme, enough: float = np.inf, focus: Focus = _ANY_RUN) -> float:
        """Return a quick lower bound on the estimate, from the large patches already made.

        The search stops at the first error that exceeds ``enough``.
        """
        unresolved = self._clock.points.times / min(scheme.counts) > self._longest_steps
        error = float(self._bounds[unresolved].max(initial=0.0))
        for probes in reversed(self._probes.values()):
            if error > enough:
                break
            error = max(error, self._error(probes, scheme, focus))
        return error

    def estimate(self, scheme: Scheme, focus: Focus = _ANY_RUN) -> float:
        """Return the scheme's estimated error at the worst site and point."""
        cases = [case for screen in self._screens for case in screen.cases]
        errors = np.concatenate([focus.errors(s, scheme).max(axis=1) for s in self._screens])
        estimate, num_checked = self.at_least(scheme, focus=focus), 0
        seen: set[Patch] = set()
        for number in np.argsort(-errors, kind="stable"):
            case = cases[number]
            suspect = self._margin * errors[number] > 1.5 * estimate
            # A small patch may err less than a large one, so the two worst sites are always seen.
            if not suspect and (case.patch in seen or len(seen) >= 2):
                continue
            if num_checked == _MOST_LARGE_PATCHES:
                return max(estimate, self._margin * float(errors[number]))
            seen.add(case.patch)
            num_checked += 1
            estimate = max(estimate, self._error(self._probe(case), scheme, focus))
        return estimate

    def change(self, scheme: Scheme) -> float:
        """Return how much the large patches change without the smallest number of steps."""
        return max(self._largest(probes.changes(scheme)) for probes in self._probes.values())

    def _error(self, probes: Probes, scheme: Scheme, focus: Focus) -> float:
        error = self._largest(focus.errors(probes, scheme))
        if self._weight > self._longest_string and len(scheme.noises) > 1:
            # What extrapolation leaves of the added dephasing grows faster than the string's
            # length. So the patch also takes the dephasing of the sites that it leaves out.
            copies = self._weight / self._longest_string
            stronger = scheme._replace(noises=tuple(copies * noise for noise in scheme.noises))
            error = max(error, float(focus.errors(probes, stronger).max()))
        return error

    def _largest(self, errors: np.ndarray) -> float:
        # The errors of a long string's sites add up.
        return self._margin * float(errors.max()) * max(self._weight / self._longest_string, 1.0)

    def _probe(self, screened: Case) -> Probes:
        """Return the simulation of the large patch at the site and point of a small one."""
        center, choice = self._centers[screened.patch]
        patches = self._graph.patches(center, self._large)
        patch = patches[min(choice, len(patches) - 1)]
        case = Case(patch, screened.point)
        if case not in self._probes:
            lengths = sorted({1, min(self._weight, 2), min(self._weight, patch.size)})
            labels = [letter * length for length in lengths for letter in "XYZ"]
            # A stabilizer is seldom one letter on the patch's first qubits, yet is often measured.
            for link in patch.links if self._weight > 2 else ():
                if link.frame and any(0 in gate.qubits for gate in link.frame):
                    labels += core_labels(link.frame, link.axes[0], patch.size)
                    break
            self._probes[case] = Probes([case], labels, self._clock)
        return self._probes[case]

    def _kinds_of_site(self, size: int) -> dict[Patch, tuple[int, int]]:
        """Return each distinct small patch with its center and its number among the patches there.

        Those with the largest commutators come first.
        """
        graph = self._graph
        middle = np.median(list(graph.parts_at))

        def rank(site: int) -> tuple[float, float]:
            return -float(f"{graph.commutators(site):.6g}"), abs(site - middle)

        centers: dict[Patch, tuple[int, int]] = {}
        for site in sorted(graph.parts_at, key=rank):
            for choice, patch in reversed(list(enumerate(graph.patches(site, size)))):
                centers.setdefault(patch, (site, choice))
        return centers

    def _cases(self, size: int) -> list[Case]:
        """Return the cases to screen: the first sites at all points, the others at some."""
        points, budget = self._clock.points, _SCREENING_BUDGET // 4**size
        patches = list(self._centers)[: max(budget, 16)]
        leading = max(budget // len(points), 2)
        cases = [Case(patch, point) for patch in patches[:leading] for point in range(len(points))]
        for patch in patches[leading:]:
            phases = sum(link.generator.strength for link in patch.links) * points.times
            count = max(budget // len(patches), 2)
            places = np.linspace(0, len(points), count, endpoint=False).astype(int)
            cases += [Case(patch, int(n)) for n in np.unique(np.argsort(-phases)[places])]
        return cases

    def _batches(self, cases: list[Case]) -> Iterator[Probes]:
        """Group the cases that have one shape and a similar stiffness, to evolve together."""
        by_shape: dict[Hashable, list[Case]] = defaultdict(list)
        for case in sorted(cases, key=lambda case: turns(case, self._clock.points)):
            by_shape[case.patch.shape].append(case)
        for members in by_shape.values():
            count = max(_BATCH_SIZE // 4 ** members[0].patch.size, 1)
            for first in range(0, len(members), count):
                yield Probes(members[first : first + count], "XYZ", self._clock)
