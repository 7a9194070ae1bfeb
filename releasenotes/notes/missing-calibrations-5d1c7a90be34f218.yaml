---
fixes:
  - |
    An error, a duration, a T1 or a T2 that the target lacks now counts as one of that device's bad
    figures. A qubit or coupler without a calibration no longer attracts the layout, and no longer
    counts as perfect in ``device_error`` and ``duration``.
