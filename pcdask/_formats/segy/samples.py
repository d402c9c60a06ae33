"""SEG-Y sample formats to float32, and float32 to IBM."""

import numpy as np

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
_FEW_BYTES = 1 << 20  # so few are decoded sooner than Numba is imported
# An IBM word is sign x 16^(exponent - 64) x mantissa / 2^24; its top byte picks the factor.
_IBM_FACTORS = np.outer([1, -1], 16.0 ** (np.arange(128) - 64) / 2**24).ravel()


def decode(raw: np.ndarray, code: int, order: str) -> np.ndarray:
    """(trace, byte) as (trace, sample). Values that float32 cannot hold become infinite."""
    if code == IBM and raw.size < _FEW_BYTES:
        with np.errstate(over="ignore"):
            return from_ibm(raw.view(order + "u4")).astype(np.float32)
    if code == IBM:
        from pcdask._kernels.ibm import decode_ibm

        samples = np.empty((len(raw), raw.shape[1] // 4), np.float32)
        decode_ibm(raw.view(np.uint32), not np.dtype(order + "u4").isnative, _IBM_FACTORS, samples)
        return samples
    if SAMPLE_BYTES[code] == 3:
        triples = raw.reshape(len(raw), -1, 3)[..., :: 1 if order == ">" else -1]
        top = triples[..., 0].view(np.int8) if code == 7 else triples[..., 0]
        return top * np.float32(65536) + triples[..., 1] * np.float32(256) + triples[..., 2]
    with np.errstate(over="ignore", invalid="ignore"):
        return raw.view(order + _TYPES[code]).astype(np.float32)


def blank_unusable(samples: np.ndarray, nulls: np.ndarray, tolerance: float) -> np.ndarray:
    """Turn infinities and `nulls` into NaN, and say which traces hold a number other than zero."""
    peaks = np.maximum(samples.max(axis=1, initial=0), -samples.min(axis=1, initial=0))
    is_live = peaks > 0
    suspects = np.flatnonzero(~(peaks < 0.999 * np.abs(nulls).min()))
    rows = samples[suspects]
    is_null = ~np.isfinite(rows)
    for null in nulls.tolist():
        is_null |= np.abs(rows - np.float64(null)) <= tolerance * abs(null)
    is_live[suspects] = ((rows != 0) & ~is_null).any(axis=1)
    samples[suspects] = np.where(is_null, np.nan, rows)
    return is_live


def from_ibm(words: np.ndarray) -> np.ndarray:
    """Of few values, such as a header field's."""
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


def looks_swapped(data: bytes, order: str) -> bool:
    """Whether IEEE samples have absurd sizes in this byte order, and usual ones in the other."""
    words = np.unique(np.frombuffer(data, order + "u4", len(data) // 4).astype(np.uint32))
    words = words[(words << 1 != 0) & (words.byteswap() << 1 != 0)]
    if words.size < 16:
        return False
    exponents = ((each >> 23 & 0xFF).astype(int) - 127 for each in (words, words.byteswap()))
    own, other = (np.mean(np.abs(each) < 50) for each in exponents)
    return bool(own < 0.8 and other > 0.98)
