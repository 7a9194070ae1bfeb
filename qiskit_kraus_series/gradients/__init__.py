"""From a PUB to the weighted PUB whose outputs are its gradient.

Every angle, time, rate and coefficient that holds parameters becomes a *knob*, a parameter of its
own. A *move* turns some knobs of one statement along a line, and its *rule* says at which *nodes*
on that line circuits run, and with which weights. The chain rule adds up the moves. A *place* is
one set of the user's parameter values.
"""
