---
features:
  - |
    On a noisy device, small parts of a Trotter step take :ref:`fitted circuits <fitted>`. Any jump operator on
    two neighboring qubits, together with their coupling, takes at most 10 ``cz`` and no swaps on a chain.
    ``step_error`` and the extrapolation include the first-order error that this adds.
  - |
    On a noisy device, a Kraus operator of a dense block of three qubits takes 34 ``cz`` in place of about 90,
    and its unitary 16 in place of about 38. The fits add up to twenty seconds of planning.
