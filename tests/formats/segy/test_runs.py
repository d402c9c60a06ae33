import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pcdask._formats.segy.positions.runs import MISSING, Runs


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 1), st.booleans(), st.booleans(), st.integers(1, 4), st.integers(0, 99))
def test_runs_stand_for_the_table(axis, lines_descend, traces_descend, batches, seed):
    shape, rng = (50, 61), np.random.default_rng(seed)
    cells = np.argwhere(rng.random(shape) > 0.02)
    keys = cells[:, axis] * (1 - 2 * traces_descend), cells[:, 1 - axis] * (1 - 2 * lines_descend)
    cells = cells[np.lexsort(keys)]
    traces = np.cumsum(1 + (rng.random(len(cells)) < 0.01))  # the gaps are dead traces
    table = np.full(shape, MISSING)
    table[*cells.T] = traces
    parts = [np.array_split(each, batches) for each in (traces, cells)]
    runs = Runs.of(shape, zip(*parts, strict=True))
    assert runs.runs.nbytes < table.nbytes / 4
    for key in (np.s_[:, :], np.s_[7:33:3, 20:21]):
        np.testing.assert_array_equal(runs[key], table[key])
    for found, along in zip(runs.counts(), (axis, 1 - axis), strict=True):
        np.testing.assert_array_equal(found, np.count_nonzero(table != MISSING, axis=along))


def test_shuffled_and_repeated_traces_need_a_table():
    cells = np.argwhere(np.ones((30, 30)))
    for odd in (np.random.default_rng(0).permutation(cells), np.concatenate([cells, cells[40:41]])):
        assert Runs.of((30, 30), [(np.arange(len(odd)), odd)]) is None
