"""Find the rims of round features on a map. `stretch` is the cells in a bin along each axis."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

_SECTORS = 16
_RAYS = 32
_CLOSURE = 0.75  # of a rim, which must show
_SMALLEST = 2.5  # bins of radius
_GROWTH = 1.15  # from one trial radius to the next
_SLACK = 0.25  # of the radius, by which a rim may stray from a circle
_GAP = 3.0  # bins from a rim to the ground outside it
_SURROUNDINGS = 12  # bins beyond that, which show what broken rock gives by chance
_CONTRAST = 4.5  # standard deviations of its surroundings, by which a rim exceeds their mean
_HOLLOW = 0.5  # of the rim's strength, which the middle must be under


class Ring(NamedTuple):
    """In the map's indices."""

    rim: np.ndarray
    strength: float
    closure: float

    @property
    def centre(self) -> np.ndarray:
        return np.asarray(self.rim.mean(axis=0))


def _directions(count: int, stretch: np.ndarray) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return np.column_stack([np.cos(angles), np.sin(angles)]) * stretch


def find(values: np.ndarray, stretch: np.ndarray, threshold: float, widest: float) -> list[Ring]:
    """From the strongest down. No two overlap by much."""
    image = np.nan_to_num(values)
    count = int(np.log(widest / 2 / _SMALLEST) / np.log(_GROWTH)) + 1
    best = np.zeros(image.shape, np.float32)
    radii = np.zeros(image.shape, np.float32)
    for radius in _SMALLEST * _GROWTH ** np.arange(count):
        score = _score(image, stretch, radius)
        radii[score > best] = radius
        np.maximum(best, score, out=best)
    is_candidate = (best >= threshold / 2) & (best == ndimage.maximum_filter(best, 3))
    centres = np.argwhere(is_candidate & np.isfinite(values))
    traced = (_traced(image, stretch, at, radii[tuple(at)], threshold) for at in centres)
    closed = [ring for ring in traced if ring]
    is_taken = np.zeros(image.shape, bool)
    kept = []
    # A whole rim counts for more than a loop on it.
    for ring in sorted(closed, key=lambda ring: -ring.strength * np.ptp(ring.rim, axis=0).sum()):
        inside = ring.centre + (ring.rim - ring.centre) * np.linspace(0, 1, 16)[:, None, None]
        cells = tuple(np.rint(inside).astype(int).clip(0, np.subtract(image.shape, 1)).T)
        if is_taken[cells].mean() < 1 - _CLOSURE:
            kept.append(ring)
            is_taken[cells] = True
    return sorted(kept, key=lambda ring: -ring.strength)


def _score(image: np.ndarray, stretch: np.ndarray, radius: float) -> np.ndarray:
    """Around each cell, the excess of a circle over the ground outside that most sectors reach."""
    outer = radius * (1 + _SLACK) + _GAP
    pad = int(outer * stretch.max()) + 2
    width = 2 * np.rint(_SLACK * radius * stretch / 2).astype(int) + 1
    crests, ground = (np.pad(each, pad) for each in (ndimage.maximum_filter(image, width), image))

    def moved(padded: np.ndarray, offset: np.ndarray) -> np.ndarray:
        row, col = pad + np.rint(offset).astype(int)
        return padded[row : row + image.shape[0], col : col + image.shape[1]]

    # The few lowest sectors so far, in order.
    lowest = np.full((round(_SECTORS * (1 - _CLOSURE)) + 1, *image.shape), np.inf, np.float32)
    total = np.zeros(image.shape, np.float32)
    for direction in _directions(_SECTORS, stretch):
        excess = moved(crests, radius * direction) - moved(ground, outer * direction)
        total += moved(ground, radius * direction)
        for place in lowest:
            excess, place[:] = np.maximum(place, excess), np.minimum(place, excess)
    # The mean on the circle itself tells which of several near centres is the true one.
    return np.where(lowest[-1] > 0, np.sqrt(np.abs(lowest[-1] * total / _SECTORS)), 0)


def _traced(
    image: np.ndarray, stretch: np.ndarray, centre: np.ndarray, radius: float, threshold: float
) -> Ring | None:
    """None unless the rim is closed, hollow, and clear of its surroundings."""
    directions = _directions(_RAYS, stretch)

    def along(distances: np.ndarray) -> np.ndarray:
        places = centre + distances[..., None] * directions
        return ndimage.map_coordinates(image, np.moveaxis(places, -1, 0), order=1, mode="mirror")

    trials = np.linspace(max(radius * (1 - _SLACK) - 0.5, 1), radius * (1 + _SLACK) + 0.5, 21)
    profiles = ndimage.uniform_filter1d(along(trials[:, None]), 3, axis=1, mode="wrap")
    # Where the rim does not show, the circle stands in for it.
    found = np.where(profiles.max(axis=0) >= threshold, trials[profiles.argmax(axis=0)], radius)
    found = ndimage.gaussian_filter1d(ndimage.median_filter(found, 5, mode="wrap"), 1, mode="wrap")
    rim = along(found)
    shows = rim - along(found + _GAP) >= threshold
    around = along(found + _GAP + np.arange(_SURROUNDINGS)[:, None])
    inside = along(found * np.array([[0], [0.25]])).mean()
    excess = np.median(rim) - around.mean()
    is_hollow = inside - around.mean() < _HOLLOW * excess
    if shows.mean() < _CLOSURE or not is_hollow or excess < _CONTRAST * around.std():
        return None
    return Ring(centre + found[:, None] * directions, float(rim.mean()), float(shows.mean()))
