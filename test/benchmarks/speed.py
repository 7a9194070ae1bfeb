"""This package's own time and memory."""

import tracemalloc

import numpy as np
from qiskit_aer.primitives import EstimatorV2 as AerEstimator

from qiskit_kraus_series import KrausSeriesEstimator, LindbladSystem, simulate

from ..cases import oscillator
from ..circuits import oscillator_circuit, relaxing_chain
from ..oracle import number
from .measures import timed, uniform


class TimedAer(AerEstimator):
    seconds = 0.0

    def run(self, pubs):
        def finished():
            job = AerEstimator.run(self, pubs)
            job.result()
            return job

        job, seconds = timed(finished)
        self.seconds += seconds
        return job


def overhead():
    """simulate over 50 times against the time inside Aer's exact Estimator; median of 5."""
    for size in (3, 5):
        runs = []
        for _ in range(5):
            aer, problem = (
                TimedAer(),
                (LindbladSystem(*oscillator(size)), uniform(size), np.linspace(0, 5, 50)),
            )
            total = timed(
                simulate,
                *problem,
                number(2**size),
                estimator=KrausSeriesEstimator(aer, progress=False),
            )[1]
            runs.append((total, aer.seconds, total / aer.seconds))
        yield {"N": size} | dict(zip(["seconds", "in Aer", "ratio"], np.median(runs, axis=0)))


def planning(make_pub):
    """The seconds to plan a PUB, and in a second run the most memory that Python and NumPy hold."""
    plan, seconds = timed(KrausSeriesEstimator().plan, [make_pub()])
    pub = make_pub()
    tracemalloc.start()
    KrausSeriesEstimator().plan([pub])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return plan, {"circuits": plan.num_circuits, "seconds": seconds, "peak MB": round(peak / 1e6)}


def scaling():
    """Templates, angles and PUBs of the oscillator, without running them."""
    for size, count in [(5, 100), (5, 1000), (8, 10), (8, 100)]:
        times = np.linspace(0.05, 5, count)
        plan, figures = planning(
            lambda s=size, t=times: (oscillator_circuit(num_qubits=s), "Z" * s, t)
        )
        angles = sum(pub.size * pub.circuit.num_parameters for job in plan.jobs for pub in job)
        yield {"N": size, "times": count, "angles": f"{angles:,}"} | figures


def chain():
    """Planning all neighboring ZZ of a GHZ chain with a T1 and a T2 for each qubit."""
    for size in (10, 100, 1000):
        yield {"qubits": size} | planning(lambda s=size: relaxing_chain(s)[:2])[1]
