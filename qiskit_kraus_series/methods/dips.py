"""Sampled rates that turn negative only by interpolation, where no signed weight can be used."""

from __future__ import annotations

from contextlib import suppress

from ..exceptions import KrausSeriesError
from ..model.blocks import Block
from ..model.varying.sampled_jumps import warn_of_dips
from ..synthesis.request import Request
from .choice import expand
from .routes import has_route


def usable(block: Block, request: Request) -> Block:
    """The block, with its dips cut off if the request cannot be met with them."""
    if not block.may_dip:
        return block
    if not has_route(block, request):
        if not has_route(block.without_dips, request):
            return block
        method = request.options.method
        warn_of_dips("a coupled system of this size" if method == "auto" else method)
        return block.without_dips
    if request.reading.allows_signs and not request.options.weight_one:
        return block
    # A dip in a rate needs signed weights only if the channel as a whole is not positive.
    with suppress(KrausSeriesError):
        if not expand(block, request).is_signed:
            return block
    warn_of_dips('a Sampler or dilation="stinespring"')
    return block.without_dips
