---
upgrade:
  - |
    Reading the ``definition`` of a :class:`.LindbladEvolution` with unbound parameters raises an error,
    which is also an ``AttributeError``. So ``qpy.dump`` refuses such a circuit, where it wrote one that
    had lost its system and could not be run. Store it with pickle. A bound evolution's ``definition``
    is still ``None``.
