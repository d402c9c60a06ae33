"""Tracked horizons against interpreters' own, and the time that a map takes."""

import sys
import warnings

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import DATA, DIMS, F3_SHAPE, PCDASK, Bench, process, seconds, table

_RIGHT, _WRONG = 2, 4  # samples
_SEED = "inline crossline time\n201 251 574\n"  # a trough of F3's overburden
_MEASURED = """
import sys, time
from benchmarks.common import peak_memory
from pcdask._cli.main import main
started = time.perf_counter()
assert not main(sys.argv[1:])
print(time.perf_counter() - started, peak_memory())
"""


def _cases() -> dict[str, tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """The amplitude, the horizon and its seeds, in indices."""

    def every(step: int, horizon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        cells = np.argwhere(np.isfinite(horizon))
        cells = cells[(cells % step == step // 2).all(axis=1)]
        return horizon, np.column_stack([cells, horizon[tuple(cells.T)]])

    gullfaks = np.load(DATA / "labelled/gullfaks.npz")
    picked = dict(zip(gullfaks["horizon_names"], gullfaks["horizons"], strict=True))
    penobscot = np.load(DATA / "penobscot/cube.npz")
    model = pcdask.synthetic.faulted_survey(noise=0.3)
    cases = {
        f"Gullfaks, `{name}`, seeds every 32 lines": (
            gullfaks["south_amplitude"],
            *every(32, picked[name]),
        )
        for name in ("top_cretaceous", "etive", "tarbert", "ness")
    }
    cases["Penobscot, seeds every 64 lines"] = (
        penobscot["amplitude"],
        *every(64, penobscot["horizon"]),
    )
    layer = (model.horizon.values - 1000) / 4
    cases["Synthetic layers, one seed"] = (model.amplitude.values, *every(200, layer))
    return cases


def _quality() -> None:
    rows = []
    for name, (values, horizon, seeds) in _cases().items():
        amplitude = xr.DataArray(np.float32(values), dims=DIMS)
        faults = pcdask.fault_surfaces(pcdask.fault_probability(amplitude), amplitude=amplitude)
        rows.append([name])
        for given in (None, faults):
            with warnings.catch_warnings(action="ignore"):  # some of these picks miss their event
                found = pcdask.track_horizon(amplitude, seeds, faults=given).values
            error = np.abs(found - horizon)[np.isfinite(horizon)]
            rows[-1].append(f"{np.mean(error <= _RIGHT):.3f}, {np.mean(error > _WRONG):.3f}")
    table(["Shares right and wrong", "With no faults", "With the faults that were found"], rows)


def _speed(bench: Bench) -> None:
    (seeds := bench.folder / "seeds.txt").write_text(_SEED)
    rows = []
    for name, shape in {"F3": F3_SHAPE, "Ten times its area": (1268, 2217, 252)}.items():
        store = bench.folder / f"{shape[0]}.zarr"
        process(*PCDASK, "ingest", segy := bench.segy(shape, ibm=False), store)
        segy.unlink()
        track = ["track", store, "--seeds", seeds, "--event", "trough", "--name"]
        if shape == F3_SHAPE:
            process(*PCDASK, *track, "compiled")
        taken, peak = map(float, process(sys.executable, "-c", _MEASURED, *track, "top").split())
        share = float(pcdask.read_horizon(store, "top").notnull().mean())
        rows.append([f"`track`: {name}", f"{taken:.1f} s", f"{peak / 1e9:.2f} GB", f"{share:.0%}"])
        if shape == F3_SHAPE:
            run = [*PCDASK, "run", store, store, "-a"]
            process(*run, "compiled_too=fault_probability")
            taken = seconds(lambda run=run: process(*run, "fault_probability"))
            rows.append(["`fault_probability`: F3", f"{taken:.1f} s", "", ""])
    table(["From one seed", "Time", "Peak memory", "Tracked"], rows)


def measure(bench: Bench) -> None:
    if not DATA.exists():
        print("The scores of horizons need the public data.")
        return
    _quality()
    _speed(bench)
