---
other:
  - |
    In Trotter steps, each small part of the system now takes the cheapest of the circuits that fit
    it, and the order of the layers and the number of steps follow from the gates of those circuits.
    Some plans have fewer two-qubit gates, and their values may move within the reported errors.
