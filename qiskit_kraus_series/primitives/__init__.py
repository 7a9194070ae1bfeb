"""The Estimator and the Sampler."""

from .pickles import register

register()
