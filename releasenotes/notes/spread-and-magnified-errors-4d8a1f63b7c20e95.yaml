---
fixes:
  - |
    ``step_error`` was too small, and the steps too coarse, where later evolutions, gates or
    feed-forward turn a local observable into a long Pauli string, as in decoding a GHZ state.
  - |
    A channel at a negative time or rate magnifies the errors of the other channels in a circuit.
    ``step_error``, ``integration_error``, ``bath_error`` and the error of interpolation now include
    that factor, which ``metadata["error_magnification"]`` reports. Series and steps are made finer
    to match.
  - |
    A refusal after unreachable levels were dropped says why Trotter steps did not fit. Messages no
    longer cut a long list in the middle of a number.
