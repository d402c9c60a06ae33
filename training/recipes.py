"""How the models for cubes and for sections are made."""

from dataclasses import dataclass, replace

from training.first_stage import FirstStage
from training.model import Design
from training.second_stage import Round, Source


@dataclass(frozen=True)
class Recipe:
    """The two stages that make one model."""

    first: FirstStage
    coarse_step: int  # samples for each result of the coarse network
    second: tuple[Round, ...]


_CUBE_SOURCES = (
    Source(
        "local",
        shape=(64, 64, 80),
        count=1100,
        validation_count=30,
        share=0.55,
        fine_share=0.6,
        batch=2,
        widest=(96, 96, 64),
        crop=(48, 48, 40),
    ),
    Source(
        "aligned",
        shape=(64, 64, 80),
        count=300,
        validation_count=10,
        share=0.12,
        fine_share=0.15,
        batch=2,
        widest=(64, 64, 64),
        crop=(32, 32, 64),
    ),
    Source(
        "basin",
        shape=(82, 82, 108),
        count=550,
        validation_count=20,
        share=0.33,
        fine_share=0.55,
        batch=2,
        widest=(96, 96, 80),
        crop=(48, 48, 40),
    ),
)
_SECTION_SOURCES = (
    Source(
        "basin",
        shape=(1, 280, 300),
        count=3000,
        validation_count=60,
        share=0.65,
        fine_share=0.7,
        batch=4,
        widest=(1, 320, 288),
        crop=(1, 96, 128),
    ),
    Source(
        "local",
        shape=(1, 168, 140),
        count=3500,
        validation_count=150,
        share=0.35,
        fine_share=0.35,
        batch=6,
        widest=(1, 192, 128),
        crop=(1, 128, 96),
    ),
)
# Cubes are slow to learn that seams and steps in gain are no faults, so they end on more of those.
_LAST_CUBE_SOURCES = tuple(
    replace(source, share=share, merged_share=0.55)
    for source, share in zip(_CUBE_SOURCES, (0.5, 0.25, 0.25), strict=True)
)
_CUBES = Recipe(
    FirstStage(
        Design(3, ((48, 16, 16), (32, 48, 48), (64, 64, 64)), ((48,), (16, 16))),
        shape=(64, 64, 76),
        examples=5000,
        validation_examples=60,
        steps=18_000,
        batch=4,
        crop=(48, 48, 48),
        last_crop=(64, 64, 72),
    ),
    # On fine bins a fault leans so far that halving the samples too would hide it.
    coarse_step=1,
    second=(
        Round(_CUBE_SOURCES, steps=2300, coarse_rate=0.18, fine_rate=0.14),
        Round(_LAST_CUBE_SOURCES, steps=420, coarse_rate=0.1, fine_rate=0.1, number=1),
    ),
)
_SECTIONS = Recipe(
    FirstStage(
        Design(2, ((64, 32), (48, 48, 48), (64, 64, 64), (96, 96, 96)), ((64,), (48,), (32,))),
        shape=(1, 120, 108),
        examples=12_000,
        validation_examples=300,
        steps=8000,
        batch=12,
        crop=(1, 80, 96),
        last_crop=(1, 112, 96),
    ),
    # One line must see further down a fault to be sure of it.
    coarse_step=2,
    second=(Round(_SECTION_SOURCES, steps=2600, coarse_rate=0.35, fine_rate=0.2),),
)
RECIPES = {"cubes": _CUBES, "sections": _SECTIONS}
