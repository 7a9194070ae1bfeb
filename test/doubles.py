"""Stand-ins for the wrapped primitive and the pass manager."""

import threading

from qiskit.primitives import BaseEstimatorV2, BaseSamplerV2


class HeldJob:
    """Gives its result only once released, and may fail instead."""

    def __init__(self, name, job, release, failures):
        self.name, self.job, self.release, self.failures = name, job, release, failures
        self.was_cancelled = False

    def job_id(self):
        return self.name

    def done(self):
        return self.release.is_set() and not self.was_cancelled

    def result(self):
        assert self.release.wait(60)
        if self.failures:
            self.failures -= 1
            raise RuntimeError("the fridge is warm")
        return self.job.result()

    def cancel(self):
        self.was_cancelled = True


class _Spy:
    """Records the jobs it is given. `fail` maps a job's number to how often its result fails."""

    def __init__(self, inner, fail=None, held=False):
        self.inner, self.fail, self.calls, self.jobs = inner, fail or {}, [], []
        self.release = threading.Event()
        if not held:
            self.release.set()

    @property
    def pubs(self):
        return [pub for call in self.calls for pub in call]

    def run(self, pubs, **options):
        number = len(self.calls)
        self.calls.append(list(pubs))
        job = self.inner.run(self.calls[-1], **options)
        job.result()
        self.jobs.append(HeldJob(f"job-{number}", job, self.release, self.fail.get(number, 0)))
        return self.jobs[-1]


class SpyEstimator(_Spy, BaseEstimatorV2):
    pass


class SpySampler(_Spy, BaseSamplerV2):
    @property
    def shots(self):
        return sum(pub.shots * pub.size for pub in self.pubs)


class CountingPassManager:
    def __init__(self, inner):
        self.inner, self.runs = inner, 0

    def run(self, circuit):
        self.runs += 1
        return self.inner.run(circuit)
