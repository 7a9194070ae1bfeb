---
features:
  - |
    ``mitigate="zne"`` now also extrapolates the noise of idle qubits and of one-qubit gates, and
    the error of a reset that has an idle neighbor. Its circuits may act on those neighbors.
  - |
    With ``mitigate``, jobs on Runtime use dynamical decoupling, unless they have control flow or
    you have set ``dynamical_decoupling.enable`` yourself.
  - |
    A system with a conserved charge, such as Jaynes-Cummings, takes far fewer gates when a Sampler
    reads it in Z: 44 in place of 220 for 11 × 2 levels on ``FakeBoston``. On a noisy device it
    pays for some of that with shots, there up to about twice as many.
upgrade:
  - |
    Plans are saved in format version 4. Earlier files open, and give the values that they gave.
fixes:
  - |
    ``mitigate=True`` could be worse than none. Where the weights are large, noise lets too many
    shots pass the postselection, and dividing by that trace shrank the values further. Only a trace that
    has fallen is divided by now.
  - |
    Runtime's automatic twirling no longer runs 64 shots of a circuit that needs fewer.
  - |
    In Runtime's local mode, twirling only the gates spoiled the readout calibration of
    ``mitigate=True``.
