"""Spread the local simulation of terms over a Dask cluster."""

import numpy as np
from distributed import Client, LocalCluster

from qiskit_kraus_series import KrausSeriesEstimator, models, simulate

if __name__ == "__main__":
    system = models.thermal_oscillator(num_qubits=3, frequency=2.0, rate=0.4, occupation=0.2)
    problem = system, "011", np.linspace(0, 5, 10), np.diag(np.arange(8))

    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        estimator = KrausSeriesEstimator(executor=client.get_executor())
        spread = simulate(*problem, estimator=estimator)

    print(spread.evs)
    assert np.array_equal(spread.evs, simulate(*problem).evs)
