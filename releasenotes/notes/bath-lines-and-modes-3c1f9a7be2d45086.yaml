---
fixes:
  - |
    A narrow line in a spectral density or power spectrum that is given as a function could be
    missed, with a wrong result and a small ``bath_error``. The function is now searched finely,
    above all beside the system's Bohr frequencies. :doc:`/tutorials/baths` gives the resolution.
  - |
    A bath's correlation function may hold undamped modes, with or without ``tMax``. A shifted
    Drude-Lorentz bath may be given as two with conjugate cutoffs and the same coupling.
  - |
    Spins in a common bath are solved in the eigenbasis of the coupling, which makes Σσx and Σσy
    several times faster.
  - |
    A time too short for a bath to act, such as 1e-300, is no longer refused.
