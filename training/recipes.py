"""How the models for cubes and for sections are made."""

from dataclasses import dataclass, replace

import torch

from pcdask._kernels.faults.network import Model, Network
from training.batches import Source
from training.first_stage import FirstStage
from training.fit import Run
from training.model import Design, paired
from training.second_stage import Round, View


@dataclass(frozen=True)
class Recipe:
    """The two stages that make one model."""

    first: FirstStage
    coarse_step: int  # samples for each result of the coarse network
    new_level: Design | None  # which the coarse network gains between the stages
    second: tuple[Round, ...]

    @property
    def sources(self) -> list[Source]:
        """Those that stand for real surveys, on which the model is calibrated and scored."""
        sources = (view.source for view in self.second[0].views)
        return [source for source in sources if source.setting in ("basin", "local")]

    def pair(self, network: Network, run: Run) -> Model:
        """The second stage, from the network that the first one made."""
        torch.manual_seed(run.seed)
        model = paired(network, self.coarse_step, self.new_level)
        for each in self.second:
            model = each.train(model, run)
        return model


_LOCAL_LINES = Source("local", (1, 168, 140), 6000, 300, fine_share=0.25, swell_share=0.1)
_BASIN_LINES = Source("basin", (1, 280, 300), 2000, 100, fine_share=0.6, swell_share=0.1)
_BASIN_VIEW = View(_BASIN_LINES, 0.6, surveys=4, widest=(1, 320, 288), crops=1, crop=(1, 96, 128))
_LOCAL_VIEW = View(_LOCAL_LINES, 0.4, surveys=6, widest=(1, 192, 128), crops=1, crop=(1, 128, 96))
_SWELL_VIEWS = (
    replace(_BASIN_VIEW, share=0.45),
    replace(_LOCAL_VIEW, share=0.55, source=replace(_LOCAL_LINES, swell_share=0.4)),
)
_SEAM_VIEWS = (
    replace(_BASIN_VIEW, share=0.4),
    replace(_LOCAL_VIEW, share=0.6, source=replace(_LOCAL_LINES, swell_share=0.3, is_hard=True)),
)
_SECTIONS = Recipe(
    FirstStage(
        Design(
            2,
            "first 64, same 32, down 48, same 48, same 48, down 64, same 64, same 64, down 96, "
            "same 96, same 96, up 64, same 64, up 48, same 48, up 32, same 32",
        ),
        shape=(1, 120, 108),
        examples=12_000,
        steps=8000,
        batch=12,
        crop=(1, 80, 96),
        last_crop=(1, 112, 96),
    ),
    # One line must see further down a fault to be sure of it.
    coarse_step=2,
    new_level=None,
    second=(
        Round((_BASIN_VIEW, _LOCAL_VIEW), 9000, coarse_rate=0.35, fine_rate=0.14, large_weight=2),
        # Swell is the last thing that one line learns to tell from a row of faults.
        Round(_SWELL_VIEWS, 1500, coarse_rate=0.1, fine_rate=0.06, large_weight=2, number=3),
        Round(_SEAM_VIEWS, 2000, coarse_rate=0.1, fine_rate=0.06, large_weight=2, number=4),
    ),
)
_LOCAL = Source("local", (64, 64, 80), 1400, 60, fine_share=0.4, smeared_share=0.08)
_ALIGNED = Source("aligned", (64, 64, 80), 200, 8, fine_share=0.1)
_BASIN = Source("basin", (64, 128, 112), 440, 20, fine_share=0.4, smeared_share=0.2)
_SIMPLE = Source("simple", (64, 64, 80), 900, 30, fine_share=0.25)
_SIMPLE_CUBES = View(_SIMPLE, 0.15, surveys=2, widest=(96, 96, 64), crops=1, crop=(48, 48, 48))
_BASIN_CUBES = View(_BASIN, 0.42, surveys=1, widest=(96, 128, 112), crops=1, crop=(56, 56, 56))
_LOCAL_CUBES = replace(_SIMPLE_CUBES, source=_LOCAL, share=0.35)
_ALIGNED_CUBES = View(_ALIGNED, 0.08, surveys=2, widest=(64, 64, 80), crops=1, crop=(32, 32, 72))
_CUBE_VIEWS = (_SIMPLE_CUBES, _BASIN_CUBES, _LOCAL_CUBES, _ALIGNED_CUBES)
_HARD = {"fine_share": 0.35, "swell_share": 0.2, "is_hard": True}
_HARD_VIEWS = (
    replace(_SIMPLE_CUBES, share=0.25, source=replace(_SIMPLE, **_HARD)),
    replace(_BASIN_CUBES, share=0.33),
    replace(_LOCAL_CUBES, share=0.27),
    replace(_ALIGNED_CUBES, share=0.15, source=replace(_ALIGNED, **_HARD)),
)
_CUBES = Recipe(
    FirstStage(
        Design(
            3,
            "first 48, same 16, same 16, down 32, same 48, same 48, down 64, same 64, same 64, "
            "up 48, same 48, up 16, same 16, same 16",
        ),
        shape=(64, 64, 76),
        examples=5000,
        steps=18_000,
        batch=4,
        crop=(48, 48, 48),
        last_crop=(64, 64, 72),
    ),
    # On fine bins a fault leans so far that halving the samples too would hide it.
    coarse_step=1,
    new_level=Design(3, "down 96, same 96, up 64"),
    second=(
        Round(_CUBE_VIEWS, 12_000, coarse_rate=0.22, fine_rate=0.12, large_weight=1),
        Round(_HARD_VIEWS, 3500, coarse_rate=0.1, fine_rate=0.06, large_weight=1, number=3),
    ),
)
RECIPES = {"cubes": _CUBES, "sections": _SECTIONS}
