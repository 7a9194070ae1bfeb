---
features:
  - |
    ``dry_run=True`` makes :func:`.simulate` and :func:`.correlation` return the plan that they would run.
  - |
    A :class:`.Trajectory` can be indexed by label, has ``to_dataframe``, prints its values, and plots many
    sites as a map. The Estimator, the Sampler and the job print what they are.
upgrade:
  - |
    A ``Pauli``, ``SparsePauliOp`` or ``SparseObservable`` in a list of observables is now labelled by its
    letters and qubits, as in ``"Z37"``, and not ``"observable 37"``. Pass a dictionary to choose labels.
