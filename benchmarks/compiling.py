"""Run with an empty Numba cache: compile times, and whether the hot loops vectorise."""

import re

import pcdask
from benchmarks.common import seconds, table
from pcdask._kernels.congruency import monogenic, oriented
from pcdask._kernels.discontinuity import coherence, steering
from pcdask._kernels.faults import filters, planes

_HOT_LOOPS = (
    oriented._filter,
    oriented._measure,
    oriented._add_moments,
    monogenic._filter,
    monogenic._measure,
    coherence._eigenstructure,
    coherence._semblance,
    coherence._tridiagonalise,
    coherence.largest_share,
    steering._flatten,
    planes._down_dip,
    filters._filter_point,
)
_PACKED = re.compile(r"(?m)^\s*(v(mul|add|sub|div|sqrt|fn?m(add|sub)\d+)ps.*%[yz]mm|f\w+\s.*\.4s)")


def main() -> None:
    data = pcdask.synthetic.faulted_survey((40, 40, 16)).amplitude

    def main_job() -> None:
        pcdask.phase_congruency(data)
        pcdask.monogenic_phase_congruency(data)
        pcdask.fusion(pcdask.coherence(data))

    _ = pcdask.phase_congruency, pcdask.fusion  # importing is not compiling
    first, more = seconds(main_job) - seconds(main_job), seconds(lambda: pcdask.fault(data))
    print(f"\nThe first run compiles for {first:.0f} s, and `fault` for {more:.0f} s more.")
    for method in ("eigen", "semblance"):
        pcdask.coherence(data, method=method, steering=False)
    pcdask.fault_probability(data)
    rows = []
    for loop in _HOT_LOOPS:
        count = len(_PACKED.findall(next(iter(loop.inspect_asm().values()))))
        rows.append([f"{loop.__module__.rpartition('.')[2]}.{loop.__name__}", str(count)])
    table(["Hot loop", "Vector arithmetic instructions"], rows)


if __name__ == "__main__":
    main()
