---
features:
  - |
    A banded or otherwise sparse matrix of rates now gives local jumps on four or more qubits, in any
    numbering of the sites, so Trotter steps take it at any size. ``jump_operators`` and ``rates`` then
    hold those jumps in place of the eigenvectors, and describe the same equation.
  - |
    Weak long-range couplings and weak off-diagonal rates are left out where their effect is well below
    the precision, or below the noise of their gates. Their estimated effect is part of ``step_error``,
    and is given alone as ``metadata["tail_error"]``. Ten Rydberg atoms with all their couplings take
    180 ``cz`` on ``FakeBoston`` in place of 1,982, and longer chains are no longer refused.
