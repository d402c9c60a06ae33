"""Undoes the slip of faults, which finds where each sample was laid down, and labels them."""

import math
from typing import NamedTuple

import numba
import numpy as np

from training.synthesis.scene import Scene


class Fault(NamedTuple):
    """One surface and its slip. Lengths are in bins sideways and in samples downwards."""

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
    zone: float  # half the width of the badly imaged rock along it, or 0


# Interpreters pick a large throw more surely than a small one. The label starts at the first of
# these fractions of a period, rises quickly, and is full from the second.
_FAINT = 0.035
_CLEAR = 0.24
# A fault starts to count as large at the first of these throws, in periods.
NEARLY_LARGE = 0.6
LARGE = 1.3
_CLEARER_IF_EVEN = 2.5  # in even layers a smaller throw stands out
_PARALLEL = 0.25  # the share of its throw that the layers must show; twice this is a full label
NARROWEST_FOLD = 4.5  # a spread
LABEL_SIGMA = 0.95  # cells
RIDGE_POWER = 6  # of a parabola, which makes it nearly a Gaussian


class Restored:
    """For each sample: where it came from, its label, and how damaged the rock is.

    `nearness` and `size` are of the fault that gave the label: a parabola that is 1 on it, and how
    far it counts as large. `zone` is 1 where a large fault spoils the image.
    """

    def __init__(self, scene: Scene) -> None:
        self._scene = scene
        self._state = np.zeros((8, *scene.shape), np.float32)
        self.y, self.x, self.z, self.label, self.damage = self._state[:5]
        self.nearness, self.size, self.zone = self._state[5:]
        y, x, self.z[...] = np.indices(scene.shape, sparse=True)
        self.y[...] = y * scene.bins[0]
        self.x[...] = x * scene.bins[1]

    def undo(self, faults: list[Fault], where: np.ndarray, slopes: np.ndarray) -> None:
        """`faults` are ordered from young to old. `slopes` are the layers', as (axis, trace)."""
        scene = self._scene
        state = self._state.reshape(len(self._state), -1, scene.shape[2])
        steps = (0.0 if scene.is_section else scene.bins[0], scene.bins[1])
        where = where.reshape(state.shape[1:])
        damage_width = scene.between(1.5, 5)
        above_master = np.empty_like(where)
        unused = np.empty_like(where)
        period = scene.period / (_CLEARER_IF_EVEN if scene.is_even else 1)
        for fault in faults:
            masks = (where & above_master, unused) if fault.abuts else (where, above_master)
            _undo(fault, period, scene.period, steps, damage_width, slopes, *masks, state)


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
    dy = y - f.y
    dx = x - f.x
    down = z - f.z
    along = dy * f.cos + dx * f.sin
    across = dx * f.cos - dy * f.sin
    surface = (f.lean + f.listric * down + f.twist * along) * down + f.bend * along * along
    return (
        along,
        down,
        across - surface,
        (along * along) / f.length**2 + (down * down) / f.height**2,
    )


@numba.njit(fastmath=True, error_model="numpy", cache=True)
def _undo(
    f: Fault,
    period: float,
    true_period: float,
    steps: tuple[float, float],
    damage_width: float,
    slopes: np.ndarray,
    active: np.ndarray,
    above: np.ndarray,
    state: np.ndarray,
) -> None:
    """`state` is (quantity, trace, sample). `above` is set where the hanging wall may be.

    A throw is seen against `period`, and counts as large against `true_period`.
    """
    samples = state.shape[2]
    slips = np.empty(samples)
    leans = np.empty(samples)
    distances = np.empty(samples)
    throws = np.empty(samples)
    parabolas = np.empty(samples)
    labels = np.empty(samples)
    is_fault = 1.0 if f.spread < NARROWEST_FOLD else 0.0
    sharpness = is_fault * (1 - 0.7 * max(f.drag, 0)) / (period * (1 + 0.5 * f.spread))
    width = 2 * RIDGE_POWER * (LABEL_SIGMA**2 + (0.3 * f.spread) ** 2)
    for trace in range(state.shape[1]):
        ys = state[0, trace]
        xs = state[1, trace]
        zs = state[2, trace]
        moves = active[trace]
        layer_slope = f.sin * slopes[0, trace] - f.cos * slopes[1, trace]
        near = 0
        for k in range(samples):
            _, _, distances[k], radius = _locate(f, ys[k], xs[k], zs[k])
            near += (radius < 1) & (abs(distances[k]) < f.reach)
        for k in range(samples if near else 0):
            along, down, distance, radius = _locate(f, ys[k], xs[k], zs[k])
            turn = along * f.along + down * f.down + f.phase
            distance += f.wiggle * _wave(turn + 0.9 * _wave(0.6 * turn + 0.05 * down))
            lean = f.lean + 2 * f.listric * down + f.twist * along
            inside = max(1 - radius, 0.0)
            fade = max(1 - (distance / f.reach) ** 2, 0.0) ** 2
            throw = f.throw * inside * min(1.0, 0.55 + 1.5 * inside) * moves[k] * fade
            side = (1 - f.drag) * _step(distance, f.spread)
            side += f.drag * _step(distance, max(f.drag_width, f.spread))
            slips[k] = throw * (f.hanging_share + (side - 1) / 2)
            leans[k] = lean
            distances[k] = distance
            # A fault that runs along the layers moves none of them, so it leaves no mark.
            cuts = min(max((abs(1 - lean * layer_slope) - _PARALLEL) / _PARALLEL, 0.0), 1.0)
            throws[k] = is_fault * cuts * abs(throw)
            curve = 2 * f.bend * along + f.twist * down
            per_row = (f.sin + curve * f.cos) * steps[0]
            per_col = (f.cos - curve * f.sin) * steps[1]
            cells2 = distance * distance / (per_row * per_row + per_col * per_col + lean * lean)
            clarity = min(max((abs(throw) * sharpness - _FAINT) / (_CLEAR - _FAINT), 0.0), 1.0)
            parabolas[k] = max(1 - cells2 / width, 0.0)
            labels[k] = cuts * clarity * (2 - clarity) * parabolas[k] ** RIDGE_POWER
        hanging = above[trace]
        for k in range(samples):
            hanging[k] = distances[k] > 0
        for k in range(samples if near else 0):
            ys[k] += slips[k] * leans[k] * f.sin
            xs[k] -= slips[k] * leans[k] * f.cos
            zs[k] -= slips[k]
        damage = state[4, trace]
        for k in range(samples if near else 0):
            crushed = min(throws[k] / period, 1.0) / (1 + (distances[k] / damage_width) ** 4)
            damage[k] = max(damage[k], crushed)
        zone = state[7, trace]
        for k in range(samples if near and f.zone else 0):
            # More of it lies in the footwall, under the fault.
            spoilt = min(throws[k] / (1.5 * period), 1.0) / (1 + (distances[k] / f.zone + 0.2) ** 4)
            zone[k] = max(zone[k], spoilt)
        for k in range(samples if near else 0):
            if labels[k] > state[3, trace, k]:
                # A large fault is mapped as one towards its tips too.
                periods = math.sqrt(throws[k] * abs(f.throw)) / true_period
                size = (periods - NEARLY_LARGE) / (LARGE - NEARLY_LARGE)
                state[3, trace, k] = labels[k]
                state[5, trace, k] = parabolas[k]
                state[6, trace, k] = min(max(size, 0.0), 1.0)
