"""pcdask's own shard reader and writer, against Zarr's."""

import json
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
from pcdask._store.claims import Claim, Scope
from pcdask._store.layout import ArrayLayout, array_files
from pcdask._store.shards import CheckedShards, ShardError, Shards
from pcdask._store.store import Store
from pcdask._survey.survey import Field

SIZES = st.tuples(*[st.integers(1, 9)] * 3)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(SIZES, SIZES, st.tuples(*[st.integers(1, 3)] * 3), st.data())
def test_each_reads_what_the_other_wrote(tmp_path_factory, shape, chunks, per_shard, data):
    values, store = noise(shape), Store(Location.of(tmp_path_factory.mktemp("store")))
    values[: chunks[0] * (shape[0] > chunks[0])] = np.nan  # both leave these chunks out
    metadata = array_files(
        Field(DIMS, shape, "f4", chunks=chunks), np.multiply(chunks, per_shard).tolist()
    )["zarr.json"]
    (store.location / "a/zarr.json").write(metadata)
    shards = Shards(store.location / "a", ArrayLayout.of(json.loads(metadata)), "0")
    with Claim(store, Scope()) as fence:
        written = {
            k: shards.write(fence, k, values[r], False) for k, r in shards.layout.shards().items()
        }
    array = zarr.open_array(shards.folder.address)
    np.testing.assert_array_equal(array[...], values)
    starts = [data.draw(st.integers(0, size - 1)) for size in shape]
    region = tuple(
        slice(start, data.draw(st.integers(start + 1, size)), data.draw(st.integers(1, 4)))
        for start, size in zip(starts, shape, strict=True)
    )
    expected = CheckedShards.of(shards, written).checksums(region)
    np.testing.assert_array_equal(shards.read(region, expected, store.location), values[region])
    array[...] = values
    np.testing.assert_array_equal(shards.read(region, expected, store.location), values[region])


def test_any_flipped_bit_of_a_shard_is_noticed(tmp_path):
    store, values = Store(Location.of(tmp_path)), noise((2, 3, 4))
    layout = ArrayLayout((2, 3, 4), np.dtype("<f4"), (1, 3, 4), (2, 3, 4))
    shards, file = Shards(store.location, layout, "0"), tmp_path / "c/0/0/0"
    with Claim(store, Scope()) as fence:
        checksums = shards.write(fence, "c/0/0/0", values, False).checksums
    sound = file.read_bytes()
    shards.check("c/0/0/0", checksums)
    for at in range(len(sound)):
        file.write_bytes(sound[:at] + bytes([sound[at] ^ 1 << at % 8]) + sound[at + 1 :])
        with pytest.raises(ShardError, match="is damaged"):
            shards.check("c/0/0/0", checksums)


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
