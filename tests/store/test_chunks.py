"""pcdask's own chunk reader, against Zarr's."""

import shutil

import numpy as np
import pytest
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from support import DIMS, noise
from zarr.codecs import BloscCodec, TransposeCodec

import pcdask
from pcdask._files.location import Location
from pcdask._store.chunks import ChunkReader

SIZES = st.tuples(*[st.integers(1, 9)] * 3)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(SIZES, SIZES, st.data())
def test_any_region_of_what_zarr_wrote(tmp_path_factory, shape, chunks, data):
    values, folder = noise(shape), Location.of(tmp_path_factory.mktemp("array"))
    values[: chunks[0] * (shape[0] > chunks[0])] = np.nan  # Zarr leaves these chunks out
    zarr.create_array(
        folder.address, data=values, chunks=chunks, fill_value=np.nan, compressors=BloscCodec()
    )
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    region = tuple(
        slice(start, data.draw(st.integers(start + 1, size)))
        for start, size in zip(starts, shape, strict=True)
    )
    reader = ChunkReader.of(folder, (folder / "zarr.json").read_json())
    np.testing.assert_array_equal(reader.read(region), values[region])


@pytest.mark.parametrize(
    "layout",
    [
        {"shards": (70, 90, 40)},
        {"filters": TransposeCodec(order=(2, 0, 1))},
        {"chunk_key_encoding": {"name": "default", "separator": "."}},
        {"attributes": {"scale_factor": 2.0}},
    ],
    ids=lambda layout: next(iter(layout)),
)
def test_a_variable_that_other_software_added(store, tmp_path, layout):
    copy = shutil.copytree(store, tmp_path / "s.zarr")
    options = {"chunks": (35, 45, 20), "fill_value": np.nan, "compressors": BloscCodec()} | layout
    zarr.create_array(copy / "theirs", data=noise((70, 90, 40)), dimension_names=DIMS, **options)
    right = xr.open_zarr(copy, consolidated=False).theirs
    np.testing.assert_array_equal(pcdask.open(copy).theirs, right)


@pytest.mark.parametrize("kept", [0, 10, 1000])
def test_a_cut_chunk_is_refused(store, tmp_path, cli, kept):
    copy = shutil.copytree(store, tmp_path / "s.zarr")
    chunk = copy / "pc/c/0/0/0"
    chunk.write_bytes(chunk.read_bytes()[:kept])
    assert f"{chunk} is damaged" in cli.refuses("export", copy, "pc", tmp_path / "pc.sgy")


def test_a_removed_store_does_not_read_as_no_data(store, tmp_path):
    opened = pcdask.open(shutil.copytree(store, tmp_path / "s.zarr"))
    shutil.rmtree(tmp_path / "s.zarr")
    with pytest.raises(pcdask.PcdaskError, match="was removed"):
        opened.pc.max().compute()
