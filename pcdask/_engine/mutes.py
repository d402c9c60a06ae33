"""One treatment of mutes: they are no-data while an attribute is computed, and quiet after it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pcdask._engine.definition import Block, Footprint, Results
from pcdask._kernels import mutes


def around_mutes(
    compute: Callable[[Block], Results],
    block: Block,
    quiet: float = 0.0,
    mute: np.ndarray | None = None,
    by_slices: bool = False,
) -> Results:
    """The results, with the value `quiet` in the block's mutes, or in `mute` if that is given.

    If `compute` works `by_slices`, one copy serves both to reorder the block and to blank it.
    """
    mute = mutes.muted(block.values) if mute is None else mute
    if not mute.any():
        return compute(block)
    if by_slices:
        blanked = np.moveaxis(np.require(block.slices_first, requirements="O"), 0, 2)
    else:
        blanked = block.values.copy()
    blanked[mute] = np.nan
    results = compute(replace(block, values=blanked))
    for values in results.values():
        values[mute[block.core]] = quiet
    return results


def with_room_for_mutes(footprint: Footprint) -> Footprint:
    """A mute is known by its length, which takes more samples above and below."""
    rows, cols, samples = footprint.halo
    halo = (rows, cols, samples + mutes.REACH)
    return replace(footprint, halo=halo, block_bytes=footprint.block_bytes + 5)
