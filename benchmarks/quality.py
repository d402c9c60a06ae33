"""How many faults each attribute finds: those that others labelled, and those that we plant."""

from collections.abc import Callable, Iterable

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import DATA, DIMS, Bench, cube, table
from benchmarks.faults import large, pictures, quiet
from benchmarks.faults.planted import FORMS, SIZES, plant, recall
from benchmarks.faults.scoring import SETS, best_f1, read_set
from pcdask._engine.rounding import rounded

# `fault` was tuned on other windows, with seeds 100 to 103.
_WINDOWS = (
    np.s_[100:356, 300:556, 16:64],
    np.s_[140:396, 60:316, 130:178],
    np.s_[0:192, 64:320, 190:238],
)
_SEEDS = (2026, 2027, 2028)
Indicator = Callable[[xr.DataArray], xr.DataArray]


# Each is signed so that high means fault.
RIVALS: dict[str, Indicator] = {
    "1 - `coherence`": lambda a: 1 - pcdask.coherence(a),
    "1 - `coherence`, unsteered": lambda a: 1 - pcdask.coherence(a, steering=False),
    "`fusion`": lambda a: pcdask.fusion(pcdask.coherence(a)),
    "`fusion`, with the printed moment": lambda a: pcdask.fusion(
        pcdask.coherence(a), moment="printed"
    ),
    "`fault`": pcdask.fault,
    "`fault_likelihood`": pcdask.fault_likelihood,
    "`fault_probability`": pcdask.fault_probability,
}
_DETECTORS: dict[str, Indicator] = {
    "`fault_likelihood`": pcdask.fault_likelihood,
    "`fault_probability`": pcdask.fault_probability,
    "The same, `large_only`": lambda a: pcdask.fault_probability(a, large_only=True),
}
_OTHERS: dict[str, Indicator] = {
    "`dip`": lambda a: pcdask.dip(a).dip,
    "`curvature_positive`": lambda a: pcdask.curvature(a).curvature_positive,
    "`coherence_gradient`": lambda a: pcdask.coherence_gradient(pcdask.coherence(a)),
    "`canny`": lambda a: pcdask.canny(pcdask.coherence(a)),
    "`pc` of amplitude": lambda a: pcdask.phase_congruency(a, outputs=["pc"]).pc,
    "`pc` of coherence": lambda a: pcdask.phase_congruency(pcdask.coherence(a), outputs=["pc"]).pc,
    "`monogenic_pc` of coherence": lambda a: (
        pcdask.monogenic_phase_congruency(pcdask.coherence(a)).monogenic_pc
    ),
    "`monogenic_pc_3d` of coherence": lambda a: pcdask.monogenic_phase_congruency_3d(
        pcdask.coherence(a)
    ),
    "`fusion`, nested and min": lambda a: pcdask.fusion(
        pcdask.coherence(a), segments="nested", combine="min"
    ),
}


def on_values(indicator: Indicator) -> Callable[[np.ndarray], np.ndarray]:
    return lambda values: indicator(xr.DataArray(values, dims=DIMS[-values.ndim :])).values


def _labelled() -> None:
    sets = [read_set(DATA, name) for name in SETS]
    rows = []
    for name, indicator in RIVALS.items():
        scores = [best_f1(items, on_values(indicator)) for items in sets]
        rows.append([name, *(f"{score:.2f}" for score in (*scores, np.mean(scores)))])
    table(["Best F1", *SETS, "Mean"], rows)


def _with_fewer_bits() -> None:
    """As a run with --keep-bits 8 has them: fusion is made from the rounded coherence."""

    def few(data: xr.DataArray) -> xr.DataArray:
        return data.copy(data=rounded(data.values, 8))

    indicators: dict[str, Indicator] = {
        "1 - `coherence`": lambda a: 1 - few(pcdask.coherence(a)),
        "`fusion`": lambda a: few(pcdask.fusion(few(pcdask.coherence(a)))),
        "`fault_probability`": lambda a: few(pcdask.fault_probability(a)),
    }
    sets = [read_set(DATA, name) for name in SETS]
    rows = []
    for name, indicator in indicators.items():
        changes = (
            best_f1(items, on_values(indicator)) - best_f1(items, on_values(RIVALS[name]))
            for items in sets
        )
        rows.append([name, *(f"{change:+.3f}" for change in changes)])
    table(["Change of F1 with `--keep-bits 8`", *SETS], rows)


def _quiet() -> None:
    rows = [
        [name, *quiet.cells(DATA, cube(), on_values(each))] for name, each in _DETECTORS.items()
    ]
    table(["At 0.5", *quiet.COLUMNS], rows)


def _large() -> None:
    detectors = {name: on_values(each) for name, each in _DETECTORS.items()}
    rows = [[name, *large.on_sections(DATA, each)] for name, each in detectors.items()]
    table(["Real sections", *large.SECTION_COLUMNS], rows)
    for name in ("f3", "wu_style"):
        rows = [[key, *large.on_finer_bins(DATA, name, each)] for key, each in detectors.items()]
        table([f"{name}: best F1 / labels above 0.5", *large.BIN_COLUMNS], rows)
    rows = [[name, *large.planted_in(cube(), each)] for name, each in detectors.items()]
    table(["Throw of 30 in F3: found / crests", *large.PLANTED_COLUMNS], rows)


def _recalls(
    indicators: dict[str, Indicator], cases: Iterable[tuple[np.ndarray, np.ndarray]]
) -> list[list[str]]:
    found = [
        [recall(on_values(each)(values), labels) for each in indicators.values()]
        for values, labels in cases
    ]
    return [[f"{share:.2f}" for share in row] for row in np.mean(found, axis=0)]


def _planted() -> None:
    columns = [
        _recalls(
            RIVALS, (plant(cube()[w], form, seed) for w, seed in zip(_WINDOWS, _SEEDS, strict=True))
        )
        for form in FORMS.values()
    ]
    rows = [[name, *map(" / ".join, cells)] for name, *cells in zip(RIVALS, *columns, strict=True)]
    table([f"Planted in F3: {' / '.join(SIZES)}", *FORMS], rows)


def measure(bench: Bench) -> None:
    if DATA.exists():
        _labelled()
        _with_fewer_bits()
        _quiet()
        _large()
        _planted()
        pictures.draw(bench.pictures)
    models = (pcdask.synthetic.faulted_survey(noise=0.2, seed=seed) for seed in _SEEDS)
    every = _OTHERS | RIVALS
    found = _recalls(every, ((model.amplitude.values, model.faults.values) for model in models))
    table(
        ["Synthetic model", *SIZES], [[name, *row] for name, row in zip(every, found, strict=True)]
    )
