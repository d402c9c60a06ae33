"""Stored scenes, and the surveys that are drawn from them for each step."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, get_args

import numpy as np

from training.storage import stored
from training.synthesis.acquisition import Survey, Zoom, acquire, draw_zoom, smeared, stepped
from training.synthesis.examples import Shape, subsurface
from training.synthesis.scene import Setting

# Parts of each scene's seed, so that the three sets never meet.
TRAINING, CALIBRATION, VALIDATION = range(3)
# Of the surveys, those with a flat fault and those with a seam: usually, and in a hard source.
_SHARES = {False: (0.22, 0.2), True: (0.45, 0.45)}
_WIDEST_SMEARED = 2  # a zoom; on finer bins a smear would fill the crop


def _packed(arguments: tuple[Any, ...]) -> np.ndarray:
    amplitude, parts = subsurface(*arguments)
    fields = [("amplitude", np.float16, amplitude.shape), ("parts", np.uint8, parts.shape)]
    return np.array((amplitude / amplitude.std(), np.rint(255 * parts)), fields)


@dataclass(frozen=True)
class Source:
    """The scenes of one setting and one size."""

    setting: Setting
    shape: Shape
    count: int
    held_out: int  # for the calibration, and as many again for the scores
    fine_share: float  # of its surveys, that are on finer bins
    smeared_share: float = 0  # of its surveys, that are out of focus around the large faults
    swell_share: float = 0.05  # of those on its own bins
    is_hard: bool = False  # it has more of the faults and seams that are taken for each other

    def scenes(self, folder: Path, seed: int, use: int) -> np.ndarray:
        count = self.count if use == TRAINING else self.held_out
        number = get_args(Setting).index(self.setting)
        return stored(folder, _packed, count, self.shape, self.setting, seed, use, number)

    def draw_zoom(self, rng: np.random.Generator) -> Zoom:
        return draw_zoom(rng, self.shape, self.fine_share)

    def largest(self, zoom: Zoom, cell: Shape, most: Shape) -> Shape:
        """The shape of the largest survey of a scene, in whole cells and up to `most`."""
        units = (cell[1], cell[0], cell[2])  # a network takes a section as one crossline
        rows, cols, samples = (
            max(min(int((size - 1) * factor + 1) // unit * unit, limit), 1)
            for size, factor, unit, limit in zip(self.shape, zoom, units, most, strict=True)
        )
        return rows, cols, samples

    def held_out_surveys(self, folder: Path, seed: int, use: int) -> list[Survey]:
        rng = np.random.default_rng((seed, use))
        scenes = self.scenes(folder, seed, use)
        return [self.survey(rng, scene, self.draw_zoom(rng), self.shape) for scene in scenes]

    def survey(
        self, rng: np.random.Generator, scene: np.ndarray, zoom: Zoom, shape: Shape
    ) -> Survey:
        amplitude = scene["amplitude"]
        parts = scene["parts"]
        stepped_share, seam_share = _SHARES[self.is_hard]
        if rng.random() < stepped_share:
            amplitude, parts = stepped(rng, amplitude, parts, self.is_hard)
        if zoom[1] < _WIDEST_SMEARED and rng.random() < self.smeared_share:
            amplitude = smeared(rng, amplitude, parts)
        return acquire(rng, amplitude, parts, zoom, shape, self.swell_share, seam_share)
