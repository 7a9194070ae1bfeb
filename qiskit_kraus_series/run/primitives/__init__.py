"""The Estimator and the Sampler, which wrap a Qiskit primitive so that it runs Lindblad evolutions."""
