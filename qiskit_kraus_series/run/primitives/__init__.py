"""The Estimator and the Sampler, which wrap a Qiskit primitive to run Lindblad evolutions."""
