"""Two-dimensional transforms, one cache-sized strip at a time.

An image is held as strips of `LANES` columns: (strip, row, lane). Its spectrum is held as strips
of `LANES` row frequencies: (strip, column frequency, real or imaginary, lane). Strips that a
filter zeroes are never transformed, and neither are the columns of padding. Each formula is
applied to a finished strip while it is still in cache.
"""

import numpy as np

from pcdask._kernels.jit import inline, jit
from pcdask._kernels.simd.fourier import LANES, Factorisation, factorise, invert, load, load_complex
from pcdask._kernels.simd.scratch import allocate, scratch
from pcdask._kernels.simd.vectors import ZERO, f32, join, loader, prefetch, split, store, transposer

# A long formula runs on several rows at once, so that its steps need not wait for each other.
ROWS_AT_ONCE = 4
WIDE = ROWS_AT_ONCE * LANES
load_wide = loader(WIDE)
_transpose = transposer(LANES, step=2)


def strip_count(size: int) -> int:
    return -(-size // LANES)


def to_strips(image: np.ndarray) -> np.ndarray:
    """(row, column) as (strip, row, lane), with zeros past the last column."""
    padded = np.pad(image, ((0, 0), (0, -image.shape[1] % LANES)))
    return np.ascontiguousarray(padded.reshape(len(image), -1, LANES).swapaxes(0, 1))


def shape_as_strips(shape: tuple[int, ...]) -> tuple[int, int, int]:
    """With spare rows, so that each strip is a whole number of wide vectors."""
    return strip_count(shape[1]), shape[0] + -shape[0] % ROWS_AT_ONCE, LANES


def mask_as_strips(mask: np.ndarray) -> np.ndarray:
    """An integer for each row of each strip, with a bit for each lane."""
    count, rows, _ = shape_as_strips(mask.shape)
    packed = np.zeros((rows, count * LANES // 8), np.uint8)
    packed[: len(mask), : -(-mask.shape[1] // 8)] = np.packbits(mask, 1, "little")
    return np.ascontiguousarray(packed.view(f"u{LANES // 8}").T)


def from_strips(strips: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    image = np.empty((strips.shape[1], len(strips) * LANES), f32)
    _lay_side_by_side(strips, image)
    return image[: shape[0], : shape[1]]


@jit
def _lay_side_by_side(strips: np.ndarray, image: np.ndarray) -> None:
    count, rows = strips.shape[:2]
    for top in range(0, rows, 8):
        for strip in range(count):
            for y in range(top, min(top + 8, rows)):
                store(image, y * count + strip, load(strips, strip * rows + y))


def signals(bands: int, length: int) -> np.ndarray:
    """Work space for `invert`. Its length is rounded up to whole strips, with zeros."""
    work = scratch("signals", (bands, strip_count(length) * LANES, 2, LANES))
    work[:, length:] = 0
    return work


def halfway(strips: int, bands: int, kept: int) -> np.ndarray:
    """Work space between the two directions, for `kept` strips of the first."""
    return scratch("halfway", (strips, bands, kept * LANES, 2, LANES))


def rows_of(kept: np.ndarray, length: int) -> np.ndarray:
    """Where each row frequency lies among the `kept` strips, or -1 if in none."""
    rows = np.full((strip_count(length), LANES), -1)
    rows[kept] = np.arange(len(kept) * LANES).reshape(-1, LANES)
    return rows.ravel()


@jit
def first_direction(
    source: np.ndarray,
    gains: np.ndarray | None,
    factors: Factorisation,
    signal: np.ndarray,
    first_pass: np.ndarray,
    band: int,
    k: int,
) -> None:
    """Filter and transform the k-th kept strip of a band into `first_pass`, from `halfway`."""
    invert(source, None, gains, factors, signal)
    strips, bands, length = first_pass.shape[:3]
    for strip in range(strips):
        place = (strip * bands + band) * length + k * LANES
        for part in range(2):
            _transpose(signal, 2 * strip * LANES + part, first_pass, 2 * place + part)


@inline
def second_direction(
    first_pass: np.ndarray, rows: np.ndarray | None, factors: Factorisation, work: np.ndarray
) -> None:
    """Finish every band of one strip of `first_pass`, in `work`."""
    for band in range(len(first_pass)):
        invert(first_pass[band], rows, None, factors, work[band])


@inline
def lines_for_each(strips: np.ndarray, steps: int) -> int:
    """How many cache lines of a strip fall to each of `steps` calls of `fetch_ahead`."""
    return -(-strips.strides[0] // (64 * steps))


@inline
def fetch_ahead(strips: np.ndarray, strip: int, step: int, lines: int) -> None:
    """A part of a strip that is soon needed, so that memory is not idle during the arithmetic."""
    first = strip * (strips.strides[0] // 64) + step * lines
    for line in range(first, first + lines):
        prefetch(strips, line)


def forward(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """The spectrum of an image of `shape` whose rows are whole strips long."""
    rows, cols = map(strip_count, shape)
    spectrum = allocate((rows, cols * LANES, 2, LANES))
    first_pass, down, across = halfway(rows, 1, cols), factorise(shape[0]), factorise(shape[1])
    _forward_down(image, down, signals(2, shape[0]), first_pass)
    _forward_across(first_pass, across, spectrum)
    return spectrum


@jit
def _forward_down(
    image: np.ndarray, factors: Factorisation, work: np.ndarray, first_pass: np.ndarray
) -> None:
    count, source = image.shape[1] // LANES, work[0]
    for strip in range(count):
        for y in range(len(image)):
            samples = load(image, y * count + strip)
            store(source, y, join(samples, samples * ZERO))
        first_direction(source, None, factors, work[1], first_pass, 0, strip)


@jit
def _forward_across(first_pass: np.ndarray, factors: Factorisation, spectrum: np.ndarray) -> None:
    """For a real image, the forward transform is the conjugate of the inverse one."""
    for strip in range(len(spectrum)):
        signal = spectrum[strip : strip + 1]
        second_direction(first_pass[strip], None, factors, signal)
        for x in range(factors.length):
            real, imaginary = split(load_complex(signal, x))
            store(signal, x, join(real, -imaginary))
