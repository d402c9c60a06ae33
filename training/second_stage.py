"""The second stage: a coarse and a fine network, trained together on all faults and all bins."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from pcdask._device.networks import TrainableNetwork, as_guide
from pcdask._kernels.faults.balance import balance
from pcdask._kernels.faults.network import Model
from pcdask._kernels.faults.resampling import on_wider_bins
from training.batches import TRAINING, Source
from training.fit import Run, fit, weighted_loss
from training.synthesis.acquisition import Survey
from training.synthesis.examples import Shape

_DECOY_WEIGHT = 2  # decoys are thin and few, so a fault invented on one must count for more
_ZOOM_POWER = 0.7
_LARGE_OUTPUT_WEIGHT = 2.5  # of a miss; a fault's size is as unsure as its place


@dataclass(frozen=True)
class _Turn:
    """How a survey is mirrored and turned, which makes eight of it."""

    mirrors: tuple[bool, bool]
    swaps: bool

    @classmethod
    def draw(cls, rng: np.random.Generator, swaps: bool) -> "_Turn":
        return cls((rng.random() < 0.5, rng.random() < 0.5), swaps)

    def of(self, array: np.ndarray) -> np.ndarray:
        """The last three axes are the survey's."""
        array = np.flip(array, tuple(np.flatnonzero(self.mirrors) - 3))
        return array.swapaxes(-3, -2) if self.swaps else array

    def of_region(self, corner: np.ndarray, crop: Shape, shape: Shape) -> list[slice]:
        """Where a crop of a survey lies afterwards, in cells of 2 x 2 x 2."""
        corner = np.where([*self.mirrors, False], np.subtract(shape, crop) - corner, corner)
        rows, cols, samples = map(slice, corner // 2, (corner + crop + 1) // 2)
        return [cols, rows, samples] if self.swaps else [rows, cols, samples]


def _corner(rng: np.random.Generator, survey: Survey, crop: Shape) -> np.ndarray:
    """Of the more faulted of two random crops, since a crop with no fault teaches less."""

    def faulted(corner: np.ndarray) -> float:
        region = tuple(slice(c, c + n, 4) for c, n in zip(corner, crop, strict=True))
        return float(survey.labels(region)[0].sum())

    room = np.subtract(survey.amplitude.shape, crop) // 2 + 1
    return max(2 * rng.integers(room, size=(2, 3)), key=faulted)


def _lesson(
    survey: Survey, labels: np.ndarray, decoy: np.ndarray, large_weight: float
) -> np.ndarray:
    """The labels of any fault and of a large one, and the weights of a miss and of an invention."""
    # A fault's exact place is less sure if it is large or the bins are fine. Its crest would be
    # lower than its chance of being there, unless a miss counted for more.
    is_large = labels[1] / np.maximum(labels[0], 1e-3)
    missed = survey.zoom**_ZOOM_POWER * (1 + large_weight * is_large)
    invented = np.where(decoy, np.float32(_DECOY_WEIGHT), np.float32(1))
    return np.stack([*labels, missed, invented], dtype=np.float32)


class _Batch:
    """Inputs of one shape, and what is to be learnt from them."""

    def __init__(self, run: Run, large_weight: float) -> None:
        self._large_weight = large_weight
        self._run = run
        self._inputs: list[np.ndarray] = []
        self._lessons: list[np.ndarray] = []

    def _add(self, turn: _Turn, amplitude: np.ndarray, lesson: np.ndarray) -> None:
        self._inputs.append(turn.of(balance(amplitude)))
        self._lessons.append(turn.of(lesson))

    def add_crop(self, turn: _Turn, survey: Survey, region: tuple[slice, ...]) -> None:
        lesson = _lesson(survey, survey.labels(region), survey.decoy[region], self._large_weight)
        self._add(turn, survey.amplitude[region], lesson)

    def add_widened(self, turn: _Turn, survey: Survey, step: int) -> None:
        decoy = survey.decoy[::2, ::2, ::step]
        lesson = _lesson(survey, survey.coarse_labels(step), decoy, self._large_weight)
        self._add(turn, on_wider_bins(survey.amplitude), lesson)

    def inputs(self) -> torch.Tensor:
        inputs = torch.from_numpy(np.stack(self._inputs))
        return inputs.to(self._run.device, self._run.precision)[..., None]

    def losses(self, logits: torch.Tensor) -> list[torch.Tensor]:
        """One for each output."""
        lessons = torch.from_numpy(np.stack(self._lessons, axis=1))
        *labels, missed, invented = lessons.to(self._run.device)
        outputs = logits.movedim(-1, 0).contiguous().float()
        misses = (missed, _LARGE_OUTPUT_WEIGHT * missed)
        parts = zip(outputs, labels, misses, strict=False)  # the fine network has only the first
        return [weighted_loss(*part, invented) for part in parts]


@dataclass(frozen=True)
class View:
    """How the second stage draws a batch from a source."""

    source: Source
    share: float  # of the steps
    surveys: int
    widest: Shape  # the most of each that the coarse network is shown
    crops: int  # of each, that the fine network is shown
    crop: Shape


@dataclass(frozen=True)
class Round:
    """The coarse network on wide surveys, and the fine one on crops of them with its guide."""

    views: Sequence[View]
    steps: int
    # Shares of the first stage's rate. The coarse network has more to learn.
    coarse_rate: float
    fine_rate: float
    large_weight: float  # what a miss counts for more on a large fault
    number: int = 2  # a part of its seed, so that each round draws other batches

    def train(self, start: Model, run: Run) -> Model:
        coarse = TrainableNetwork(start.coarse).to(run.device)
        fine = TrainableNetwork(start.fine).to(run.device)
        rng = np.random.default_rng((run.seed, self.number))
        scenes = [view.source.scenes(run.folder, run.seed, TRAINING) for view in self.views]
        step = start.coarse_steps[2]

        def losses(_: float) -> torch.Tensor:
            number = rng.choice(len(self.views), p=[view.share for view in self.views])
            view = self.views[number]
            zoom = view.source.draw_zoom(rng)
            shape = view.source.largest(zoom, start.coarsest_cell, view.widest)
            chosen = rng.integers(view.source.count, size=view.surveys)
            surveys = [view.source.survey(rng, scenes[number][i], zoom, shape) for i in chosen]
            # A network takes a section as one crossline.
            swaps = shape[0] == 1 or rng.random() < 0.5
            turns = [_Turn.draw(rng, swaps) for _ in surveys]

            wide = _Batch(run, self.large_weight)
            for survey, turn in zip(surveys, turns, strict=True):
                wide.add_widened(turn, survey, step)
            logits = coarse(wide.inputs())

            crops = _Batch(run, self.large_weight)
            guides = []
            found = as_guide(logits.detach().sigmoid(), step)
            for survey, turn, guide in zip(surveys, turns, found, strict=True):
                for _ in range(view.crops):
                    corner = _corner(rng, survey, view.crop)
                    crops.add_crop(turn, survey, tuple(map(slice, corner, corner + view.crop)))
                    guides.append(guide[*turn.of_region(corner, view.crop, shape)])
            fine_logits = fine(crops.inputs(), torch.stack(guides))
            return torch.stack([*wide.losses(logits), *crops.losses(fine_logits)])

        fit([(coarse, self.coarse_rate), (fine, self.fine_rate)], losses, self.steps, run.report)
        return Model(coarse.frozen(), fine.frozen())
