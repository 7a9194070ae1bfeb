---
prelude: >
    Simulate the Lindblad equation with circuits whose depth does not grow with time.
features:
  - |
    :class:`.KrausSeriesEstimator` and :class:`.KrausSeriesSampler` run circuits that hold a
    :class:`.LindbladEvolution` on any V2 primitive, with shots allocated by weight, light cones,
    and optional readout mitigation.
  - |
    :func:`.simulate` takes a :class:`.LindbladSystem` in NumPy, SciPy, Qiskit or QuTiP form, and
    returns expectation values or states.
  - |
    :class:`.KrausSeriesEvolution` chooses the method and the dilation, and reports the
    truncation error.
  - |
    :class:`.KrausSeriesPlan` prices a run before it is sent, and saves it to be finished in
    another process.
  - |
    :class:`.DiagonalPhaseGate`, :class:`.DiagonalContractionGate` and :class:`.SubtractGate` come
    with transpiler plugins and passes.
