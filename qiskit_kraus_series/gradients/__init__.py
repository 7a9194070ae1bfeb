"""Gradients of expectation values, as weighted sums of values at shifted parameters.

Every angle, time, rate and coefficient that depends on the user's parameters is replaced by an
*inner parameter*. The chain rule then writes each derivative as a sum of directional derivatives
in the inner parameters, one for each gate angle and a few for each evolution. A *rule* gives a
directional derivative as a weighted sum of the circuit's values at a few *nodes* along its
direction. For an angle it is the exact parameter-shift rule. For an evolution it is a finite
difference whose nodes lie as far apart as the allowed bias permits, since the shots grow as the
square of the weights. A *binding* is one set of the user's parameter values.

``pubs.gradient_input`` is the way in.
"""
