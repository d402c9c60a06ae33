"""How many faults each attribute finds: planted in real F3, and in the model of Wang et al."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

import pcdask
from benchmarks.common import DATA, DIMS, Bench, cube, table
from benchmarks.planted import FORMS, SIZES, plant, recall

# `fault` was tuned on other windows, with seeds 100 to 103.
_WINDOWS = (
    np.s_[100:356, 300:556, 16:64],
    np.s_[140:396, 60:316, 130:178],
    np.s_[0:192, 64:320, 190:238],
)
_SEEDS = (2026, 2027, 2028)
_SHOWN = ("1 - `coherence`", "`pc` of coherence", "`fusion`", "`fault`")
_CREDIT = "F3: dGB Earth Sciences and TNO, CC BY-SA"


def _indicators(values: np.ndarray) -> Iterator[tuple[str, xr.DataArray]]:
    """Every attribute that may mark a fault, signed so that high means fault."""
    amplitude = xr.DataArray(values, dims=DIMS)
    coherence, steered = pcdask.coherence(amplitude), pcdask.coherence(amplitude, steering=True)
    curvature = pcdask.curvature(amplitude)
    yield "1 - `coherence`", 1 - coherence
    yield "1 - semblance", 1 - pcdask.coherence(amplitude, method="semblance")
    yield "1 - steered coherence", 1 - steered
    yield "`dip`", pcdask.dip(amplitude).dip
    yield "`curvature_positive`", curvature.curvature_positive
    yield "-`curvature_negative`", -curvature.curvature_negative
    yield "`coherence_gradient`", pcdask.coherence_gradient(coherence)
    yield "`canny`", pcdask.canny(coherence)
    for name, source in (("amplitude", amplitude), ("coherence", coherence)):
        yield f"`pc` of {name}", pcdask.phase_congruency(source, outputs=["pc"]).pc
        yield f"`monogenic_pc` of {name}", pcdask.monogenic_phase_congruency(source).monogenic_pc
    yield "`monogenic_pc_3d` of coherence", pcdask.monogenic_phase_congruency_3d(coherence)
    yield "`fusion`", pcdask.fusion(coherence)
    yield "`fusion`, nested and min", pcdask.fusion(coherence, segments="nested", combine="min")
    yield "`fusion`, automatic thresholds", pcdask.fusion(coherence, thresholds="auto")
    yield "`fusion` of steered coherence", pcdask.fusion(steered)
    yield "`fault`", pcdask.fault(amplitude)


def _score(title: str, cases: Iterator[tuple[np.ndarray, np.ndarray]]) -> None:
    scores: dict[str, list[list[float]]] = {}
    for values, labels in cases:
        for name, found in _indicators(values):
            score = recall(found.values, labels)
            scores.setdefault(name, []).append(score)
    rows = [[name, *(f"{v:.2f}" for v in np.mean(found, 0))] for name, found in scores.items()]
    table([title, *SIZES], rows)


def _draw(bench: Bench, name: str, rows: list[dict[str, np.ndarray]]) -> None:
    heights = [np.divide(*next(iter(row.values())).shape) * 12 / len(row) for row in rows]
    figure = Figure((12, sum(heights) + 0.35 * len(rows) + 0.2), dpi=100, layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), height_ratios=heights)
    for panels, images in zip(grid, rows, strict=True):
        for panel, (title, image) in zip(panels, images.items(), strict=True):
            low, high = np.quantile(image, (0.01, 0.99))
            high = image.max() if image.dtype.kind == "i" else high
            panel.imshow(image, "gray_r", vmin=low, vmax=high, interpolation="antialiased")
            panel.set(title=title.replace("`", ""), xticks=[], yticks=[])
    figure.supxlabel(_CREDIT, size="small")
    bench.pictures.mkdir(parents=True, exist_ok=True)
    figure.savefig(bench.pictures / name, pil_kwargs={"quality": 82})


def _pictures(bench: Bench) -> None:
    rows = []
    for window in _WINDOWS[:2]:
        values, labels = plant(cube()[window], FORMS["sharp"], _SEEDS[0])
        found = {name: data.values for name, data in _indicators(values) if name in _SHOWN}
        rows.append({name: each[..., 24] for name, each in ({"planted": labels} | found).items()})
    _draw(bench, "planted.jpg", rows)
    amplitude = xr.DataArray(cube()[:300, :400, 100:], dims=DIMS)
    coherence = pcdask.coherence(amplitude)
    found = {
        "amplitude": amplitude,
        "1 - coherence": 1 - coherence,
        "fusion": pcdask.fusion(coherence),
        "fault": pcdask.fault(amplitude),
    }
    slices = {f"{name}, 1240 ms": data.values[::-1, :, 110] for name, data in found.items()}
    sections = {f"{name}, inline 380": data.values[80].T for name, data in found.items()}
    pairs = [dict(list(each.items())[i : i + 2]) for each in (slices, sections) for i in (0, 2)]
    _draw(bench, "natural.jpg", pairs)


def measure(bench: Bench) -> None:
    if DATA.exists():
        cases = (
            plant(cube()[window], FORMS["sharp"], seed) for window in _WINDOWS for seed in _SEEDS
        )
        _score("Planted in F3", cases)
        _pictures(bench)
    models = (pcdask.synthetic.faulted_survey(noise=0.2, seed=seed) for seed in _SEEDS)
    _score("Synthetic model", ((m.amplitude.values, m.faults.values) for m in models))
