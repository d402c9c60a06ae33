"""Whole examples, each from a seed."""

import numpy as np
from scipy import fft

from training.synthesis import geology, imaging
from training.synthesis.scene import Scene, Setting, ramp
from training.synthesis.slip import RIDGE_POWER

Shape = tuple[int, int, int]
# The image wraps round at its faces, so this much of it is cut off.
_LATERAL_MARGIN = 4
_VERTICAL_MARGIN = 10
_EVEN_SHARES = {"simple": 0.25, "local": 0.25, "aligned": 0.25, "basin": 0.12}  # of cubes
PICKED = 0.55  # the label that counts as a fault in a score
# 4 samples is 30 Hz at 8 ms or 60 Hz at 4 ms, and 18 is 14 Hz at 4 ms.
_PERIODS = {"simple": (3.7, 18), "local": (3.7, 18), "aligned": (5, 16), "basin": (5, 15)}


def _scene(
    shape: Shape, setting: Setting, seed: tuple[int, ...]
) -> tuple[Scene, tuple[slice, ...]]:
    """A scene with margins, and the part of it that has `shape`."""
    rng = np.random.default_rng(seed)
    margins = (_LATERAL_MARGIN * (shape[0] > 1), _LATERAL_MARGIN, _VERTICAL_MARGIN)
    rows, cols, samples = (
        fft.next_fast_len(n + 2 * m, True) for n, m in zip(shape, margins, strict=True)
    )
    period = float(np.exp(rng.uniform(*np.log(_PERIODS[setting]))))
    oblong = rng.choice((1.0, 2.0, 3.0), p=(0.78, 0.18, 0.04)) if rows > 1 else 1.0
    is_even = rows > 1 and rng.random() < _EVEN_SHARES[setting]
    period *= rng.uniform(1, 1.4) if is_even else 1
    bins = (oblong**0.5, oblong**-0.5)
    inner = tuple(slice(m, m + n) for n, m in zip(shape, margins, strict=True))
    return Scene(rng, (rows, cols, samples), period, bins, is_even, setting), inner


def example(shape: Shape, *seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Amplitude, with 0 for no-data, and a label that is 1 on a fault and falls off beside it."""
    scene, inner = _scene(shape, "simple", seed)
    rock = geology.build(scene)
    image = imaging.migrate(scene, rock)
    live = imaging.live_share(scene)
    return (image * live)[inner].astype(np.float32), (rock.label * ramp(live, 0, 0.3))[inner]


def subsurface(shape: Shape, setting: Setting, *seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Amplitude with no gaps, and the parts from which a label is made on any bins.

    Those are the nearness to a fault, the height of its label, and the same for large faults alone.
    """
    scene, inner = _scene(shape, setting, seed)
    rock = geology.build(scene)
    image = imaging.migrate(scene, rock)[inner].astype(np.float32)
    nearness = rock.places.nearness[inner]
    height = rock.label[inner] / np.maximum(nearness**RIDGE_POWER, 1e-30)
    return image, np.stack([nearness, height, height * rock.places.size[inner]]).clip(0, 1)
