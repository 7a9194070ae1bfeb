---
fixes:
  - |
    Pauli propagation could return a wrong value with a small ``simulation_error`` where entangling
    gates or an echo gave long Pauli strings large values. The default Estimator now keeps such
    strings where it can, and otherwise counts them in full in ``simulation_error`` and warns.
  - |
    Where the growth of the Pauli strings shows that they cannot converge, as on a 6 × 6 lattice at
    :math:`t = 4`, the default Estimator refuses within seconds. The progress bar keeps moving while
    a value takes longer than was estimated, and without a bar, a run that turns out to be long is
    announced.
