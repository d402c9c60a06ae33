"""Fewer bits in a stored float, which then packs into less room."""

import numpy as np

from pcdask._parameters import Parameter, integer

KEEP_BITS = Parameter(
    "keep_bits",
    None,
    integer(4, 22),
    "round the attributes to so many bits; 8 errs by 0.2% at most, and takes under half the disk",
)


def rounded(values: np.ndarray, bits: int | None) -> np.ndarray:
    """To the nearest float32 with so many bits after its first."""
    if bits is None:
        return values
    from numcodecs import BitRound  # the flags are read before it is needed

    values = np.ascontiguousarray(values, np.float32)
    found = BitRound(bits).encode(values).view(np.float32).reshape(values.shape)
    np.copyto(found, values, where=np.isnan(values))
    # A coherence of exactly 1 marks a mute, so nothing is rounded up to it.
    np.copyto(found, np.float32(1 - 2.0 ** (-1 - bits)), where=(found == 1) & (values < 1))
    return np.asarray(found)
