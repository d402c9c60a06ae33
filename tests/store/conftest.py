import itertools
import os
import uuid

import pytest
from support import noise, write_cube

from pcdask._files.location import Location


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.slow)])
def place(request, tmp_path):
    """A folder on disk, or a prefix on the S3 server."""
    if request.param == "disk":
        return Location.of(tmp_path / "place")
    bucket = uuid.uuid4().hex
    request.getfixturevalue("s3").mkdir(bucket)
    return Location.of(f"s3://{bucket}/place")


@pytest.fixture
def segy(tmp_path):
    """Writes a survey of two tiles. Each seed gives other samples under the same size and time."""
    names = itertools.count()

    def write(seed=0, path=None):
        values = noise((130, 6, 12), seed)
        path = write_cube(path or tmp_path / f"in{next(names)}.sgy", values)
        os.utime(path, (1e9, 1e9))
        return path, values

    return write
