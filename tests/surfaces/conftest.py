import shutil

import pytest
from surfaces.shapes import plane, seismic

import pcdask


@pytest.fixture(scope="session")
def faulted(tmp_path_factory):
    """A store, which tests copy."""
    folder = tmp_path_factory.mktemp("surfaces")
    amplitude = seismic([plane(56, 35, 10, 0.25), plane(58, 60, 70, -0.2)], (4, 3))
    pcdask.export(amplitude.to_dataset(name="amplitude"), "amplitude", folder / "in.sgy")
    pcdask.run(folder / "in.sgy", folder / "s.zarr", ["fault_probability"], quiet=True)
    return folder / "s.zarr"


@pytest.fixture
def own(faulted, tmp_path):
    return shutil.copytree(faulted, tmp_path / "s.zarr")
