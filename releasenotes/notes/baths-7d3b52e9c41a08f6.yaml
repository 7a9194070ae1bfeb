---
features:
  - |
    ``LindbladSystem(..., baths=[(environment, coupling)])`` couples a system to baths with memory:
    any QuTiP ``BosonicEnvironment``, beside jumps and drives. The fit and the HEOM depth are converged
    for you, and ``metadata["bath_error"]`` estimates what is left. It needs the new extra
    ``baths``. See :doc:`/tutorials/baths`.
  - |
    :meth:`.LindbladSystem.from_channels` runs maps over time that were found elsewhere, with negative
    weights for those that are not completely positive.
