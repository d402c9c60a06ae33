from types import SimpleNamespace

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from pcdask._formats.segy.index import MISSING, Batch, Runs, _as_steps, build_index

CUBE = SimpleNamespace(is_cube=True, restarting=False)


def index_of(cells, dead, batches=1, duplicates=None):
    spans = (range(p[0], p[-1] + 1) for p in np.array_split(range(len(cells)), batches))
    lines = (10, 300) + cells * (2, 3)
    scanned = [Batch(span, _as_steps(lines[span], dead[span]), np.zeros(1)) for span in spans]
    return build_index(SimpleNamespace(traces=len(cells)), CUBE, scanned, duplicates)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(0, 1), st.booleans(), st.integers(0, 2), st.integers(1, 4), st.integers(0, 99))
def test_runs_stand_for_the_table(axis, lines_descend, way, batches, seed):
    shape, rng = (50, 61), np.random.default_rng(seed)
    cells = np.argwhere(rng.random(shape) > 0.02)
    descends = (0, 1, cells[:, 1 - axis] % 2)[way]  # the last goes to and fro
    keys = cells[:, axis] * (1 - 2 * descends), cells[:, 1 - axis] * (1 - 2 * lines_descend)
    cells = cells[np.lexsort(keys)]
    dead = np.convolve(rng.random(len(cells)) < 0.01, np.ones(5), "same") > 0
    table = np.full(shape, MISSING)
    table[*cells[~dead].T] = np.flatnonzero(~dead)
    index = index_of(cells, dead, batches)
    assert index.axes == (range(10, 109, 2), range(300, 481, 3))
    assert index.table.runs.nbytes < table.nbytes / 4
    for key in (np.s_[:, :], np.s_[7:33:3, 20:21]):
        np.testing.assert_array_equal(index.reader(*key)(), table[key])
    for found, along in zip(index.table.counts(), (axis, 1 - axis), strict=True):
        np.testing.assert_array_equal(found, np.count_nonzero(table != MISSING, axis=along))


def test_shuffled_and_repeated_traces_need_a_table():
    cells = np.argwhere(np.ones((30, 30)))
    repeats = (cells[40:41], cells[-2:-9:-1])  # the second turns back along its line
    shuffled = np.random.default_rng(0).permutation(cells)
    for odd in (shuffled, *(np.concatenate([cells, again]) for again in repeats)):
        assert not isinstance(index_of(odd, np.zeros(len(odd), bool), 1, "first").table, Runs)
