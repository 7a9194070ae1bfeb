"""The Estimator and the Sampler."""
