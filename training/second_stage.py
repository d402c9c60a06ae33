"""The second stage: a coarse and a fine network, trained together on all faults and all bins."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.faults.scoring import Labelled
from pcdask._kernels.faults.balance import balance
from pcdask._kernels.faults.network import Model
from pcdask._kernels.faults.resampling import on_wider_bins
from pcdask._networks.networks import TrainableNetwork, as_guide
from training.fit import fit, loss
from training.storage import stored
from training.synthesis.acquisition import Survey, acquire, draw_zoom, smeared
from training.synthesis.examples import PICKED, Shape, subsurface
from training.synthesis.scene import Setting

# Parts of each example's seed. The first stage has 0 and 1.
_TRAINING = 2
_VALIDATION = 3
_WIDEST_SMEARED = 2  # a zoom; on finer bins a smear would fill the crop
_DECOY_WEIGHT = 5  # decoys are thin and few, so a fault invented on one must count for more


def _packed(arguments: tuple[Any, ...]) -> np.ndarray:
    amplitude, parts = subsurface(*arguments)
    fields = [("amplitude", np.float16, amplitude.shape), ("parts", np.uint8, parts.shape)]
    return np.array((amplitude / amplitude.std(), np.rint(255 * parts)), fields)


@dataclass(frozen=True)
class Source:
    """The examples of one setting, and how batches are drawn from them."""

    setting: Setting
    shape: Shape  # as stored
    count: int
    validation_count: int
    share: float  # of the steps
    fine_share: float  # of its batches, that are on finer bins
    batch: int
    widest: Shape  # the most that the coarse network is shown
    crop: Shape  # the part of that which the fine one is shown
    merged_share: float = 0.16  # of its surveys, that have a step in gain
    smeared_share: float = 0  # of its surveys, that are out of focus around the large faults

    def surveys(
        self, rng: np.random.Generator, records: list[np.ndarray], fine_share: float, cell: int
    ) -> list[Survey]:
        """Of one shape, in whole cells of the coarse network."""
        zoom = draw_zoom(rng, self.shape, fine_share)
        rows, cols, samples = (
            max(min(int((size - 1) * factor + 1) // cell * cell, most), 1)
            for size, factor, most in zip(self.shape, zoom, self.widest, strict=True)
        )
        shape = (rows, cols, samples)
        surveys = []
        for record in records:
            amplitude = record["amplitude"]
            parts = record["parts"]
            if (
                self.smeared_share
                and zoom[1] < _WIDEST_SMEARED
                and rng.random() < self.smeared_share
            ):
                amplitude = smeared(rng, amplitude, parts)
            surveys.append(acquire(rng, amplitude, parts, zoom, shape, self.merged_share))
        return surveys


def _tensor(turns: list[tuple[bool, ...]], arrays: list[np.ndarray]) -> torch.Tensor:
    """A batch from arrays of (channel, ...), each mirrored and turned as it is told."""
    batch = []
    for (mirror_rows, mirror_cols, swap), array in zip(turns, arrays, strict=True):
        array = array[:, :: -1 if mirror_rows else 1, :: -1 if mirror_cols else 1]
        batch.append(np.moveaxis(array.swapaxes(1, 2) if swap else array, 0, -1))
    return torch.from_numpy(np.stack(batch))


def _losses(
    rng: np.random.Generator,
    coarse: TrainableNetwork,
    fine: TrainableNetwork,
    surveys: list[Survey],
    crop: Shape,
    coarse_step: int,
    is_weighted: bool,
) -> torch.Tensor:
    """The coarse network's on any fault and on large ones, and the fine network's."""
    shape = surveys[0].amplitude.shape
    swap = shape[0] == 1 or rng.random() < 0.5  # a network takes a section as one crossline
    turns = [(rng.random() < 0.5, rng.random() < 0.5, swap) for _ in surveys]
    wide = _tensor(turns, [balance(on_wider_bins(each.amplitude))[None] for each in surveys])
    logits = coarse(wide)
    labels = _tensor(turns, [each.coarse_labels(coarse_step) for each in surveys])

    amplitudes = []
    fine_labels = []
    decoys = []
    guides = []
    found = as_guide(logits.detach().sigmoid(), coarse_step)
    for survey, turn, guide in zip(surveys, turns, found, strict=True):
        corner = 2 * rng.integers(np.subtract(shape, crop) // 2 + 1)
        region = tuple(slice(c, c + n) for c, n in zip(corner, crop, strict=True))
        amplitudes.append(balance(survey.amplitude[region])[None])
        fine_labels.append(survey.labels(region)[:1])
        decoys.append(survey.decoy[region][None])
        # The guide is already mirrored and turned.
        for axis in np.flatnonzero(turn[:2]):
            corner[axis] = shape[axis] - crop[axis] - corner[axis]
        rows, cols, samples = (
            slice(c // 2, (c + n + 1) // 2) for c, n in zip(corner, crop, strict=True)
        )
        guides.append(guide[cols, rows, samples] if swap else guide[rows, cols, samples])
    fine_logits = fine(_tensor(turns, amplitudes), torch.stack(guides))
    missed = 1.0
    coarse_invented = fine_invented = torch.tensor(1.0)
    if is_weighted:
        # On finer bins a fault's place is less sure, in traces, and its crest would be lower.
        missed = surveys[0].zoom
        cells = np.s_[None, ::2, ::2, ::coarse_step]
        coarse_decoys = _tensor(turns, [each.decoy[cells] for each in surveys])[..., 0]
        coarse_invented = torch.where(coarse_decoys, _DECOY_WEIGHT, 1.0)
        fine_invented = torch.where(_tensor(turns, decoys), _DECOY_WEIGHT, 1.0)
    return torch.stack(
        [
            loss(logits[..., 0], labels[..., 0], missed, coarse_invented),
            loss(logits[..., 1], labels[..., 1], missed, coarse_invented),
            loss(fine_logits, _tensor(turns, fine_labels), missed, fine_invented),
        ]
    )


@dataclass(frozen=True)
class Round:
    """One round of this stage: what the two networks are trained on, and for how long."""

    sources: tuple[Source, ...]
    steps: int
    # Shares of the first stage's rate. The coarse network has more to learn.
    coarse_rate: float
    fine_rate: float
    number: int = 0  # among a recipe's rounds, so that each draws other batches
    is_weighted: bool = False  # whether mistakes on fine bins and on decoys count for more
    kept_at: float = 1  # the share of its steps after which its weights are taken

    def validation(
        self, folder: Path, fine_bins: bool, large: bool = False
    ) -> dict[str, list[Labelled]]:
        """Held-out surveys of each setting, with all their faults or only the large ones."""
        found = {}
        for number, source in enumerate(self.sources):
            rng = np.random.default_rng(number)
            arguments = (source.shape, source.setting, 0, _VALIDATION, number)
            found[str(source.setting)] = [
                Labelled(survey.amplitude.squeeze(), survey.labels()[int(large)].squeeze() > PICKED)
                for record in stored(folder, _packed, source.validation_count, *arguments)
                for survey in source.surveys(rng, [record], fine_bins, cell=2)
            ]
        return found

    def train(
        self, start: Model, folder: Path, seed: int, report: Callable[[str, Model], None]
    ) -> Model:
        """`report` is told of the progress, with the model as it stands."""
        records = [
            stored(folder, _packed, each.count, each.shape, each.setting, seed, _TRAINING, number)
            for number, each in enumerate(self.sources)
        ]
        coarse = TrainableNetwork(start.coarse)
        fine = TrainableNetwork(start.fine)
        rng = np.random.default_rng((seed, self.number))

        def losses(_: float) -> torch.Tensor:
            number = rng.choice(len(self.sources), p=[each.share for each in self.sources])
            source = self.sources[number]
            chosen = [records[number][i] for i in rng.integers(source.count, size=source.batch)]
            surveys = source.surveys(rng, chosen, source.fine_share, 4 * start.coarse.coarsest)
            step = start.coarse_steps[2]
            return _losses(rng, coarse, fine, surveys, source.crop, step, self.is_weighted)

        def frozen() -> Model:
            return Model(coarse.frozen(), fine.frozen())

        rates = ((coarse, self.coarse_rate), (fine, self.fine_rate))
        fit(rates, losses, self.steps, lambda progress: report(progress, frozen()))
        return frozen()
