"""Damaged and absurd files end soon, in a result or in one short message."""

import json
import os
import re
import subprocess
import sys

import numpy as np
import pytest
import rasterio
from support import noise, write_cube

import pcdask

ESRI = "ncols {0}\nnrows {0}\nxllcorner 0\nyllcorner 0\ncellsize 1\n"
ZMAP = "@a, GRID, 3\n10, -99.0, , 2, 1\n{}\n0, 0, 0\n@\n1 2 3 4\n"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ESRI.format(3) + "1 2 3\n4 5\n", "5 values, and its header says 9"),
        (ESRI.format(60_000) + "1 2\n", "header says 3600000000|60000 x 60000"),  # by GDAL's age
        (ESRI.format(2) + "1 2\n3 x\n", "'x' is not part of a number"),
        (ZMAP.format("inf, 2, 0, 1, 0, 1"), "inf by 2 cells"),
        (ZMAP.format("2, 2, 0, nan, 0, 1"), "origin and steps must be numbers"),
        ("#POINTS\n900000\n#ROWS\n900000\n#GRID\n1\n", "past the limit"),
    ],
)
def test_absurd_grids(tmp_path, cli, text, cause):
    (tmp_path / "g.asc").write_text(text)
    assert re.search(cause, cli.refuses("info", tmp_path / "g.asc"))


def test_a_cut_geotiff_is_not_blamed_on_the_storage(tmp_path):
    path = tmp_path / "g.tif"
    transform = rasterio.Affine(5, 0, 0, 0, -5, 0)
    with rasterio.open(path, "w", "GTiff", 200, 200, 1, None, transform, "float32") as file:
        file.write(noise((200, 200)), 1)
    path.write_bytes(path.read_bytes()[:50_000])
    with pytest.raises(pcdask.PcdaskError, match="damaged or cut short"):
        pcdask.open(path).amplitude.compute()


ALIASES = "a0: &a0 [x, x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (ALIASES, "aliases written out"),
        ("input: &a [*a]", "aliases written out"),
        ("input: " + "[" * 5000, "nested more than"),
        (f"input: a.sgy\noutput: a.zarr\nattributes: {'x' * 50_000}", "Unknown attribute"),
    ],
    ids=["aliases", "a loop", "depth", "a long word"],
)
def test_absurd_workflows(tmp_path, cli, text, cause):
    (tmp_path / "w.yaml").write_text(text)
    message = cli.refuses("workflow", tmp_path / "w.yaml")
    assert cause in message
    assert len(message) < 1000


@pytest.mark.parametrize("flag", ["--xy-scalar", "--interval", "--start", "--null-value"])
def test_absurd_flags(survey, cli, flag):
    assert "must be" in cli.refuses("info", survey, flag, "1e308")


MUTATE = """
import json, random, re, resource, sys, warnings
from pathlib import Path
import numpy as np
import pcdask
from pcdask._files.location import Location
from pcdask._files.yamlfile import read_yaml

warnings.simplefilter("ignore")
cube = pcdask.open("cube.sgy").amplitude.compute()
readers = {
    "open": lambda path: pcdask.open(path).amplitude.compute(scheduler="sync"),
    "horizon": lambda path: pcdask.along_horizon(cube, path),
    "line": lambda path: pcdask.along_line(cube, path),
    "sticks": lambda path: pcdask.read_faults(path, like=cube),
    "yaml": lambda path: read_yaml(Location.of(path)),
}
for name, reader in json.loads(sys.argv[1]).items():
    readers[reader](name)  # it is sound before it is mutated, and its libraries are loaded
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + (1 << 30),) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (600, 600))
WORDS = b'nan inf -1 0 1e308 1e-308 9999999999 60000 " , ; @ # [ &a *a 1,5 1.2.3 \\xff \\0'.split()
for name, reader in json.loads(sys.argv[1]).items():
    sound = Path(name).read_bytes()
    for seed in range(int(sys.argv[2])):
        rng = random.Random(f"{name} {seed}")
        data = sound
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(data) + 1)
            word = re.compile(rb"[\\d.]+|$").search(data, rng.randrange(min(at, 200) + 1))
            data = rng.choice([
                data[:at],
                data[:at] + data[at + rng.randint(1, 30) :],
                data[:at] + rng.randbytes(2) + data[at + 2 :],
                *[data[: word.start()] + rng.choice(WORDS) + data[word.end() :]] * 3,
            ])
        path = Path(f"{seed}-{name}")
        path.write_bytes(data)
        try:
            readers[reader](path)
        except pcdask.PcdaskError as error:
            assert len(str(error)) < 1500
        except Exception as error:
            print(path, repr(error)[:200])
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_mutated_files_give_a_result_or_a_message(tmp_path):
    cube = pcdask.open(write_cube(tmp_path / "cube.sgy", noise((4, 5, 20))))
    cube = cube.compute()
    z = float(cube.time[5])
    places = [
        (int(each.inline), int(each.crossline), float(each.cdp_x), float(each.cdp_y))
        for each in cube.cdp_x.stack(trace=["inline", "crossline"])
    ]
    trace = bytes(114) + b"\x14\0\xa0\x0f" + bytes(122) + noise(20).astype("<f4").tobytes()
    irap = np.array(
        [32, -996, 2, 0, 0, 0, 0, 0, 0, 32, 16, 2, 0, 0, 0, 16, 28, *[0] * 7, 28], ">i4"
    )
    irap.view(">f4")[7:9] = 25
    stick = "INLINE- {} {} {:.2f} {:.2f} {} F1 1\n"
    files = {
        "g.zmap": ("open", ZMAP.format("2, 2, 0, 1, 0, 1")),
        "g.irap": ("open", "-996 2 10 5\n0 10 0 5\n2 30 0 0\n0 0 0 0 0 0 0\n1 2 3 4\n"),
        "g.gri": ("open", irap.tobytes() + (b"\0\0\0\x10" + b"\x40\0\0\0" * 4 + b"\0\0\0\x10")),
        "g.cps3": ("open", "FSASCI 0 1 C 0 1E+30\nFSLIMI 0 1 0 1 0 9\nFSNROW 2 2\n->a\n1 2 3 4\n"),
        "g.gxf": ("open", "#POINTS\n2\n#ROWS\n2\n#SENSE\n-1\n#TRANSFORM\n2 1\n#GRID\n1 2\n3 4\n"),
        "c.gxf": ("open", '#POINTS\n3\n#ROWS\n2\n#GTYPE\n2\n#GRID\n%&!!%(\n""%(&&\n'),
        "g.asc": ("open", ESRI.format(2) + "1 2\n3 4\n"),
        "g.xyz": ("open", "".join(f"{x:.2f} {y:.2f} 7\n" for _, _, x, y in places)),
        "a.su": ("open", trace * 3),
        "cube.sgy": ("open", (tmp_path / "cube.sgy").read_bytes()),
        "h.csv": ("horizon", "il,xl,z\n" + "".join(f"{i},{j},{z}\n" for i, j, _, _ in places)),
        "h.txt": ("horizon", "".join(f'"a b" {x:.2f} {y:.2f} {z}\n' for _, _, x, y in places)),
        "l.pol": ("line", "".join(f"{i} {j} 0\n" for i, j, _, _ in places[::7])),
        "f.txt": ("sticks", "".join(stick.format(*places[n], z + 8 * n) for n in range(4))),
        "w.yaml": ("yaml", "a: &a [1, 2.5]\nb: {c: *a, d: !!int 3}\ne:\n  - 2020-01-01\n"),
    }
    for name, (_, content) in files.items():
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    readers = json.dumps({name: reader for name, (reader, _) in files.items()})
    count = os.environ.get("PCDASK_MUTATIONS", "60")
    command = [sys.executable, "-c", MUTATE, readers, count]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr[-2000:]
