"""Helpers that share no code with pcdask."""

import hashlib
import json
import os
import struct
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import xarray as xr

ROOT = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("PCDASK_DATA", ROOT.parent / "shared" / "data"))
NO_DATA = "the public data is not at PCDASK_DATA"
KEY, SECRET = "dummy-key-id", "dummy-secret-value"
PCDASK = [sys.executable, "-m", "pcdask"]
HOSTILE = "a b'c\"d $(touch PWNED) `touch PWNED`;&%j"
DIMS = ("inline", "crossline", "time")


def write_segy(
    path, traces, headers, order=">", interval=4000, binary=None, text="C 1 TEST", kind="f4", code=5
):
    """`headers` holds a {byte: value or (format, value)} for each trace; plain values are int32."""

    def packed(size, fields, first):
        block = bytearray(size)
        for byte, value in fields.items():
            form, value = value if isinstance(value, tuple) else ("i", value)
            struct.pack_into(order + form, block, byte - first, value)
        return block

    samples = len(traces[0])
    fields = {3217: ("H", interval), 3221: ("H", samples % 65536), 3225: ("h", code)}
    fields[3255] = ("h", 1)  # metres
    with open(path, "wb") as file:
        file.write(text.ljust(3200).encode("cp037") + packed(400, fields | (binary or {}), 3201))
        for trace, header in zip(traces, headers, strict=True):
            file.write(
                packed(240, {115: ("H", len(trace) % 65536), 117: ("H", interval)} | header, 1)
            )
            file.write(np.asarray(trace).astype(order + kind).tobytes())
    return path


def position(i, j, spacing=(25, 25), turn=20):
    """x and y of a cell. The crossline axis points `turn` degrees north of east."""
    cos, sin = np.cos(np.radians(turn)), np.sin(np.radians(turn))
    return 500_000 + spacing[1] * j * cos - spacing[0] * i * sin, 6_000_000 + spacing[
        1
    ] * j * sin + spacing[0] * i * cos


def write_cube(
    path,
    cube,
    cells=None,
    first=(1, 1),
    step=(1, 1),
    lines=(189, 193),
    xy=(181, 185),
    scalar=-10,
    delay=0,
    extra=None,
    **options,
):
    cells = list(np.ndindex(cube.shape[:2])) if cells is None else cells
    factor = -scalar if scalar < 0 else 1 / (scalar or 1)
    headers = []
    for i, j in cells:
        header = {71: ("h", scalar), 109: ("h", delay)}
        header |= {
            byte: round(v * factor) for byte, v in zip(xy or (), position(i, j), strict=False)
        }
        header |= {lines[0]: first[0] + step[0] * i, lines[1]: first[1] + step[1] * j}
        headers.append(header | (extra(i, j) if extra else {}))
    return write_segy(path, [cube[cell] for cell in cells], headers, **options)


def placed(values, spacing=(25, 25), turn=20):
    """A map or a cube with coordinates."""
    x, y = position(*np.indices(values.shape[:2]), spacing, turn)
    coords = {"cdp_x": (DIMS[:2], x, {"units": "m"}), "cdp_y": (DIMS[:2], y, {"units": "m"})}
    return xr.DataArray(values, coords, DIMS[: values.ndim])


def noise(shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def layers(depth):
    """A band-limited trace, exact at any fractional depth."""
    rng = np.random.default_rng(3)
    waves = zip(rng.uniform(0.05, 0.16, 12), rng.uniform(0, 2 * np.pi, 12), strict=True)
    return sum(np.cos(2 * np.pi * f * depth + phase) for f, phase in waves).astype(np.float32)


def angle_between(a, b, period=180):
    return np.abs((np.asarray(a) - b + period / 2) % period - period / 2)


def digest(folder):
    """Every file's name and hash."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): hashlib.sha1(path.read_bytes()).hexdigest()
        for path in files
    }


def call(*arguments, **options):
    """Run a program, and require success."""
    done = subprocess.run(
        list(map(str, arguments)), capture_output=True, text=True, timeout=400, **options
    )
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def command(*arguments, **options):
    """Run pcdask in a process of its own."""
    return call(*PCDASK, *arguments, **options)


def status(store, **options):
    return json.loads(command("status", store, "--json", **options).stdout)


def wait_for(condition, seconds=180, interval=0.02):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(interval)
    return found


def blocks_done(store, name):
    try:
        return sum(map(Path.is_file, Path(store).glob(f"_pcdask/drafts/{name}/*/array/c/**/*")))
    except FileNotFoundError:  # it was published meanwhile
        return 0
