"""NumPy files: (inline, crossline, sample) cubes and (trace, sample) lines."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from pcdask._errors import PcdaskError, flag
from pcdask._files.identity import Source
from pcdask._files.location import Location
from pcdask._formats.options import ReadOptions
from pcdask._regions import Region
from pcdask._survey.samples import Meaning
from pcdask._survey.survey import SOURCE_IS_FULL, Fetch, Field, Survey
from pcdask._survey.units import UNKNOWN

_PROBE_TRACES = 1024


class NpySurvey(Survey):
    """A NumPy file, read piece by piece."""

    def __init__(self, location: Location, options: ReadOptions) -> None:
        options.allow_only(
            "a .npy file", "interval", "start", "domain", "units", "null_value", "zero_level"
        )
        if not location.local:
            raise PcdaskError(f"{location}: .npy files are read from disk only. Copy it there.")
        try:
            array = np.load(location.address, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            raise PcdaskError(
                f"{location} is not a whole .npy array of numbers. Save it again with numpy.save."
            ) from error
        if array.ndim not in (2, 3) or array.dtype.kind not in "iuf" or not array.size:
            raise PcdaskError(
                f"{location} holds {array.dtype} of shape {array.shape}. "
                "Give real numbers as (inline, crossline, sample) or (trace, sample)."
            )
        domain = options.domain or "time"
        lateral = ("inline", "crossline") if array.ndim == 3 else ("trace",)
        self.location = location
        self.dims = (*lateral, domain)
        self.sources = {"": Source(location)}
        self.reading = options.given()
        units = "ms" if domain == "time" else options.units or UNKNOWN
        units = units if options.interval else "samples"
        vertical = (options.start or 0.0) + (options.interval or 1.0) * np.arange(array.shape[-1])
        self.frame = xr.Dataset(
            coords={dim: np.arange(size) for dim, size in zip(lateral, array.shape, strict=False)}
            | {domain: (domain, vertical, {"units": units})}
        )
        self.fields = {
            "amplitude": Field(self.dims, array.shape, "f4"),
            "trace_mask": Field(lateral, array.shape[:-1], "bool", {SOURCE_IS_FULL: 1}),
        }
        self.notes = [f"Axes taken as {', '.join(self.dims)}, with square bins."]
        step = max(1, round((array[..., 0].size / _PROBE_TRACES) ** (1 / len(lateral))))
        probe = array[(slice(None, None, step),) * len(lateral)].reshape(-1, array.shape[-1])
        self._meaning = Meaning.of_traces(location, probe, options.null_value, options.zero_level)
        self.notes += self._meaning.notes(probe)
        if options.interval is None:
            self.notes.append(
                f"The vertical axis counts samples; {flag('interval')} and {flag('start')} set it."
            )

    def fetch(self, names: Sequence[str], region: Region) -> Fetch:
        return partial(_read, self.location.address, self._meaning, tuple(names), region)


def _read(
    path: str, meaning: Meaning, names: tuple[str, ...], region: Region
) -> dict[str, np.ndarray]:
    def has_signal(values: np.ndarray) -> np.ndarray:
        """Padding is stored as 0, even where another value means no amplitude."""
        is_padding = (values == -meaning.zero).all(axis=-1) if meaning.zero else False
        return np.asarray((np.abs(values) > 0).any(axis=-1) & np.logical_not(is_padding))

    traces = np.load(path, mmap_mode="r")[region[:-1]]
    amplitude = meaning(traces[..., region[-1]])
    live = has_signal(amplitude)
    # Silence in the window asked for says nothing about the rest of the trace.
    live[~live] = has_signal(meaning(traces[~live]))
    amplitude[~live] = np.nan
    return {name: {"amplitude": amplitude, "trace_mask": live}[name] for name in names}
