import numpy as np
import pytest
import xarray as xr
from picks.scene import across
from support import layers, placed
from view.browser import chromium_page

import pcdask
from pcdask._cli.main import main

NAMES = ("West", "Inner_w", "Inner_e", "East")
_OWN = ("data:", "blob:", "about:", "http://127.0.0.1:", "ws://127.0.0.1:")


@pytest.fixture
def page(tmp_path):
    """Every request is logged. A page may ask only for loopback, or for itself."""
    asked = []
    with chromium_page() as page:
        page.on("request", lambda request: asked.append(request.url))
        page.on("websocket", lambda socket: asked.append(socket.url))
        yield page
    files = [path.as_uri() for path in tmp_path.glob("*.html")]
    assert asked
    assert [url for url in asked if not url.startswith(_OWN) and url not in files] == []


@pytest.fixture(scope="session")
def linked(tmp_path_factory):
    """Faults A, a, b and B from west to east, with throws of 56, 8, 8 and 48 ms."""
    throws = {"A": 14, "a": 2, "b": -2, "B": -12}
    z = np.indices(across("A").shape)[2]
    amplitude = layers(z - sum(throw * (across(name) > 0) for name, throw in throws.items()))
    ridges = np.max([np.exp(-(across(name) ** 2) / 2) for name in throws], axis=0)
    data = xr.Dataset({"amplitude": placed(amplitude), "fault_probability": placed(ridges)})
    rows, cols, samples = map(np.arange, z.shape)
    time = ("time", 1000.0 + 4 * samples, {"units": "ms"})
    data = data.assign_coords(inline=100 + rows, crossline=300 + cols, time=time)
    store = tmp_path_factory.mktemp("linked") / "s.zarr"
    pcdask.run(data, store, ["amplitude"], quiet=True)
    assert main(["surfaces", str(store), "-o", str(store.parent / "f.csv")]) == 0
    faults = pcdask.read_faults(store)
    for fault, name in zip(sorted(faults, key=lambda f: f.crossline), NAMES, strict=True):
        faults.rename(fault, name)
    return store
