"""The loop that decodes IBM floats."""

import numpy as np

from pcdask._kernels.jit import jit


@jit
def decode_ibm(words: np.ndarray, swap: bool, factors: np.ndarray, samples: np.ndarray) -> None:
    for trace in range(len(words)):
        for i in range(words.shape[1]):
            word = np.int64(words[trace, i])
            if swap:
                word = (
                    word >> 24 | word >> 8 & 0xFF00 | word << 8 & 0xFF0000 | word << 24 & 0xFF000000
                )
            samples[trace, i] = (word & 0xFFFFFF) * factors[np.uint64(word >> 24)]
