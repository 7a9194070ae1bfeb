---
fixes:
  - |
    Pauli operators in the wrong place, such as a list of them as ``a`` of :func:`.correlation` or one among
    the rates, are refused at once by an error that names the argument. They were first turned into dense
    matrices, which exhausted the memory of a large system.
