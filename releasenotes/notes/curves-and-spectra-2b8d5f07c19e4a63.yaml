---
features:
  - |
    ``interpolate=`` makes :func:`.simulate` and :func:`.correlation` run circuits at a few times and
    combine them for the rest. ``metadata["times_run"]`` counts them. See :doc:`/how_to/curves`.
  - |
    :func:`.spectrum` gives a spectrum in the steady state, with error bars and no grid of delays.
  - |
    :func:`.correlation` takes a third operator ``left``, a list of waits, a ``start``, and ``None`` for
    a steady state that is unique.
upgrade:
  - |
    Exact runs interpolate by default. Their values move by less than the tolerance, or for Trotter
    steps by less than ``step_error``, and ``num_circuits`` falls. ``interpolate=False`` runs every
    time.
