---
features:
  - |
    In Trotter steps with shots, the jumps of single sites are :ref:`sampled <drawn>` and take no
    ancilla, so dissipation adds no two-qubit gate.
  - |
    On a noisy device, ``method="auto"`` takes the route and the step counts with the least expected
    error, noise included.
upgrade:
  - |
    On a noisy device a block of three or more qubits may now run by Trotter steps where it ran by a deep
    exact circuit. Name a ``method`` to keep the exact one.
  - |
    With shots, the layers of a Trotter step stand in the order that takes the fewest gates. The values
    for a given ``steps`` change within ``step_error``.
