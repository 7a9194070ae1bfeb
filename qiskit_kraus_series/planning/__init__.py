"""From PUBs to jobs: light cones, terms, shots and transpiled circuits.

``planner`` leads the way. A PUB is read into a ``program``, whose bindings are taken in ``stages``.
Each block is expanded into factors, which fill the program's ``slots``, and a ``selection`` of the
terms in each light cone is run.
"""
