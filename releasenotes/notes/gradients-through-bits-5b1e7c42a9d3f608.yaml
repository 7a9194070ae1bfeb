---
fixes:
  - |
    :meth:`.KrausSeriesEstimator.gradient` gave 0 for a parameter that reaches the observable only through
    a measured bit, as in feed-forward or teleportation. It now follows classical bits and variables
    through all control flow.
  - |
    An exact Estimator now follows an ``if_test`` whose body was given no classical bits, where it ignored
    the measurement before it. It refuses a ``switch`` or a ``store`` on measured bits: wrap a Sampler.
  - |
    When a parameter-shift or other analytic gradient of ``qiskit-algorithms`` meets a rate or a time, the
    error points to :meth:`.KrausSeriesEstimator.gradient`.
