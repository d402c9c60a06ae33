"""Fault systems, and the undoing of their slip, which finds where each sample was laid down."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
from scipy.spatial import Voronoi

from training.synthesis.scene import Scene


class Fault(NamedTuple):
    y: float  # the centre
    x: float
    z: float
    cos: float  # of the strike
    sin: float
    length: float  # from the centre to where the slip ends: along, down and across
    height: float
    reach: float
    lean: float  # the surface, as a quadric
    listric: float
    bend: float
    twist: float
    wiggle: float  # and its corrugation
    along: float
    down: float
    phase: float
    throw: float
    hanging_share: float
    spread: float  # the throw is taken up over about twice this many bins
    drag: float  # the share of it that bends the layers beside the fault instead
    drag_width: float
    abuts: float  # 1 if it exists only above the last fault that has 0 here


# Interpreters pick a large throw more surely than a small one. The label starts at the first of
# these fractions of a period, rises quickly, and is full from the second.
_FAINT, _CLEAR = 0.035, 0.24
_CLEARER_IF_EVEN = 2.5  # in even layers a smaller throw stands out
_WIDEST_FAULT, _NARROWEST_FOLD = 3.0, 4.5  # spreads
_LABEL_SIGMA = 0.95
_FLAT = {"listric": 0.0, "bend": 0.0, "twist": 0.0}


class Restored:
    """For each sample: where it came from, its label, and how damaged the rock is."""

    def __init__(self, scene: Scene) -> None:
        self._scene, self._state = scene, np.zeros((5, *scene.shape), np.float32)
        self.y, self.x, self.z, self.label, self.damage = self._state
        y, x, self.z[...] = np.indices(scene.shape, sparse=True)
        self.y[...], self.x[...] = y * scene.bins[0], x * scene.bins[1]

    def undo(self, faults: list[Fault], where: np.ndarray) -> None:
        """`faults` are ordered from young to old."""
        scene, state = self._scene, self._state.reshape(5, -1, self._scene.shape[2])
        steps = (0.0 if scene.is_section else scene.bins[0], scene.bins[1])
        where, damage_width = where.reshape(state.shape[1:]), scene.between(1.5, 5)
        above_master, unused = np.empty_like(where), np.empty_like(where)
        period = scene.period / (_CLEARER_IF_EVEN if scene.is_even else 1)
        for fault in faults:
            masks = (where & above_master, unused) if fault.abuts else (where, above_master)
            _undo(fault, period, steps, damage_width, *masks, state)


@dataclass(frozen=True)
class _Style:
    """What the faults of one region have in common."""

    lean: float  # bins for each sample of depth
    spread: float
    drag: float
    roughness: float
    throw: float  # in periods

    @classmethod
    def draw(cls, scene: Scene) -> "_Style":
        leans = ((0.01, 0.08), (0.08, 0.7), (0.6, 1.8))  # vertical, usual and low-angle
        # On one line, low-angle faults are hard to tell from unconformities.
        shares = (0.3, 0.62, 0.08) if scene.is_section else (0.15, 0.7, 0.15)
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


def _fault(scene: Scene, style: _Style, **given: float) -> dict[str, float]:
    size = 1.5 if scene.is_even else 1
    heights = (40, 320) if scene.is_section else (28, 220)
    length = given.get("length", size * scene.scale(25, 250))
    height = given.get("height", size * scene.scale(*heights))
    lean = given.get("lean", style.lean * scene.between(0.65, 1.4))
    strike = given.pop("strike", None)
    if strike is None:
        strike = _strike(scene)
    throw = given.pop("throw", style.throw * scene.scale(0.35, 2.2) * scene.period)
    throw = math.copysign(min(abs(throw), 0.3 * height, 0.4 * length, 32), throw)
    return {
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
        "wiggle": style.roughness * scene.between(0.3, 1.3),
        "along": scene.scale(0.05, 0.3),
        "down": scene.sign() * scene.scale(0.02, 0.13),
        "phase": scene.between(0, 7),
        "throw": throw,
        "hanging_share": scene.between(0.3, 0.95),
        "spread": min(style.spread * scene.between(0.6, 1.4), _WIDEST_FAULT),
        "drag": style.drag * scene.between(0.4, 1.1),
        "drag_width": scene.between(2.5, 8),
        "abuts": 0,
    } | (_FLAT if scene.is_even and scene.chance(0.6) else {}) | given  # fmt: skip


def _strike(scene: Scene) -> float:
    """A section shows only the faults that cross it."""
    if scene.is_section:
        return scene.between(-0.9, 0.9) + math.pi * scene.chance(0.5)
    return scene.between(0, 2 * math.pi)


def _abundance(scene: Scene) -> float:
    return max(scene.extent) / 72 * (1.1 if scene.is_section else 1)


def _crossing(scene: Scene, style: _Style) -> list[dict[str, float]]:
    count = max(1, round(scene.between(0.5, 5.5) * _abundance(scene)))
    faults = [
        _fault(scene, style if scene.chance(0.7) else _Style.draw(scene)) for _ in range(count)
    ]
    for fault in faults:
        fault["throw"] *= -0.6 if scene.chance(0.18) else 1  # reverse
    return faults


def _parallel(scene: Scene, style: _Style) -> list[dict[str, float]]:
    """Dominoes, or horsts and grabens."""
    strike, opposed = _strike(scene), scene.between(0, 0.5) * scene.chance(0.7)
    return [
        _fault(
            scene,
            style,
            strike=strike + scene.rng.normal(0, 0.15) + math.pi * scene.chance(opposed),
        )
        for _ in range(round(scene.between(2, 8) * _abundance(scene)))
    ]


def _branching(scene: Scene, style: _Style) -> list[dict[str, float]]:
    """A large fault, with splays and antithetic faults that end on it."""
    strike = _strike(scene)
    throw = scene.scale(0.6, 4) * scene.period
    master = _fault(scene, style, strike=strike, throw=throw, length=scene.scale(80, 400),
                    height=scene.scale(90, 400))  # fmt: skip
    faults = [master]
    for _ in range(scene.rng.integers(0, 5)):
        away, antithetic = scene.between(4, 28), scene.chance(0.55)
        place = {
            "y": master["y"] - away * master["sin"] * (not scene.is_section),
            "x": master["x"] + away * master["cos"],
            "z": master["z"],
            "strike": strike + scene.rng.normal(0, 0.3) + math.pi * antithetic,
            "lean": master["lean"] * scene.between(0.3, 1),
            "throw": throw * scene.scale(0.08, 0.5),
        }
        faults.append(_fault(scene, style, abuts=1, **place))
    return faults


def _polygonal(scene: Scene, style: _Style) -> list[dict[str, float]]:
    """A tier of short curved faults, along the edges of random cells."""
    cell, height = scene.scale(14, 42), scene.between(14, 45)
    middle = scene.between(0.2, 0.8) * scene.shape[2]
    box = np.add(scene.extent, 4 * cell)
    cells = Voronoi(scene.rng.random((max(8, int(box.prod() / cell**2)), 2)) * box - 2 * cell)
    faults, bend = [], scene.between(0.1, 0.6)
    for ends in (cells.vertices[pair] for pair in cells.ridge_vertices if -1 not in pair):
        centre, (dy, dx) = ends.mean(axis=0), ends[1] - ends[0]
        length = min(max(0.8 * math.hypot(dy, dx), 8), 1.5 * cell)
        near = (centre > -length).all() and (centre < np.add(scene.extent, length)).all()
        if near and scene.chance(0.8) and (not scene.is_section or abs(dy) > 0.5 * abs(dx)):
            shape = {
                "strike": math.atan2(dx, dy) + math.pi * scene.chance(0.5),
                "length": length,
                "height": height * scene.between(0.6, 1.3),
                "lean": min(style.lean, 0.6) * scene.between(0.7, 1.3),
                "reach": scene.between(0.6, 1.2) * cell,
                "bend": scene.rng.normal(0, bend) / length,
                "throw": min(style.throw, 0.7) * scene.scale(0.6, 1.6) * scene.period,
                "spread": 0.7 * style.spread,
            }
            z = middle + scene.rng.normal(0, height / 4)
            faults.append(_fault(scene, style, y=centre[0], x=centre[1], z=z, **shape))
    return faults


def _monoclines(scene: Scene, style: _Style) -> list[dict[str, float]]:
    """Steps so wide that they are folds."""
    return [
        _fault(scene, style, spread=scene.between(_NARROWEST_FOLD, 12), reach=200)
        for _ in range(scene.rng.poisson(0.5))
    ]


def draw_faults(scene: Scene, quiet: float) -> list[Fault]:
    """The faults of one episode. With the chance `quiet` there are only folds."""
    style, faults = _Style.draw(scene), []
    if not scene.chance(quiet):
        systems = (_crossing, _parallel, _branching, _polygonal)
        # Nor can a short break be confirmed there by the lines beside it.
        shares = (0.35, 0.37, 0.2, 0.08) if scene.is_section else (0.33, 0.29, 0.2, 0.18)
        shares = (0.6, 0.2, 0.15, 0.05) if scene.is_even else shares
        for _ in range(1 + scene.chance(0.2)):
            faults += systems[scene.rng.choice(4, p=shares)](scene, style)
    faults += _monoclines(scene, style)
    return [Fault(**{name: float(value) for name, value in fault.items()}) for fault in faults]


# The loops below have no branches and call no library, so that they vectorise.
_inline = numba.njit(fastmath=True, error_model="numpy", inline="always")


@_inline
def _step(distance: float, width: float) -> float:
    """From -1 to 1, close to tanh(distance / width)."""
    t = min(max(distance / (2.2 * width), -1.0), 1.0)
    return t * (1.875 + t * t * (-1.25 + 0.375 * t * t))


@_inline
def _wave(angle: float) -> float:
    """Close to a sine."""
    t = angle / math.pi - 2 * np.floor(angle / (2 * math.pi)) - 1
    return 4 * t * (abs(t) - 1)


@_inline
def _locate(f: Fault, y: float, x: float, z: float) -> tuple[float, float, float, float]:
    """Bins along the strike, samples down, bins off the surface, and the squared way to the tip."""
    dy, dx, down = y - f.y, x - f.x, z - f.z
    along, across = dy * f.cos + dx * f.sin, dx * f.cos - dy * f.sin
    surface = (f.lean + f.listric * down + f.twist * along) * down + f.bend * along * along
    return (
        along,
        down,
        across - surface,
        (along * along) / f.length**2 + (down * down) / f.height**2,
    )


@numba.njit(fastmath=True, error_model="numpy", cache=True)
def _undo(
    f: Fault, period: float, steps: tuple[float, float], damage_width: float,
    active: np.ndarray, above: np.ndarray, state: np.ndarray,
) -> None:  # fmt: skip
    """`state` is (quantity, trace, sample). `above` is set where the hanging wall may be."""
    samples = state.shape[2]
    slips, leans, distances = np.empty(samples), np.empty(samples), np.empty(samples)
    labels, damages = np.empty(samples), np.empty(samples)
    is_fault = 1.0 if f.spread < _NARROWEST_FOLD else 0.0
    sharpness = is_fault * (1 - 0.7 * max(f.drag, 0)) / (period * (1 + 0.5 * f.spread))
    width = 12 * (_LABEL_SIGMA**2 + (0.3 * f.spread) ** 2)
    for trace in range(state.shape[1]):
        ys, xs, zs, moves = state[0, trace], state[1, trace], state[2, trace], active[trace]
        near = 0
        for k in range(samples):
            _, _, distances[k], radius = _locate(f, ys[k], xs[k], zs[k])
            near += (radius < 1) & (abs(distances[k]) < f.reach)
        for k in range(samples if near else 0):
            along, down, distance, radius = _locate(f, ys[k], xs[k], zs[k])
            turn = along * f.along + down * f.down + f.phase
            distance += f.wiggle * _wave(turn + 0.9 * _wave(0.6 * turn + 0.05 * down))
            lean, inside = f.lean + 2 * f.listric * down + f.twist * along, max(1 - radius, 0.0)
            fade = max(1 - (distance / f.reach) ** 2, 0.0) ** 2
            throw = f.throw * inside * min(1.0, 0.55 + 1.5 * inside) * moves[k] * fade
            side = (1 - f.drag) * _step(distance, f.spread)
            side += f.drag * _step(distance, max(f.drag_width, f.spread))
            slips[k], leans[k], distances[k] = (
                throw * (f.hanging_share + (side - 1) / 2),
                lean,
                distance,
            )
            curve = 2 * f.bend * along + f.twist * down
            per_row, per_col = (
                (f.sin + curve * f.cos) * steps[0],
                (f.cos - curve * f.sin) * steps[1],
            )
            cells2 = distance * distance / (per_row * per_row + per_col * per_col + lean * lean)
            clarity = min(max((abs(throw) * sharpness - _FAINT) / (_CLEAR - _FAINT), 0.0), 1.0)
            labels[k] = (
                clarity * (2 - clarity) * max(1 - cells2 / width, 0.0) ** 6
            )  # nearly a Gaussian
            damages[k] = (
                is_fault * min(abs(throw) / period, 1.0) / (1 + (distance / damage_width) ** 4)
            )
        hanging, label, damage = above[trace], state[3, trace], state[4, trace]
        for k in range(samples):
            hanging[k] = distances[k] > 0
        for k in range(samples if near else 0):
            ys[k] += slips[k] * leans[k] * f.sin
            xs[k] -= slips[k] * leans[k] * f.cos
            zs[k] -= slips[k]
        for k in range(samples if near else 0):
            label[k], damage[k] = max(label[k], labels[k]), max(damage[k], damages[k])
