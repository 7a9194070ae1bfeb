---
features:
  - |
    :meth:`.KrausSeriesEstimator.gradient` gives the derivatives of a PUB in gate angles, times,
    rates and coefficients, on any wrapped primitive and with error bars. See
    :doc:`/how_to/gradients`.
