"""Any other local Lindbladian: layers of small parts, each by its exact channel, in Trotter steps.

These are the routes whose depth grows with time, and whose error is estimated and not bounded.
``ways`` lays out the layers, ``counts`` finds how many steps, and ``circuits`` and ``draws`` build.
"""

from .route import STEP_ROUTES, why_not_steps

__all__ = ["STEP_ROUTES", "why_not_steps"]
