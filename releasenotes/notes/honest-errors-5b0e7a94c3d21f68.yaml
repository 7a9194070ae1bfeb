---
features:
  - |
    :meth:`.LindbladSystem.from_liouvillian` takes a generator that depends on time, and the tuple from
    QuTiP's ``bloch_redfield_tensor``. The :mod:`~qiskit_kraus_series.models` take parameters.
  - |
    Single precision, Boolean and pandas samples, sampled rates, a ``Qobj`` of rates, functions with no
    value at 0, long arrays of samples, late pulses and ``assign_parameters`` by name are accepted.
  - |
    An undamped oscillation no longer prevents a steady state if the initial state does not excite it, or
    if no observable sees it.
  - |
    The default Estimator and Sampler estimate their work first. A long run shows a bar or says how long
    it will take, and one of many hours is refused.
upgrade:
  - |
    A run that leaves the time grid of a sampled coefficient is refused. A ``QobjEvo`` holds its end
    values, with a warning. Give ``start`` if the samples begin after 0.
  - |
    If the reply to a submission is lost and the job cannot be looked up, ``retry()`` does not send it
    again. Use ``submit(plan, results)`` for that.
  - |
    The spline of a sampled jump is QuTiP's, and can dip below 0. Where negative weights cannot be
    used, as in Trotter steps, the dip is left out with a warning.
fixes:
  - |
    ``step_error`` could be far too small, and the Trotter steps too coarse, in sweeps, at resonances,
    at early times and on irregular graphs. Repeat any run by Trotter steps that you rely on.
  - |
    These gave wrong values: a very slow rate at an infinite time; a small rate beside a large frequency
    in ``from_liouvillian``; a function of time that changed between runs; one system twice in a circuit
    with different ``order``; a sampled coefficient of a jump; a narrow pulse in a long run. ``stds`` was
    too small for rare outcomes.
  - |
    ``run`` and ``save`` warn at once when a job was not submitted. A Runtime job whose reply was lost is
    found by its tag and not paid for twice. Options that would fail or bill for nothing are refused.
