"""Tell a grid's format from its content, since the same ending is used for many."""

import re
import struct

from pcdask._files.location import Location
from pcdask._files.text import decode

_HEAD_BYTES = 1 << 18  # comments may be long
_MAGICS = {
    "Irap": (b"\0\0\0\x20\xff\xff\xfc\x1c",),  # a record of 32 bytes that begins with -996
    "netCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GeoTIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "Surfer text": (b"DSAA",),
    "Surfer 6": (b"DSBB",),
    "Surfer 7": (b"DSRB",),
}
_HEADERS = {
    "Irap": r"\A-996\s+\d+\s+\S+\s+\S+ *\n",
    "ZMAP": r"(?i)\A@.*,\s*GRID\s*,",
    "CPS-3": r"(?m)^FSASCI\b",
    "GXF": r"(?im)^#(POIN(TS)?|ROWS) *\n[\s\"]*\S",
    "Esri": r"(?i)\A(ncols|nrows|[xy]llc[a-z]+|cellsize)\s+\S+\s+(ncols|nrows|[xy]llc|cellsize)",
    "ER Mapper": r"(?m)^DatasetHeader\s+Begin",
}
_ROW = re.compile(r"(?m)\d[^\w\n]+\d+[^\w\n]+[\d.]+[^\w\n]*$")
TABLE = "XYZ"
SURFACES = ("Irap", "ZMAP", "CPS-3", "GXF")  # which pcdask reads by itself


def kind_of(location: Location) -> str | None:
    """None if the file is no grid, and no table of numbers."""
    size = location.state().size if location.is_file() else 0
    data = location.read(0, min(size, _HEAD_BYTES)) if size else b""
    for kind, magics in _MAGICS.items():
        if data.startswith(magics):
            return kind
    if _is_geosoft(data):
        return "Geosoft"
    text = decode(data, "cp1252")
    if "\0" in text[:4000]:  # SEG-Y's binary header has zeros, whatever its text says
        return None
    lines = (line.strip() for line in text.split("\n"))
    head = "\n".join(line for line in lines if not line.startswith("!")).strip()
    for kind, pattern in _HEADERS.items():
        if re.search(pattern, head):
            return kind
    return TABLE if location.suffix == ".xyz" or len(_ROW.findall(head[-2000:])) > 3 else None


def _is_geosoft(data: bytes) -> bool:
    """It has no signature. It begins with the size and the kind of a value, and its shape."""
    if len(data) < 512:
        return False
    size, kind, points, rows, sense = struct.unpack_from("<5i", data)
    is_value = size in (1, 2, 4, 8, 1025, 1026, 1028, 1032) and 0 <= kind <= 3
    steps = struct.unpack_from("<2d", data, 20)
    return is_value and min(points, rows) > 0 and abs(sense) == 1 and min(steps) > 1e-12
