"""Seismic Unix: SEG-Y's trace headers and IEEE samples, in either order, with no file headers."""

from pcdask._files.location import Location

TRACE_HEADER = 240  # bytes
DEPTH_TRACES = 130  # its trace identification code for a depth section
INTERVAL_BYTE = 181  # d1, a float, which counts if the traces are not in time
START_BYTE = 185  # f1


def shapes(location: Location, orders: str) -> list[tuple[str, int, int]]:
    """The likeliest byte orders that fit the file, each with its samples and its traces."""
    size = location.state().size
    found: dict[bool, list[tuple[str, int, int]]] = {}
    for order in orders if size > TRACE_HEADER else "":
        samples = field(location, order, 114)
        traces, spare = divmod(size, TRACE_HEADER + 4 * samples)
        if spare or not samples:
            continue
        starts = (n * size // traces for n in (traces // 2, traces - 1))
        if all(field(location, order, start + 114) == samples for start in starts):
            is_usual = field(location, order, 116) % 125 == 0  # the interval
            found.setdefault(is_usual, []).append((order, samples, traces))
    return found.get(True) or found.get(False, [])


def field(location: Location, order: str, start: int) -> int:
    """Two bytes with no sign, which is how a trace can have 65535 samples."""
    return int.from_bytes(location.read(start, start + 2), "big" if order == ">" else "little")
