---
features:
  - |
    The results of ``simulate``, ``correlation`` and ``spectrum`` have
    ``metadata["classical_state"]``, which is true if the circuits prepare a steady state that was
    solved for classically.
fixes:
  - |
    In an exact simulation, small populations and correlations keep their digits, so g² is right
    under a weak drive. A warning says when they are too small to resolve.
  - |
    The default Estimator keeps weak jumps and drives on blocks of one or two qubits, where it used
    to drop those below the tolerance.
  - |
    ``spectrum`` no longer loses delta lines when ``a`` and ``b`` are small in their units.
