"""Trotter's method, for systems of local terms that no exact route can hold.

``layers`` cuts a block into layers of small parts, and ``parts`` gives each its circuit and cost.
``step_layout`` orders the layers and decides which jumps are sampled. ``counts`` chooses the
numbers of steps by the Trotter error that ``error_estimate`` finds on small patches. ``circuits``
builds the result, and ``route`` offers all of it as routes. ``tails`` finds the weak couplings
that may be left out beforehand, and ``tail_error`` estimates what that changes.
"""
