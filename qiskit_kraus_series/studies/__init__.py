"""The one-call entry points: ``simulate``, ``correlation`` and ``spectrum``.

Each prepares the state and the operators (``problem``), chooses the times at which circuits run
(``curves``), hands the PUBs to a ``KrausSeriesEstimator``, and labels its result.
"""
