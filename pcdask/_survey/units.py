"""Units as people spell them."""

from typing import Any

_SPELLINGS = {
    "s": ("sec", "secs", "second", "seconds"),
    "ms": ("msec", "msecs", "millisec", "millisecond", "milliseconds"),
    "us": ("µs", "μs", "usec", "microsecond", "microseconds"),
    "ns": ("nsec", "nanosecond", "nanoseconds"),
    "m": ("metre", "metres", "meter", "meters"),
    "km": ("kilometre", "kilometres", "kilometer", "kilometers"),
    "ft": ("foot", "feet", "ftus", "us survey foot", "us-ft"),
    "degrees": ("deg", "degree", "degrees_east", "degrees_north", "degree_east", "degree_north"),
}
_CANONICAL = {spelt: name for name, others in _SPELLINGS.items() for spelt in (name, *others)}
# What SEG-Y and the field use instead, and the factor to it.
_USUAL = {"s": ("ms", 1e3), "us": ("ms", 1e-3), "ns": ("ms", 1e-6), "km": ("m", 1e3)}
METRES = {"m": 1.0, "km": 1e3, "ft": 0.3048}


def canonical(units: Any) -> str:
    text = str(units or "").strip()
    return _CANONICAL.get(text.lower(), text)


def in_usual_units(units: Any) -> tuple[str, float]:
    """Milliseconds for a time, and metres or feet for a length; and the factor that gives them."""
    name = canonical(units)
    return _USUAL.get(name, (name, 1.0))


def length_of(metres: float) -> tuple[str, float]:
    """For a unit of so many metres: "m" or "ft", and the factor that gives them."""
    return ("ft", 1.0) if abs(metres / METRES["ft"] - 1) < 1e-3 else ("m", metres)


def domain_of(units: str) -> str:
    """Of a vertical axis: "time", "depth", or nothing if its units do not say."""
    return {"ms": "time", "m": "depth", "ft": "depth"}.get(in_usual_units(units)[0], "")
