"""Whether the large faults are found, on any bins. Each measure gives a table's cells."""

from pathlib import Path

import numpy as np
from scipy import ndimage

import pcdask
from benchmarks.faults.scoring import Detector, Labelled, best_f1, read_set

_FOUND = 0.5
_THEBE_TOLERANCE = 6  # its picks are 12 traces wide
# Inlines and milliseconds along Penobscot's main fault. They are model-labelled, and good to a
# few traces.
_PENOBSCOT_INLINES = (1415, 1385, 1355, 1322, 1290, 1262, 1228)
_PENOBSCOT_TIMES = (550, 950, 1250, 1600, 1900, 2100, 2450)
_PENOBSCOT_TOLERANCE = 8
# The part of the line that is used: inlines 1100 to 1499, from 300 ms at 4 ms.
PENOBSCOT_EXTENT = (1100, 1500, 2800, 300)
_PENOBSCOT_WINDOW = np.s_[100:500, 75:700]
_REFINEMENTS = (1, 2, 3)
_REFINED_WINDOW = np.s_[:96, :128]
# The planted fault, and the part of F3 that it cuts.
_THROW = 30  # samples
_WIDTH = 10  # traces
_LEAN = 0.3  # traces a sample
_STRIKE = 0.5  # radians
_PLANTED_WINDOW = np.s_[200:328, 60:220, 30:190]
_PLANTED_TOLERANCE = 3

SECTION_COLUMNS = ("Best F1 on thebe", "Share of Penobscot's fault", "Share of its section")
BIN_COLUMNS = ("Full bin", "1/2", "1/3")
PLANTED_COLUMNS = ("Blurred", "Spread", "Both, and dim")


def penobscot(data: Path) -> np.ndarray:
    line = pcdask.open(data / "penobscot" / "penobscot_xl1155.sgy").amplitude
    return line.squeeze().values[_PENOBSCOT_WINDOW]


def on_sections(data: Path, detect: Detector) -> list[str]:
    thebe = best_f1(read_set(data, "thebe"), detect, _THEBE_TOLERANCE)
    found = detect(penobscot(data)) > _FOUND
    first_inline, _, _, first_time = PENOBSCOT_EXTENT
    times = np.arange(_PENOBSCOT_TIMES[0] + 2, _PENOBSCOT_TIMES[-1] - 2, 4)
    inlines = np.interp(times, _PENOBSCOT_TIMES, _PENOBSCOT_INLINES).astype(int)
    near = ndimage.maximum_filter1d(found, 2 * _PENOBSCOT_TOLERANCE + 1, axis=0)
    share = near[inlines - first_inline, (times - first_time) // 4].mean()
    return [f"{thebe:.2f}", f"{share:.2f}", f"{found.mean():.3f}"]


def on_finer_bins(data: Path, name: str, detect: Detector) -> list[str]:
    """A corner of a labelled cube is interpolated to more lines, and scored on its own."""
    whole = read_set(data, name)[0]
    item = Labelled(whole.amplitude[_REFINED_WINDOW], whole.label[_REFINED_WINDOW])
    cells = []
    for times in _REFINEMENTS:
        factors = np.array([times, times, 1])
        shape = tuple(factors * item.amplitude.shape)
        finer = ndimage.affine_transform(item.amplitude, 1 / factors, 0, shape, mode="nearest")
        found = detect(finer)[::times, ::times]
        share = np.mean(ndimage.maximum_filter(found, (5, 5, 1))[item.label] > _FOUND)
        cells.append(f"{best_f1([item], lambda _, found=found: found):.2f} / {share:.2f}")
    return cells


def _planted(rock: np.ndarray, across: np.ndarray) -> list[np.ndarray]:
    """The fault as each of `PLANTED_COLUMNS` images it. `across` is the distance from it."""
    y, x, z = np.indices(rock.shape, np.float32)
    zone = np.exp(-((2 * across / _WIDTH) ** 4))

    def faulted(width: float) -> np.ndarray:
        slip = _THROW * np.clip(across / width, -0.5, 0.5)
        return ndimage.map_coordinates(rock, (y, x, z - slip), mode="mirror")

    def blurred(values: np.ndarray) -> np.ndarray:
        return values + zone * (ndimage.uniform_filter(values, (_WIDTH, _WIDTH, 1)) - values)

    spread = faulted(_WIDTH)
    return [blurred(faulted(1e-3)), spread, blurred(spread) * (1 - 0.6 * zone)]


def planted_in(cube: np.ndarray, detect: Detector) -> list[str]:
    """The share of the fault with a crest above 0.5 near it, and the mean crests in its zone."""
    rock = cube[_PLANTED_WINDOW]
    y, x, z = (at - size / 2 for at, size in zip(np.indices(rock.shape), rock.shape, strict=True))
    across = x * np.cos(_STRIKE) - y * np.sin(_STRIKE) - _LEAN * z
    inner = np.s_[8:-8, _THROW // 2 : -_THROW // 2]
    cells = []
    for values in _planted(rock, across):
        found = ndimage.gaussian_filter(detect(values), 1)
        crests = (found > _FOUND) & (found == ndimage.maximum_filter1d(found, 3, axis=1))
        hit = (crests & (np.abs(across) <= _PLANTED_TOLERANCE)).any(axis=1)[inner]
        count = (crests & (np.abs(across) <= _WIDTH)).sum(axis=1)[inner]
        cells.append(f"{hit.mean():.2f} / {count[count > 0].mean() if count.any() else 0:.2f}")
    return cells
