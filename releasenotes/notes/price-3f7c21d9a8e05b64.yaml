---
features:
  - |
    A :class:`.KrausSeriesPlan` tells its ``duration``, its ``qpu_seconds`` and its ``device_error``, and
    prints them with the route and the depth. Results have ``metadata["device_error"]``.
  - |
    Planning for a device warns when the result would be mostly noise, and says what would help.
  - |
    A saved plan with sampled jumps is smaller, since its circuits' common parts are stored once.
upgrade:
  - |
    A PUB that cannot be split and would take over three hours of QPU time is refused.
fixes:
  - |
    Jobs are also split by QPU time and payload. On a device with a long delay between shots, one job
    could pass the three hours after which IBM cancels it, and bills it.
