"""SEG-Y sample formats to float32, and float32 to IBM."""

import numpy as np

from pcdask._survey.samples import COMMON_NULLS

IBM = 1  # the format's code in the binary header
IEEE = 5
INT8 = 8
UINT8 = 16
UNSIGNED = (11, UINT8)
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


def _is_null(values: np.ndarray, null: float) -> np.ndarray:
    return np.isclose(values, null, 1e-6, 0)


def blank_null_runs(samples: np.ndarray) -> None:
    """Turn a usual null into NaN in each trace of floats that has three of it in a row."""
    flat = samples.ravel()
    repeats = np.flatnonzero((flat[1:] == flat[:-1]) & (flat[1:] <= max(COMMON_NULLS)))
    repeated = flat[repeats]
    repeats = repeats[np.any([_is_null(repeated, null) for null in COMMON_NULLS], axis=0)]
    if not repeats.size:
        return
    suspects = np.unique(repeats // samples.shape[1])
    rows = samples[suspects]
    has_fractions = (rows % 1 > 0).any(axis=1)  # whole numbers may repeat by chance
    for null in COMMON_NULLS:
        is_null = _is_null(rows, null)
        has_run = (is_null[:, :-2] & is_null[:, 1:-1] & is_null[:, 2:]).any(axis=1)
        is_clipped = (rows == -null).any(axis=1)
        rows[is_null & (has_run & has_fractions & ~is_clipped)[:, None]] = np.nan
    samples[suspects] = rows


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


def kind_of_floats(raw: np.ndarray, order: str) -> int | None:
    """IBM or IEEE, for samples that are labelled IBM. None if they may be either.

    IBM writers keep the mantissa's first hex digit above 0. In IEEE's bits that digit holds the
    exponent's last bit, so it is 0 in one word of twelve, and above 7 in half of them.
    """
    traces = raw.view(order + "u4")
    is_set = traces << 1 != 0
    words = traces[is_set]
    digits = words >> 20 & 0xF
    if words.size < 64 or np.mean(digits == 0) < 0.01:
        return IBM
    if np.mean(np.abs((words >> 23 & 0xFF).astype(int) - 127) < 60) <= 0.99:
        return IBM
    if np.mean(digits == 0) < 0.2 and 0.35 < np.mean(digits > 7) < 0.65:
        return IEEE
    # Some recorders gave a whole trace one exponent. In IEEE, that trace could not swing through 0.
    exponents = np.ma.masked_array(traces >> 24 & 0x7F, ~is_set)
    is_fixed = not exponents.ptp(axis=1).any()
    return IBM if is_fixed and np.ptp(words >> 31) else None


def looks_like_ibm(raw: np.ndarray, order: str) -> bool:
    """Whether many different samples swing through 0, and not one has that first digit of 0."""
    words = np.unique(raw.view(order + "u4"))
    words = words[words << 1 != 0]
    swings = len(np.unique(words >> 24)) > 3 and 0.2 < np.mean(words >> 31) < 0.8
    return bool(words.size > 500 and swings and (words >> 20 & 0xF).all())


def looks_unsigned(raw: np.ndarray) -> bool:
    """Whether bytes that are labelled signed swing around 128, where as signed they would wrap."""
    signed = raw.view(np.int8).astype(int)
    if raw.shape[1] < 2 or len(np.unique(raw)) < 16 or not 0.2 < np.mean(signed < 0) < 0.98:
        return False
    as_signed, as_unsigned = (np.abs(np.diff(each)).mean() for each in (signed, raw.astype(int)))
    return bool(as_unsigned < 0.7 * as_signed)


def looks_swapped(data: bytes, order: str) -> bool:
    """Whether IEEE samples have absurd sizes in this byte order, and usual ones in the other."""
    words = np.unique(np.frombuffer(data, order + "u4", len(data) // 4).astype(np.uint32))
    words = words[(words << 1 != 0) & (words.byteswap() << 1 != 0)]
    if words.size < 16:
        return False
    exponents = ((each >> 23 & 0xFF).astype(int) - 127 for each in (words, words.byteswap()))
    own, other = (np.mean(np.abs(each) < 50) for each in exponents)
    return bool(own < 0.8 and other > 0.98)
