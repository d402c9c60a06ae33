"""Fault systems: how many faults there are, where they lie, and what shape and throw they have."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import Voronoi

from training.synthesis.scene import Scene
from training.synthesis.slip import NARROWEST_FOLD, Fault

_WIDEST_FAULT = 3.0  # a spread
_LARGEST_THROW = 70  # samples
_FLAT = {"listric": 0.0, "bend": 0.0, "twist": 0.0}


@dataclass(frozen=True)
class _Habit:
    """What the faults of one region have in common."""

    lean: float  # bins for each sample of depth
    spread: float
    drag: float
    roughness: float
    throw: float  # in periods

    @classmethod
    def draw(cls, scene: Scene) -> "_Habit":
        leans = ((0.01, 0.08), (0.08, 0.7), (0.6, 1.8))  # vertical, usual and low-angle
        in_cubes = (0.15, 0.7, 0.15) if scene.is_simple else (0.17, 0.73, 0.1)
        # On one line, low-angle faults are hard to tell from unconformities.
        shares = (0.3, 0.62, 0.08) if scene.is_section else in_cubes
        if scene.is_even:
            return cls(
                lean=scene.scale(*leans[scene.rng.choice(3, p=(0.1, 0.6, 0.3))]),
                spread=0.1 if scene.chance(0.8) else scene.between(0.3, 1.2),
                drag=scene.between(0, 0.5) * scene.chance(0.25),
                roughness=0,
                throw=scene.scale(0.15, 2),
            )
        return cls(
            lean=scene.scale(*leans[scene.rng.choice(3, p=shares)]),
            spread=0.1 if scene.chance(0.4) else scene.between(0.3, 2.2),
            drag=scene.between(-0.2, 0.7) * scene.chance(0.5),
            roughness=scene.between(0, 1.3) * scene.chance(0.8),
            throw=scene.scale(0.17, 2.4),
        )


def _fault(scene: Scene, habit: _Habit, **given: float) -> dict[str, float]:
    size = 1.5 if scene.is_even else 1
    heights = (40, 320) if scene.is_section else (28, 220)
    length = given.get("length", size * scene.scale(25, 250))
    height = given.get("height", size * scene.scale(*heights))
    lean = given.get("lean", habit.lean * scene.between(0.65, 1.4))
    strike = given.pop("strike", None)
    if strike is None:
        strike = _strike(scene)
    throw = given.pop("throw", habit.throw * scene.scale(0.35, 2.2) * scene.period)
    throw = math.copysign(min(abs(throw), 0.3 * height, 0.4 * length, 32), throw)
    drawn = {
        "y": scene.between(-0.4, 0.4) * min(length, 25) * scene.is_section
        + scene.between(0, scene.extent[0]),
        "x": scene.between(0, scene.extent[1]),
        "z": scene.between(-0.1, 1.1) * scene.shape[2],
        "cos": math.cos(strike),
        "sin": math.sin(strike),
        "length": length,
        "height": height,
        "reach": max(scene.between(0.5, 2) * min(length, height), abs(throw) * (3 + 4 * lean), 12),
        "lean": lean,
        "listric": scene.between(-0.3, 1) * (lean + 0.1) / max(2 * height, 160) * scene.chance(0.7),
        "bend": scene.rng.normal(0, 0.25) / length,
        "twist": scene.rng.normal(0, 0.001),
        "wiggle": habit.roughness * scene.between(0.3, 1.3),
        "along": scene.scale(0.05, 0.3),
        "down": scene.sign() * scene.scale(0.02, 0.13),
        "phase": scene.between(0, 7),
        "throw": throw,
        "hanging_share": scene.between(0.3, 0.95),
        "spread": min(habit.spread * scene.between(0.6, 1.4), _WIDEST_FAULT),
        "drag": habit.drag * scene.between(0.4, 1.1),
        "drag_width": scene.between(2.5, 8),
        "abuts": 0,
        "zone": 0,
    }
    return drawn | (_FLAT if scene.is_even and scene.chance(0.6) else {}) | given


def _strike(scene: Scene) -> float:
    """A section shows only the faults that cross it."""
    if scene.is_section:
        return scene.between(-0.9, 0.9) + math.pi * scene.chance(0.5)
    return scene.between(0, 2 * math.pi)


def _abundance(scene: Scene) -> float:
    return max(scene.extent) / 72 * (1.1 if scene.is_section else 1)


def _crossing(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    count = max(1, round(scene.between(0.5, 5.5) * _abundance(scene)))
    faults = [
        _fault(scene, habit if scene.chance(0.7) else _Habit.draw(scene)) for _ in range(count)
    ]
    for fault in faults:
        fault["throw"] *= -0.6 if scene.chance(0.18) else 1  # reverse
    return faults


def _parallel(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """Dominoes, or horsts and grabens."""
    strike = _strike(scene)
    opposed = scene.between(0, 0.5) * scene.chance(0.7)
    return [
        _fault(
            scene,
            habit,
            strike=strike + scene.rng.normal(0, 0.15) + math.pi * scene.chance(opposed),
        )
        for _ in range(round(scene.between(2, 8) * _abundance(scene)))
    ]


def _branching(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """A large fault, with splays and antithetic faults that end on it."""
    strike = _strike(scene)
    throw = scene.scale(0.6, 4) * scene.period
    length = scene.scale(80, 400)
    height = scene.scale(90, 400)
    master = _fault(scene, habit, strike=strike, throw=throw, length=length, height=height)
    faults = [master]
    for _ in range(scene.rng.integers(0, 5)):
        away = scene.between(4, 28)
        antithetic = scene.chance(0.55)
        place = {
            "y": master["y"] - away * master["sin"] * (not scene.is_section),
            "x": master["x"] + away * master["cos"],
            "z": master["z"],
            "strike": strike + scene.rng.normal(0, 0.3) + math.pi * antithetic,
            "lean": master["lean"] * scene.between(0.3, 1),
            "throw": throw * scene.scale(0.08, 0.5),
        }
        faults.append(_fault(scene, habit, abuts=1, **place))
    return faults


def _polygonal(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """A tier of short curved faults, along the edges of random cells."""
    cell = scene.scale(14, 42)
    height = scene.between(14, 45)
    middle = scene.between(0.2, 0.8) * scene.shape[2]
    box = np.add(scene.extent, 4 * cell)
    cells = Voronoi(scene.rng.random((max(8, int(box.prod() / cell**2)), 2)) * box - 2 * cell)
    faults = []
    bend = scene.between(0.1, 0.6)
    for ends in (cells.vertices[pair] for pair in cells.ridge_vertices if -1 not in pair):
        centre = ends.mean(axis=0)
        (dy, dx) = ends[1] - ends[0]
        length = min(max(0.8 * math.hypot(dy, dx), 8), 1.5 * cell)
        near = (centre > -length).all() and (centre < np.add(scene.extent, length)).all()
        if near and scene.chance(0.8) and (not scene.is_section or abs(dy) > 0.5 * abs(dx)):
            shape = {
                "strike": math.atan2(dx, dy) + math.pi * scene.chance(0.5),
                "length": length,
                "height": height * scene.between(0.6, 1.3),
                "lean": min(habit.lean, 0.6) * scene.between(0.7, 1.3),
                "reach": scene.between(0.6, 1.2) * cell,
                "bend": scene.rng.normal(0, bend) / length,
                "throw": min(habit.throw, 0.7) * scene.scale(0.6, 1.6) * scene.period,
                "spread": 0.7 * habit.spread,
            }
            z = middle + scene.rng.normal(0, height / 4)
            faults.append(_fault(scene, habit, y=centre[0], x=centre[1], z=z, **shape))
    return faults


def _monoclines(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """Steps so wide that they are folds."""
    return [
        _fault(scene, habit, spread=scene.between(NARROWEST_FOLD, 12), reach=200)
        for _ in range(scene.rng.poisson(0.5))
    ]


def _block_bounding(
    scene: Scene, habit: _Habit, strike: float, lean: float
) -> list[dict[str, float]]:
    """A fault of many periods, with the fold over its tip and the faults of its hanging wall.

    Its throw grows downwards, so the hanging wall's layers thicken. The slip dies away from it,
    so they roll over.
    """
    throw = min(scene.scale(0.9, 9) * scene.period, _LARGEST_THROW)
    height = max(scene.scale(90, 500), 3.5 * throw)
    # It passes through this point, which lies above its centre more often than below.
    y = scene.between(0.1, 0.9) * scene.extent[0]
    x = scene.between(0.05, 0.95) * scene.extent[1]
    z = scene.between(0.3, 0.7) * scene.shape[2]
    down = scene.between(-0.35, 0.75) * height
    listric = scene.between(-0.15, 0.9) * lean / (2 * height)
    lean += 2 * listric * down
    aside = (lean - listric * down) * down
    master = _fault(
        scene,
        habit,
        strike=strike,
        y=y - aside * math.sin(strike),
        x=x + aside * math.cos(strike),
        z=z + down,
        length=max(scene.scale(150, 900), 2 * abs(aside)),
        height=height,
        reach=max(scene.scale(40, 400), throw * (1.5 + 3 * lean)),
        lean=lean,
        listric=listric,
        twist=scene.rng.normal(0, 0.0004),
        spread=0.1 if scene.chance(0.2) else scene.between(0.4, 3.6),
        drag=scene.between(-0.1, 0.75) * scene.chance(0.65),
        drag_width=scene.scale(3, 16),
        zone=scene.scale(1.2, 6.5),
    )
    master["throw"] = -0.6 * throw if scene.chance(0.1) else throw
    faults = [master]
    if scene.chance(0.4):
        fold = {
            "height": 1.6 * height,
            "throw": scene.between(0.1, 0.5) * master["throw"],
            "spread": scene.between(NARROWEST_FOLD + 1, 16),
        }
        faults.insert(0, master | fold)
    for _ in range(scene.rng.poisson(1.3)):
        away = scene.scale(6, 60)
        splay = _fault(
            scene,
            habit,
            abuts=1,
            y=y - away * math.sin(strike) * (not scene.is_section),
            x=x + away * math.cos(strike),
            z=z + scene.rng.normal(0, 0.2) * scene.shape[2],
            strike=strike + scene.rng.normal(0, 0.25) + math.pi * scene.chance(0.6),
            lean=lean * scene.between(0.4, 1.1),
            throw=throw * scene.scale(0.05, 0.5),
            height=scene.scale(40, 250),
            zone=master["zone"] * scene.between(0.3, 0.8),
        )
        faults.append(splay)
    return faults


def _basin(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """Tilted blocks, or horsts and grabens, between large faults."""
    strike = _strike(scene)
    faults = []
    for _ in range(1 + scene.rng.poisson(max(scene.extent) / 170)):
        turn = scene.rng.normal(0, 0.2) + math.pi * scene.chance(0.35)
        faults += _block_bounding(scene, habit, strike + turn, habit.lean * scene.scale(0.8, 1.5))
    return faults


def _along_lines(scene: Scene, habit: _Habit) -> list[dict[str, float]]:
    """Vertical faults along the grid. Unlike a seam's shift, their throw changes downwards."""
    faults = []
    for _ in range(scene.rng.integers(1, 3)):
        height = scene.scale(60, 200)
        is_exact = scene.chance(0.7)
        fault = _fault(
            scene,
            habit,
            strike=scene.rng.integers(4) * math.pi / 2 + (not is_exact) * scene.rng.normal(0, 0.03),
            z=scene.shape[2] / 2 + scene.sign() * scene.between(0.4, 0.75) * height,
            length=scene.scale(100, 3000),
            height=height,
            lean=(not is_exact) * scene.between(0, 0.03),
            throw=scene.scale(0.35, 2.2) * scene.period,
            wiggle=0,
            **_FLAT,
        )
        faults.append(fault)
    return faults


def draw_faults(scene: Scene, quiet: float) -> list[Fault]:
    """The faults of one episode. With the chance `quiet` there are only folds."""
    habit = _Habit.draw(scene)
    faults = []
    is_faulted = not scene.chance(quiet)
    if is_faulted and scene.setting == "aligned":
        faults += _along_lines(scene, habit)
    if is_faulted and scene.setting == "basin":
        is_steep = scene.chance(0.6, on_section=0.85)
        lean = scene.scale(0.06, 0.5) if is_steep else scene.between(0.4, 1)
        habit = replace(habit, lean=lean, throw=scene.scale(0.12, 0.7))
        faults += _basin(scene, habit)
    if is_faulted and (scene.setting in ("simple", "local") or scene.chance(0.5)):
        systems = (_crossing, _parallel, _branching, _polygonal)
        # Nor can a short break be confirmed there by the lines beside it.
        shares = (0.35, 0.37, 0.2, 0.08) if scene.is_section else (0.33, 0.29, 0.2, 0.18)
        shares = (0.6, 0.2, 0.15, 0.05) if scene.is_even else shares
        for _ in range(1 + scene.chance(0.2)):
            faults += systems[scene.rng.choice(4, p=shares)](scene, habit)
    faults += _monoclines(scene, habit)
    return [Fault(**{name: float(value) for name, value in fault.items()}) for fault in faults]
