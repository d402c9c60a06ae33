"""SEG-Y sample formats to float32, and float32 to IBM."""

import numpy as np

from pcdask._kernels.jit import jit

IBM = 1  # the format's code in the binary header
IEEE = 5
FLOATS = (IBM, IEEE, 6)  # 6 is IEEE in double precision
_TYPES = {
    1: "u4",
    2: "i4",
    3: "i2",
    5: "f4",
    6: "f8",
    8: "i1",
    9: "i8",
    10: "u4",
    11: "u2",
    12: "u8",
    16: "u1",
}
SAMPLE_BYTES = {code: int(kind[1]) for code, kind in _TYPES.items()} | {7: 3, 15: 3}
# An IBM word is sign x 16^(exponent - 64) x mantissa / 2^24; its top byte picks the factor.
_IBM_FACTORS = np.outer([1, -1], 16.0 ** (np.arange(128) - 64) / 2**24).ravel()


def decode(raw: np.ndarray, code: int, order: str) -> np.ndarray:
    """(trace, byte) as (trace, sample). Values that float32 cannot hold become infinite."""
    if code == IBM:
        samples = np.empty((len(raw), raw.shape[1] // 4), np.float32)
        _from_ibm(raw.view(np.uint32), not np.dtype(order + "u4").isnative, _IBM_FACTORS, samples)
        return samples
    if SAMPLE_BYTES[code] == 3:
        triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if order == ">" else -1]
        top = triples[..., 0].view(np.int8) if code == 7 else triples[..., 0]
        return top * np.float32(65536) + triples[..., 1] * np.float32(256) + triples[..., 2]
    with np.errstate(over="ignore", invalid="ignore"):
        return raw.view(order + _TYPES[code]).astype(np.float32)


@jit
def _from_ibm(words: np.ndarray, swap: bool, factors: np.ndarray, samples: np.ndarray) -> None:
    for trace in range(len(words)):
        for i in range(words.shape[1]):
            word = np.int64(words[trace, i])
            if swap:
                word = (
                    word >> 24 | word >> 8 & 0xFF00 | word << 8 & 0xFF0000 | word << 24 & 0xFF000000
                )
            samples[trace, i] = (word & 0xFFFFFF) * factors[np.uint64(word >> 24)]


@jit
def blank_unusable(samples: np.ndarray, nulls: np.ndarray, tolerance: float) -> np.ndarray:
    """Turn infinities and `nulls` into NaN, and say which traces hold a number other than zero."""
    live = np.empty(len(samples), np.bool_)
    least = np.float32(np.abs(nulls).min() * 0.999)
    for trace in range(len(samples)):
        row = samples[trace]
        signal = 0
        suspects = 0
        for i in range(row.size):
            signal += row[i] != 0
            suspects += not abs(row[i]) < least
        for i in range(row.size if suspects else 0):
            is_null = not np.isfinite(row[i])
            for null in nulls:
                is_null |= abs(np.float64(row[i]) - null) <= tolerance * abs(null)
            if is_null:
                signal -= row[i] != 0
                row[i] = np.nan
        live[trace] = signal > 0
    return live


def from_ibm(words: np.ndarray) -> np.ndarray:
    """Of a header field's few values."""
    return (words & 0xFFFFFF) * _IBM_FACTORS[words >> 24]


def to_ibm(samples: np.ndarray) -> np.ndarray:
    """The nearest IBM words to finite samples."""
    magnitude = np.abs(samples).astype(np.float64)
    power = (np.frexp(magnitude)[1] + 3) >> 2
    # 24 significant bits at most, so rounding never carries out of the mantissa.
    mantissa = np.rint(np.ldexp(magnitude, 24 - 4 * power)).astype(np.uint32)
    head = (power + 64 + 128 * np.signbit(samples)).astype(np.uint32)
    return np.where(mantissa > 0, head << 24 | mantissa, np.uint32(0))


def looks_like_ieee(raw: np.ndarray, order: str) -> bool:
    """IBM writers keep the mantissa's first hex digit above 0; in IEEE bits, about 1 in 16 is 0."""
    words = raw.view(order + "u4")
    words = words[words << 1 != 0]
    if words.size < 64 or np.mean(words & 0x00F00000 == 0) < 0.01:
        return False
    exponents = words >> 23 & 0xFF
    return bool(np.mean((exponents > 127 - 60) & (exponents < 127 + 60)) > 0.99)
