"""Whole examples, each from a seed."""

import numpy as np
from scipy import fft

from training.synthesis import geology, imaging
from training.synthesis.scene import Scene, ramp

_LATERAL_MARGIN, _VERTICAL_MARGIN = 4, 10
_EVEN_SHARE = 0.25  # of cubes


def example(shape: tuple[int, int, int], *seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Amplitude, with 0 for no-data, and a label that is 1 on a fault and falls off beside it."""
    rng = np.random.default_rng(seed)
    margins = (_LATERAL_MARGIN * (shape[0] > 1), _LATERAL_MARGIN, _VERTICAL_MARGIN)
    rows, cols, samples = (
        fft.next_fast_len(n + 2 * m, True) for n, m in zip(shape, margins, strict=True)
    )
    # 4 samples is 30 Hz at 8 ms or 60 Hz at 4 ms, and 18 is 14 Hz at 4 ms.
    period = float(np.exp(rng.uniform(np.log(3.7), np.log(18))))
    oblong = rng.choice((1.0, 2.0, 3.0), p=(0.78, 0.18, 0.04)) if rows > 1 else 1.0
    is_even = rows > 1 and rng.random() < _EVEN_SHARE
    period *= rng.uniform(1, 1.4) if is_even else 1
    scene = Scene(rng, (rows, cols, samples), period, (oblong**0.5, oblong**-0.5), is_even)
    rock = geology.build(scene)
    image, live = imaging.migrate(scene, rock), imaging.live_share(scene)
    inner = tuple(slice(m, m + n) for n, m in zip(shape, margins, strict=True))
    return (image * live)[inner].astype(np.float32), (rock.label * ramp(live, 0, 0.3))[inner]
