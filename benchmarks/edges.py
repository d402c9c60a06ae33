"""The papers' methods on the papers' own jobs, beside the plain methods that they claim to beat."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from scipy import fft, ndimage
from scipy.spatial import KDTree
from skimage import measure as contours

import pcdask
from benchmarks.common import DATA, Bench, cube, table
from benchmarks.faults.pictures import draw_lineaments
from benchmarks.faults.scoring import SETS, Detector, best_f1, read_set
from benchmarks.quality import Indicator, on_values
from pcdask._kernels import ridges

_CELL = 50.0  # m, of the models and of the Blanca grid
_SIDE = 320  # cells
_SEEDS = (1, 2, 3)
_LONG = 1500.0  # m
_NOISE = (0.3, 1.0)  # times the signal
Lines = list[np.ndarray]  # each is rows of (row, column)
Tracer = Callable[[np.ndarray], Lines]

_SEISMIC = {
    "`fusion`": lambda a: pcdask.fusion(pcdask.coherence(a)),
    "`fusion`, with Kovesi's filters and noise, unsteered": lambda a: pcdask.fusion(
        pcdask.coherence(a, steering=False), scales=4, min_wavelength=3, noise="median"
    ),
    "1 - `coherence`": lambda a: 1 - pcdask.coherence(a),
    "1 - `coherence`, unsteered": lambda a: 1 - pcdask.coherence(a, steering=False),
    "`pc`, with a window of 13": lambda a: pcdask.pc(a, window=13, outputs=["pc"]).pc,
    "`pc`": lambda a: pcdask.pc(a, outputs=["pc"]).pc,
}


_CONDITIONED: dict[str, Indicator] = {
    "Amplitude": lambda a: a,
    "`structure_smoothing`": pcdask.structure_smoothing,
    "`destripe`": pcdask.destripe,
    "`band_pass`": lambda a: pcdask.band_pass(a, low=10 / 250, high=60 / 250),  # as at 4 ms
}


def _noisy_layers(level: float) -> np.ndarray:
    rng = np.random.default_rng(0)
    layers = ndimage.gaussian_filter1d(rng.standard_normal(64), 1.5, order=2)
    noise = ndimage.gaussian_filter(rng.standard_normal((160, 200, 64)), (0.7, 0.7, 1))
    return np.float32(layers / layers.std() + level * noise / noise.std())


def _shares(detector: Detector, is_fusion: bool) -> list[str]:
    """Above the threshold: in noise, in F3's quiet overburden and in its polygonal faults.

    Fusion's is 0.5. The others have none, and get the one that flags 2.5% of those faults' layer.
    """
    found = detector(cube()[:260, 100:400, :112])
    quiet = found[..., 14:26]
    faulted = found[100:, :, 84:96]
    threshold = 0.5 if is_fusion else np.quantile(faulted, 0.975)
    noises = [detector(_noisy_layers(level))[..., 12:-12] for level in _NOISE]
    return [f"{np.mean(part > threshold):.2%}" for part in (*noises, quiet, faulted)]


def _collapses() -> tuple[np.ndarray, np.ndarray]:
    """F3's shallow layers with twelve sags, and each trace's distance beyond the nearest rim."""
    rng = np.random.default_rng(1)
    rock = cube()[20:170, 150:350, :48]
    y, x, z = np.indices(rock.shape, float)
    rims = []
    for place in np.ndindex(3, 4):
        row, col = 25 + 50 * np.array(place) + rng.uniform(-8, 8, 2)
        rims.append(np.hypot(y[..., 0] - row, x[..., 0] - col) - rng.uniform(3, 8))
    for rim in rims:
        z -= rng.uniform(1, 3) / (1 + np.exp(rim[..., None] / 0.75))
    return ndimage.map_coordinates(rock, (y, x, z), mode="nearest"), np.min(rims, axis=0)


def _rims_found(detector: Detector) -> float:
    """Give or take a trace, when 2% of the rock away from the sags is flagged."""
    amplitude, beyond = _collapses()
    found = detector(amplitude)[..., 12:-12]
    is_flagged = found > np.quantile(found[beyond > 5], 0.98)
    return float(ndimage.maximum_filter(is_flagged, (3, 3, 1))[np.abs(beyond) < 0.7].mean())


def _wavenumbers(shape: tuple[int, ...]) -> np.ndarray:
    down, across = fft.fftfreq(shape[0], _CELL), fft.rfftfreq(shape[1], _CELL)
    return 2 * np.pi * np.hypot(down[:, None], across)


def _anomaly(magnetisation: np.ndarray, top: float) -> np.ndarray:
    """At the pole, of a layer 2 km thick."""
    k = _wavenumbers(magnetisation.shape)
    response = np.exp(-k * top) - np.exp(-k * (top + 2000))
    return fft.irfft2(fft.rfft2(magnetisation) * response)


def magnetic_model(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Five contacts and four dykes among small sources, and the cells that they pass through."""
    rng = np.random.default_rng(seed)
    axis = np.arange(2 * _SIDE) - _SIDE // 2  # the margin takes the transform's wrapping
    place = axis + 1j * axis[:, None]
    field = _anomaly(ndimage.gaussian_filter(rng.standard_normal(place.shape), 1), 150) / 2
    is_source = np.zeros(place.shape, bool)
    for number in range(9):
        strike = rng.uniform(0, np.pi)
        row, col = _SIDE * rng.uniform(0.15, 0.85, 2)
        turned = (place - complex(col, row)) * np.exp(-1j * strike)
        distance = turned.imag - 6 * np.sin(turned.real / 45 + number)
        is_dyke = number % 2 == 1
        body = 2.5 * np.exp(-(distance**2) / 1.44) if is_dyke else np.tanh(2 * distance) / 2
        contrast = rng.choice((-1, 1)) * 2 ** rng.uniform(-1.5, 1.5)
        field += contrast * _anomaly(body, rng.uniform(100, 300))
        is_source |= np.abs(distance) < 0.5
    inside = (slice(_SIDE // 2, -_SIDE // 2),) * 2
    measured = 100 * field[inside] + 0.1 * rng.standard_normal((_SIDE, _SIDE))
    return np.float32(measured), np.argwhere(is_source[inside])


def _as_grid(field: np.ndarray) -> xr.DataArray:
    rows, cols = field.shape
    return xr.DataArray(field, {"y": _CELL * np.arange(rows), "x": _CELL * np.arange(cols)})


def _traced(strength: xr.DataArray, **options: Any) -> Lines:
    features = pcdask.lineaments(strength, **options)["features"]
    return [np.fliplr(each["geometry"]["coordinates"]) / _CELL for each in features]


def _congruency(**options: Any) -> Tracer:
    return lambda field: _traced(pcdask.monogenic_pc(_as_grid(field), **options).monogenic_pc)


def _gradient(quantile: float) -> Tracer:
    def trace(field: np.ndarray) -> Lines:
        gradient = pcdask.horizontal_gradient(_as_grid(field))
        return _traced(gradient, threshold=float(gradient.quantile(quantile)))

    return trace


def _tilt(field: np.ndarray) -> np.ndarray:
    return pcdask.tilt(_as_grid(field)).values


def _tilt_crests(degrees: float) -> Tracer:
    return lambda field: _traced(_as_grid(_tilt(field)), threshold=np.radians(degrees))


def _tilt_zeros(shortest: float) -> Tracer:
    def trace(field: np.ndarray) -> Lines:
        found = contours.find_contours(_tilt(field), 0)
        parts = (part for line in found if len(line) > 2 for part in ridges.split_at_bends(line))
        return [part for part in parts if _length(part) >= shortest]

    return trace


def _length(line: np.ndarray) -> float:
    return float(np.linalg.norm(np.diff(line, axis=0), axis=1).sum())


def _each_cell(line: np.ndarray) -> np.ndarray:
    along = np.cumsum(np.linalg.norm(np.diff(line, axis=0, prepend=line[:1]), axis=1))
    return np.transpose([np.interp(np.arange(along[-1]), along, axis) for axis in line.T])


def _on_models(trace: Tracer) -> tuple[float, float, float]:
    """F1, and the shares of the drawn and of the true length within three cells of the other."""
    right = []
    found = []
    for seed in _SEEDS:
        field, truth = magnetic_model(seed)
        drawn = np.concatenate([np.full((1, 2), -99), *map(_each_cell, trace(field))])
        right.append(np.mean(KDTree(truth).query(drawn)[0] <= 3))
        found.append(np.mean(KDTree(drawn).query(truth)[0] <= 3))
    precision, recall = float(np.mean(right)), float(np.mean(found))
    return 2 * precision * recall / (precision + recall or 1), precision, recall


def _lineaments(blanca: np.ndarray) -> None:
    methods = {
        "`monogenic_pc`": [_congruency()],
        "`monogenic_pc`, with `field=image`": [_congruency(field="image")],
        "Crests of `horizontal_gradient`": [_gradient(q) for q in (0.6, 0.7, 0.8, 0.9, 0.95)],
        "Crests of the tilt angle": [_tilt_crests(degrees) for degrees in (30, 45, 60, 75, 85)],
        "Zeros of the tilt angle": [_tilt_zeros(cells) for cells in (15, 30, 60)],
    }
    rows = []
    for name, tracers in methods.items():
        scores, best = max(((_on_models(each), each) for each in tracers), key=lambda x: x[0])
        lengths = [_CELL * _length(line) for line in best(blanca)]
        long = sum(length for length in lengths if length > _LONG)
        rows.append([name, *(f"{score:.2f}" for score in scores), f"{long / 1000:.0f}"])
    table(["Lineaments from", "F1", "Right", "Found", "Blanca: km in long lines"], rows)


def _conditioning(noises: list[str]) -> None:
    sets = [read_set(DATA, name) for name in SETS]
    rows = []
    for name, step in _CONDITIONED.items():
        fusion = on_values(lambda a, step=step: pcdask.fusion(pcdask.coherence(step(a))))
        network = on_values(lambda a, step=step: pcdask.fault_probability(step(a)))
        scores = [np.mean([best_f1(s, each) for s in sets]) for each in (fusion, network)]
        first, second, rims = (f"{each:.2f}" for each in (*scores, _rims_found(fusion)))
        rows.append([name, first, *_shares(fusion, True), rims, second])
    heads = ["Mean F1", *noises, "Quiet rock", "Polygonal faults", "Rims found"]
    table(["`fusion` from", *heads, "Mean F1 of `fault_probability`"], rows)


def _outlines() -> None:
    amplitude, beyond = _collapses()
    rows = []
    for name in ("`fusion`", "`pc`, with a window of 13"):
        rims = xr.DataArray(on_values(_SEISMIC[name])(amplitude)[..., 24])
        found = [each["properties"] for each in pcdask.outlines(rims)["features"]]
        # At a sag's centre, the distance beyond the rim is less its radius.
        errors = [
            each["diameter"] + 2 * beyond[round(each["y"]), round(each["x"])] for each in found
        ]
        right = [error for error in errors if abs(error) < 3]
        rows.append(
            [name, f"{len(right)} of 12", str(len(found) - len(right)), f"{np.mean(right):.1f}"]
        )
    table(["Sags outlined from", "Found", "Others", "Excess diameter, in traces"], rows)


def measure(bench: Bench) -> None:
    if not DATA.exists():
        print("The scores of edges need the public data.")
        return
    rows = []
    for name, indicator in _SEISMIC.items():
        detector = on_values(indicator)
        rows.append([name, *_shares(detector, "fusion" in name), f"{_rims_found(detector):.2f}"])
    noises = [f"Noise of {level}" for level in _NOISE]
    table(["Flagged", *noises, "Quiet rock", "Polygonal faults", "Rims found"], rows)
    _conditioning(noises)
    _outlines()
    blanca = pcdask.open(DATA / "magnetic/brtpgrd.gxf").amplitude.load()
    _lineaments(blanca.values)
    bench.pictures.mkdir(parents=True, exist_ok=True)
    draw_lineaments(bench.pictures / "lineaments.jpg", blanca)
