"""Running plans: the Estimator and the Sampler, their jobs, and the default simulator."""
