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
    # An earlier round, and the share of the way from its weights to the last round's.
    blend: tuple[int, float] | None = None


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


def _cube_sources(
    shares: tuple[float, ...], merged: float, smeared: tuple[float, ...] = (0, 0, 0)
) -> tuple[Source, ...]:
    """Later rounds dwell on what cubes are slow to learn: seams, steps in gain, and smears."""
    return tuple(
        replace(source, share=share, merged_share=merged, smeared_share=smear)
        for source, share, smear in zip(_CUBE_SOURCES, shares, smeared, strict=True)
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
        Round(_cube_sources((0.5, 0.25, 0.25), 0.55), 420, 0.1, 0.1, number=1),
        Round(
            _cube_sources((0.58, 0.12, 0.3), 0.3, smeared=(0.2, 0, 0.5)),
            steps=5000,
            coarse_rate=0.2,
            fine_rate=0.16,
            number=2,
            is_weighted=True,
        ),
        Round(
            _cube_sources((0.35, 0.33, 0.32), 0.2, smeared=(0.4, 0, 0.8)),
            steps=500,
            coarse_rate=0.05,
            fine_rate=0.05,
            number=3,
            is_weighted=True,
            kept_at=0.5,
        ),
    ),
    # The late rounds find smeared faults, but invent some in steep layers. The blend has fewer.
    blend=(1, 0.7),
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
