"""`save FILE` on one processor, and `compare FILE` on another."""

import platform
import sys

import numpy as np
import xarray as xr

import pcdask

TOLERANCE = 1e-3  # results lie between 0 and 1, and processors round differently
KERNELS = {
    "pc": lambda data: pcdask.phase_congruency(data).pc,
    "monogenic_pc": lambda data: pcdask.monogenic_phase_congruency(data).monogenic_pc,
    "coherence": pcdask.coherence,
    "fault_probability": pcdask.fault_probability,
}


def results(samples):
    data = xr.DataArray(samples, dims=("inline", "crossline", "time"))
    return ((name, kernel(data).values) for name, kernel in KERNELS.items())


def main(action, file):
    if action == "save":
        samples = pcdask.synthetic.faulted_survey((32, 40, 32)).amplitude.values
        np.savez(file, samples=samples, **dict(results(samples)))
        return 0
    right = np.load(file)
    is_same = True
    for name, found in results(right["samples"]):
        difference = np.abs(found - right[name]).max()
        print(f"{name} on {platform.machine()} differs by {difference:.1e}.")
        is_same &= difference < TOLERANCE < np.ptp(found)
    return 0 if is_same else 1


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
