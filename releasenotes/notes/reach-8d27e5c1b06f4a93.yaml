---
features:
  - |
    :class:`.LindbladSystem` takes time-dependent and parameterized operators and rates, a matrix of
    rates, negative rates, and a whole Liouvillian by :meth:`~.LindbladSystem.from_liouvillian`.
  - |
    :func:`.simulate` takes ``start``, any number of times, and ``np.inf`` for the steady state. It
    keeps only the levels that the state can reach. :func:`.correlation` gives two-time correlations.
  - |
    Systems with a conserved charge, such as Jaynes-Cummings, have a route of their own.
  - |
    Ising models with loss, gain and dephasing run exactly at any size. Other local systems take Trotter
    steps, ``method="steps"``, with ``metadata["step_error"]``. See :func:`.ising_model` and
    :func:`.xxz_chain`.
  - |
    ``mitigate="zne"`` extrapolates to zero gate noise.
  - |
    A circuit may hold channels, boxes and long chains of evolutions, and may come with its own layout.
upgrade:
  - |
    The default dilation is ``"auto"``. It gives Sz.-Nagy terms except where several blocks or
    evolutions would multiply them. Pass ``dilation="sz-nagy"`` to have them everywhere.
  - |
    A system that is too large for every exact route may now run by Trotter steps instead of being
    refused. Check ``metadata["method"]`` if you rely on a depth that does not grow with time.
  - |
    For a device, ``run`` plans and submits before it returns.
  - |
    Shots are allocated and combined differently, so a seeded run gives other values within its
    ``stds``.
fixes:
  - |
    Operators with very small entries, as in SI units, were taken for zero. A ``PauliEvolutionGate``
    was replaced by one Trotter step. Measurements and channels under an Estimator that simulates gave
    scatter that ``stds`` did not show. Repeat any run that had one of these.
  - |
    A job that could not be reached counted as failed, so ``retry()`` could pay for it twice. A job could
    run with options that were set after ``run``. Prices left out twirls, bases and noise factors.
  - |
    A seeded result changed with ``executor`` or ``progress``.
