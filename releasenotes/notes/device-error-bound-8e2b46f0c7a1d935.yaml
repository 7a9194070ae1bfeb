---
fixes:
  - |
    With control flow, ``device_error`` is now a true bound under the device's noise model. It had
    counted relaxation at half its rate, and had missed the wait for a classical bit, further rounds of
    a ``while`` loop, delays with parameters, and readout that errs more often in one direction.
  - |
    The warning that a result is mostly noise no longer judges all observables by the few noisiest, as
    it did for the currents of a boundary-driven chain. It states a share of the signal only if every
    value was followed, and otherwise says "may be mostly noise". Where the values most exposed to noise
    vanish, ``device_error`` now looks for the bias in other observables too.
