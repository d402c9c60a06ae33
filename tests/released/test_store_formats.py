"""A store written at format 1 must open in every later release. Never rewrite its archive."""

import shutil

import numpy as np
import segyio
from support import ROOT, position

import pcdask


def test_a_format_1_store_opens_exports_and_takes_more(tmp_path, cli):
    store = tmp_path / "old.zarr"
    shutil.unpack_archive(ROOT / "tests/released/format1.zip", store)
    i, j, k = np.indices((4, 5, 6))
    right = np.where(i + j, 100 * i + 10 * j + k, np.nan)
    found = pcdask.open(store)
    np.testing.assert_array_equal(found.amplitude, right)
    np.testing.assert_array_equal(found.time, 1000 + 4 * np.arange(6))
    np.testing.assert_allclose([found.cdp_x, found.cdp_y], position(i[..., 0], j[..., 0]), atol=0.1)
    np.testing.assert_allclose(found.coherence, pcdask.coherence(found.amplitude), atol=1e-5)
    cli("export", store, "amplitude", tmp_path / "out.sgy")
    with segyio.open(tmp_path / "out.sgy", ignore_geometry=True) as file:
        np.testing.assert_array_equal(file.trace.raw[:], right.reshape(-1, 6)[1:])
        assert (file.header[0][189], file.header[0][193]) == (100, 301)
    assert np.isfinite(pcdask.run(store, store, ["envelope"], quiet=True).envelope).sum() == 19 * 6
