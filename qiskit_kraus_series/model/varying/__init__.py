"""Operators and rates that depend on time or on parameters.

``reading`` brings every such input to one form, a ``Drive``: sums of constant operators, each with
a ``Coefficient``. ``Points`` says at which times and parameter values a channel is asked for.
"""
