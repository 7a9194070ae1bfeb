---
fixes:
  - |
    On the default Estimator, :attr:`.KrausSeriesJob.plan` now shows what
    :meth:`.KrausSeriesEstimator.plan` shows: circuits in gates, which can be exported or run
    elsewhere. It is made when you first ask for it. ``reconstruct`` and ``submit`` still take
    ``job.inner_results`` with it, also after saving. Those are the results of the simulated
    circuits, so they need not pair up with ``job.plan.jobs``.
other:
  - |
    A Sampler's shots are combined faster. Thousands of circuits with a few
    shots each now take seconds, where they took minutes with ``mitigate=True``.
