"""The kernels on one core, through the public functions, beside their peers."""

import sys
import warnings
from functools import partial

import numpy as np
import xarray as xr

import pcdask
from benchmarks.common import DIMS, Bench, cube, mirrored, one_core, process, race, table

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    import phasecongruency
    import phasepack
    import pyfftw
    import torch
    from bruges.attribute.discontinuity import gersztenkorn, marfurt, moving_window

_SIZES = {(401, 701): 7, (651, 951): 5, (2048, 2048): 1}  # slice: rounds


def _congruency() -> None:
    pyfftw.interfaces.cache.enable()  # phasepack's best: FFTW, with its plans kept
    pyfftw.interfaces.cache.set_keepalive_time(600)
    pyfftw.config.PLANNER_EFFORT = "FFTW_MEASURE"
    torch.set_num_threads(1)
    rows = []
    for shape, rounds in _SIZES.items():
        image = cube()[..., 210][np.ix_(*map(mirrored, shape, cube().shape))]
        data, double = xr.DataArray(image), image.astype(float)
        contests = {
            "pc": (
                pcdask.phase_congruency,
                partial(phasepack.phasecong, double, nscale=4),
                partial(phasecongruency.phasecong3, double, return_eo=False),
            ),
            "monogenic_pc": (
                pcdask.monogenic_phase_congruency,
                partial(phasepack.phasecongmono, double, nscale=4, k=3),
                partial(phasecongruency.phasecongmono, double),
            ),
        }
        for name, (ours, first, second) in contests.items():
            peers = {"phasepack": first, "numpy": second, "torch": partial(second, backend="torch")}
            found = race(peers | {"ours": partial(ours, data)}, rounds)
            peer = min(map(found.__getitem__, peers))
            rows.append(
                [
                    f"`{name}`, {shape[0]} x {shape[1]}",
                    *(f"{1000 * found[key]:.0f} ms" for key in found),
                    f"{peer / found['ours']:.1f}x",
                ]
            )
    names = ["phasepack", "phasecongruency", "The same, on PyTorch"]
    table(["All four outputs", *names, "pcdask", "Ratio"], rows)


def _coherence() -> None:
    ours = xr.DataArray(cube()[..., 178:242].copy(), dims=DIMS)
    theirs = cube()[60:90, 190:220, 194:226].astype(float)
    rows = []
    for method, peer in (("eigen", gersztenkorn), ("semblance", marfurt)):
        entrants = {
            "ours": partial(pcdask.coherence, ours, method=method, steering=False),
            "peer": partial(moving_window, theirs, peer, (3, 3, 9)),
        }
        found = race(entrants, rounds=5)
        rate, peer_rate = ours.size / found["ours"] / 1e6, theirs.size / found["peer"] / 1e6
        rows.append([method, f"{peer_rate:.3f}", f"{rate:.1f}", f"{rate / peer_rate:.0f}x"])
    table(["Coherence, 3 x 3 x 9", "bruges, M samples/s", "pcdask, M samples/s", "Ratio"], rows)


def measure(bench: Bench) -> None:
    with one_core():
        _congruency()
        _coherence()
    empty_cache = {"NUMBA_CACHE_DIR": str(bench.folder)}
    print(process(sys.executable, "-m", "benchmarks.compiling", env=empty_cache), end="")
