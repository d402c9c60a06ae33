"""Every public SEG-Y test file, against segyio or the values published with it."""

import warnings

import numpy as np
import pytest
import segyio
import xarray as xr
from support import DATA, NO_DATA

import pcdask

FOLDER = DATA / "segy"
FILES = sorted(
    str(p.relative_to(FOLDER)) for p in FOLDER.rglob("*") if p.is_file() and p.suffix != ".npy"
)
REFUSED = {
    "small-ps": "pre-stack",
    "1x1": "pre-stack",
    "1xN": "pre-stack",
    "Mx1": "pre-stack",
    "shot-gather": "pre-stack",
    "/text.sgy": "no traces",
    "Format4": "format 4",
}
WRAPPED = {8: "i1", 10: "u4", 11: "u2", 12: "u8", 15: "u4", 16: "u1"}
# name: shape, first sample, interval
EXPECTED = {
    "segyio/f3.sgy": ((23, 18, 75), 4, 4),
    "segyio/delay-scalar.sgy": ((1, 1, 251), 1000, 4),
    "segyio/long.sgy": ((3, 60000), 0, 1),
    "segyio/rotated-small-rev2.sgy": ((5, 5, 50), 0, 4),
    "segyio/trace-header-extension1.sgy": ((3, 2, 4), 0, 1),
    "segyio/trace-header-extensions.sgy": ((1, 2, 4), 0, 1),
    "segyio/stanzas-unknown-count.sgy": ((3, 2, 4), 0, 1),
    "segysak/f3-withdead.sgy": ((23, 18, 75), 4, 4),
    "seismic-zfp/small-2d.sgy": ((25, 50), 0, 4),
    "seismic-zfp/small-2d-INLINE_3D.sgy": ((5, 1, 50), 0, 4),
    "seismic-zfp/small-irreg-dec.sgy": ((3, 3, 50), 0, 4),
    "seismic-zfp/small-negative-samples.sgy": ((5, 5, 20), -1, 4.994),
    "seismic-zfp/small-traceheader-samplerate.sgy": ((5, 5, 50), 0, 4),
    "seismic-zfp/small_us.sgy": ((5, 5, 50), 0, 1.999),
    "obspy/1.sgy_first_trace": ((1, 8000), -100, 0.25),
}


def read_with_segyio(name):
    """Each trace's inline and crossline, and its samples."""
    twins = {
        "rotated-small-rev2": "segyio/small.sgy",
        "header-extension": "segyio/tiny.sgy",
        "unknown-count": "segyio/tiny.sgy",
        "Format": "segyio/f3.sgy",
    }
    path = next((twin for part, twin in twins.items() if part in name), name)
    with segyio.open(
        FOLDER / path, ignore_geometry=True, endian="little" if "lsb" in path else "big"
    ) as file:
        lines, traces = (
            np.column_stack([file.attributes(189)[:], file.attributes(193)[:]]),
            file.trace.raw[:],
        )
    if "Format" in name and (code := int(name.split("Format")[1][:-7])) in WRAPPED:
        traces = (
            traces.astype(WRAPPED[code]) & 0xFFFFFF if code == 15 else traces.astype(WRAPPED[code])
        )
    count = 2 if name.endswith("extensions.sgy") else None
    return lines[:count], traces[:count].astype(np.float32)


@pytest.mark.parametrize("name", FILES or [pytest.param("", marks=pytest.mark.skip(NO_DATA))])
@pytest.mark.slow
def test_shared_file(name, cli, tmp_path):
    output = tmp_path / "out.zarr"
    if cause := next((cause for part, cause in REFUSED.items() if part in name), None):
        assert cause in cli.refuses("ingest", FOLDER / name, output)
        assert not output.exists()
        return
    cli("ingest", FOLDER / name, output)
    assert ("Warning" in cli.stderr) == any(part in name for part in ("interval-", "long.sgy")), (
        cli.stderr
    )
    with warnings.catch_warnings(action="error"):
        found = xr.open_zarr(output).compute()
    amplitude = found.amplitude
    if name in EXPECTED:
        shape, start, interval = EXPECTED[name]
        assert amplitude.shape == shape
        np.testing.assert_allclose(found.time, start + interval * np.arange(shape[-1]), atol=1e-6)
    if "00001034" in name:  # labelled IBM, as ObsPy reads it; its text and its bits say IEEE
        np.testing.assert_array_equal(amplitude[0], np.fromfile(FOLDER / name, "<f4", offset=3840))
        amplitude = pcdask.open(FOLDER / name, sample_format="ibm").amplitude
    if name.startswith("obspy"):
        np.testing.assert_array_equal(
            amplitude.squeeze(), np.load(FOLDER / f"{name}.npy").squeeze()
        )
        return
    lines, traces = read_with_segyio(name)
    if "inline" in found.dims:
        assert (np.diff(found.inline) > 0).all()
        assert (np.diff(found.crossline) > 0).all()
        amplitude = amplitude.sel(
            inline=xr.DataArray(lines[:, 0]), crossline=xr.DataArray(lines[:, 1])
        )
    live = traces.any(axis=1)
    np.testing.assert_array_equal(amplitude[live], traces[live])
    assert found.trace_mask.sum() == np.isfinite(found.amplitude).all("time").sum() == live.sum()


def test_turned_grids_and_extension_coordinates(shared):
    left = pcdask.open(FOLDER / "segyio/left-small.sgy")
    np.testing.assert_array_equal(left.cdp_x[0], 21 * np.arange(100, 95, -1))
    extended = pcdask.open(FOLDER / "segyio/rotated-small-rev2.sgy")
    np.testing.assert_array_equal([extended.cdp_x, extended.cdp_y], [left.cdp_x, left.cdp_y])


def test_missing_traces_get_the_positions_they_have_in_the_full_file(shared):
    holed, full = (
        pcdask.open(FOLDER / name) for name in ("segysak/f3-withdead.sgy", "segyio/f3.sgy")
    )
    assert holed.trace_mask.sum() == 239
    np.testing.assert_allclose([holed.cdp_x, holed.cdp_y], [full.cdp_x, full.cdp_y], rtol=0, atol=1)


def test_penobscot(shared):
    line = pcdask.open(shared / "penobscot/penobscot_xl1155.sgy").amplitude.compute()
    assert line.shape == (601, 1, 1501)
    assert (line.min(), line.max(), line.time[-1], line.inline[190]) == (-19918, 25805, 6000, 1190)
    np.testing.assert_array_equal(
        line[190, 0], np.loadtxt(shared / "penobscot/trace_il1190_xl1155.trace").ravel()[-1501:]
    )
    np.testing.assert_array_equal(
        pcdask.phase_congruency(line).pc[:, 0], pcdask.phase_congruency(line[:, 0]).pc
    )
