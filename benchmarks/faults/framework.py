"""How sound F3's fault surfaces are: their throw, their dips, and what they depend on."""

import warnings
from collections.abc import Callable

import numpy as np
import xarray as xr
from scipy import ndimage
from scipy.spatial import KDTree

import pcdask
from benchmarks.common import DATA, DIMS, Bench, cube, table
from benchmarks.faults.quiet import F3_WINDOW, QUIET_BOX
from pcdask._structure.faults.fault import Fault

Change = Callable[[xr.DataArray], xr.DataArray]
THROWS = (2, 4, 8, 12, 20, 30, 40)  # samples
# The corner of each part of F3 that gets a fault, the fault's turn in degrees, and its lean.
_PLANTS = (((250, 60), 20, 0.15), ((40, 150), 70, -0.25), ((280, 450), 135, 0.05))
_PART = (96, 96, 252)
_LARGEST = 20  # faults that are compared
_NEAR_PICK = 5  # traces or samples; Gullfaks' picks come from grids of 50 m
_PARALLEL_FAULTS = np.s_[60, 180:300, 210]  # a line across those of F3
_WINDOW = {
    "time": slice(1012, 1500)
}  # it holds the deep faults, and starts in the middle of a cell


def _as_survey(values: np.ndarray) -> xr.DataArray:
    rows, cols = np.indices(values.shape[:2])
    coords = {
        "inline": 300 + rows[:, 0],
        "crossline": 300 + cols[0],
        "time": 400.0 + 4 * np.arange(values.shape[2]),
        "cdp_x": (DIMS[:2], 500_000.0 + 25 * cols),
        "cdp_y": (DIMS[:2], 6_000_000.0 + 25 * rows),
    }
    return xr.DataArray(values, coords, DIMS)


def planted(plant: tuple, throw: float) -> tuple[xr.DataArray, np.ndarray]:
    """A part of F3 with a fault through it, and each sample's distance from that in traces."""
    (row, col), turn, lean = plant
    part = cube()[row : row + _PART[0], col : col + _PART[1]]
    i, j, k = (
        axis - size / 2 for axis, size in zip(np.indices(_PART, sparse=True), _PART, strict=True)
    )
    across = i * np.sin(np.radians(turn)) + j * np.cos(np.radians(turn)) - lean * k
    walls = [ndimage.shift(part, (0, 0, side * throw / 2), order=0) for side in (-1, 1)]
    return _as_survey(np.where(across > 0, walls[1], walls[0])), across


def _throw_row(throw: float, with_network: bool) -> list[str]:
    medians, right, wrong = [], [], []
    for plant in _PLANTS:
        amplitude, across = planted(plant, throw)
        ridge = amplitude.copy(data=np.exp(-(across**2) / 3).astype("f4"))
        shown = pcdask.fault_probability(amplitude) if with_network else ridge
        faults = pcdask.fault_surfaces(shown.rename("fault_probability"), amplitude=amplitude)
        on_plant = np.bincount(faults.fault_id.values[np.abs(across) < 2], minlength=2)
        if not on_plant[1:].any():
            medians.append("none")
            continue
        fault = faults[int(on_plant[1:].argmax())]
        medians.append(f"{fault.throw / 4:.1f}".replace("nan", "blank"))
        error = np.abs(fault.throws / 4 - throw)
        right.append(np.mean(error <= max(1, 0.15 * throw)))
        wrong.append(np.mean(error > max(1, 0.15 * throw)))
    return [", ".join(medians), f"{np.mean(right):.0%}", f"{np.mean(wrong):.1%}"]


def _leans_both_ways(fault: Fault) -> bool:
    """Whether a quarter of its sticks lean clearly one way, and a quarter the other."""
    sticks = [stick[:, [0, 1, 4]] / (1, 1, 4) for stick in fault.sticks(4)]
    spans = np.array([stick[-1] - stick[0] for stick in sticks if np.ptp(stick[:, 2]) >= 16])
    if len(spans) < 4:
        return False
    lean = spans[:, :2] / spans[:, 2:]
    lean = lean @ np.linalg.svd(lean, full_matrices=False)[2][0]
    return bool(min(np.mean(lean > 0.05), np.mean(lean < -0.05)) >= 0.25)


def _changes(faults: pcdask.FaultSurfaces, others: pcdask.FaultSurfaces, back: Change) -> list[str]:
    """Each fault against the one of `others` that it overlaps most, once `back` has turned it."""
    theirs = back(others.fault_id)
    ours = faults.fault_id.sel(time=theirs.time).values
    rows = []
    for fault in faults:
        other = others[int(np.bincount(theirs.values[ours == fault.id], minlength=2)[1:].argmax())]
        rows.append(
            [
                abs(other.length / fault.length - 1),
                abs(other.dip - fault.dip),
                abs(other.throw - fault.throw),
            ]
        )
    length, dip, throw = np.array(rows).T
    return [
        f"{(length <= 0.05).sum()} of {len(faults)}",
        f"{np.median(length):.1%}",
        f"{np.median(dip):.1f}",
        f"{np.nanmedian(throw):.1f} ms",
    ]


def dependence(probability: xr.DataArray, amplitude: xr.DataArray) -> None:
    def found(change: Change) -> pcdask.FaultSurfaces:
        return pcdask.fault_surfaces(
            change(probability), amplitude=change(amplitude), velocity=2000
        )

    def reverse(data: xr.DataArray) -> xr.DataArray:
        return data.isel(inline=slice(None, None, -1))

    def mirror(data: xr.DataArray) -> xr.DataArray:
        return data.copy(data=data.values[::-1])

    whole = found(lambda data: data)
    share = np.mean([_leans_both_ways(fault) for fault in whole])
    confidences(whole)
    known = whole.table.throw.notna().mean()
    print(
        f"\nOf F3's {len(whole)} faults, {share:.1%} lean both ways, and {known:.0%} have a throw."
    )
    largest = whole[:_LARGEST]
    deep = whole[whole.table.top > _WINDOW["time"].start + 20][:_LARGEST]
    rows = [
        ["Inlines in reverse order", *_changes(largest, found(reverse), reverse)],
        ["Cut to a time window", *_changes(deep, found(lambda d: d.sel(_WINDOW)), lambda d: d)],
        ["Mirrored, under the same line numbers", *_changes(largest, found(mirror), mirror)],
    ]
    table(
        ["The largest faults", "Length within 5%", "Median change of length", "Of dip", "Of throw"],
        rows,
    )


def on_gullfaks() -> None:
    file = np.load(DATA / "labelled" / "gullfaks.npz")
    amplitude = _as_survey(file["south_amplitude"].astype("f4"))
    faults = pcdask.fault_surfaces(pcdask.fault_probability(amplitude), amplitude=amplitude)
    picked = file["fault_id"]
    ids = picked[picked > 0]
    trees = (KDTree(fault.load_mesh().vertices) for fault in faults[:_LARGEST])
    is_near = np.array([tree.query(np.argwhere(picked))[0] <= _NEAR_PICK for tree in trees])
    on_one = sum(is_near[:, ids == id].sum(axis=1).max() for id in np.unique(ids)) / len(ids)
    print(
        f"\nOf Gullfaks' picks, {is_near.any(axis=0).mean():.0%} lie near one of the {_LARGEST} "
        f"largest surfaces, and {on_one:.0%} near the best one for their fault. "
        f"{faults[:_LARGEST].table.throw.count()} of those have a throw."
    )


def confidences(faults: pcdask.FaultSurfaces) -> None:
    """In F3's quiet box, and beside its salt."""
    ids = faults.fault_id.values
    sure = faults.select(confidence=(0.5, None))
    quiet = np.bincount(ids[F3_WINDOW][QUIET_BOX].ravel(), minlength=len(faults) + 1)
    count = sum(quiet[fault.id] > fault.size / 2 for fault in sure)
    beside_salt = faults.table.confidence[np.unique(ids[_PARALLEL_FAULTS])[1:5] - 1]
    print(
        f"\n{len(sure)} of F3's {len(faults)} faults have a confidence of 0.5 or more. {count} of "
        f"those lie mostly in its quiet box, and {sum(quiet[f.id] > 0 for f in sure)} reach into "
        f"it. The four largest beside the salt have {beside_salt.round(2).tolist()}."
    )


def throws(with_network: bool) -> None:
    rows = [[str(throw), *_throw_row(throw, with_network)] for throw in THROWS]
    source = "`fault_probability`" if with_network else "the exact plane"
    table(
        [f"Planted samples, with {source}", "Found on three faults", "Points right", "Wrong"], rows
    )


def measure(bench: Bench) -> None:
    warnings.simplefilter("ignore", pcdask.PcdaskWarning)
    throws(with_network=False)
    throws(with_network=True)
    on_gullfaks()
    amplitude = _as_survey(cube())
    dependence(pcdask.fault_probability(amplitude), amplitude)
