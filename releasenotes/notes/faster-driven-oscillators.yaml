---
features:
  - |
    Driven oscillators of many levels are integrated in a rotating frame, and large constant
    blocks are propagated by Chebyshev series. A driven Kerr oscillator of 16 levels is simulated
    nearly three times as fast.
