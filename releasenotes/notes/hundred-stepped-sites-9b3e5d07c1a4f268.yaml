---
features:
  - |
    The default Estimator runs a hundred or a thousand sites by Trotter steps, on any graph and
    with drives and parameters; it stopped at 13. Where no exact method holds a light cone, it
    :ref:`propagates Pauli strings <propagation>` and estimates the error as
    ``metadata["simulation_error"]``, which is otherwise 0. Where they do not converge, it refuses.
  - |
    Trotter steps on a few sites run many times faster on the default Estimator.
upgrade:
  - |
    A wide circuit that the default Estimator refused may now give a value that is not exact. See its
    ``simulation_error``.
