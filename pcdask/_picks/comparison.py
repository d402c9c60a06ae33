"""`compare`: how well a fault cube and its surfaces agree with an interpreter's picks."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location, PathLike
from pcdask._formats.opening import Input, survey_of
from pcdask._parameters import NUMBER, TEXT, Parameter, resolve
from pcdask._picks.matching import Matches, Scores, crests, distance_to
from pcdask._picks.planes import (
    COVERAGE,
    TOLERANCE,
    PickedPlane,
    assumption,
    faults_of,
    planes_of,
    sticks_on,
)
from pcdask._structure.faults import options as searching
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Survey

Z_SCALE = Parameter("z_scale", None, NUMBER, "what the picks' z is multiplied by")
PARAMETERS = (
    Parameter("variable", "fault_probability", TEXT, "the variable that shows the faults"),
    Parameter("threshold", None, NUMBER, "the faintest value of a fault; 0.5 for a probability"),
    searching.POLARITY,
    TOLERANCE,
    COVERAGE,
    Z_SCALE,
)
_FARTHEST = 3  # tolerances; a crest beyond that is of another fault, and has no distance
_MATCHING_SHARE = 0.1  # of a pick, that a surface must follow to be named
_SHORTEST_UNPICKED = 20  # cells of a crest
_PRINTED = 10  # of the faults that were not picked


@dataclass(frozen=True, eq=False)
class ComparedPlane:
    """A picked plane with what was read on it. In `values`, high means fault."""

    plane: PickedPlane
    values: np.ndarray
    heights: np.ndarray  # of its crests
    ids: np.ndarray | None


@dataclass(eq=False, repr=False)
class Comparison:
    """What `compare` found. Printing it gives a summary.

    Attributes
    ----------
    faults
        A table with a row for each picked fault: the share that is ``found``, the median
        ``distance`` in traces, and the ``surfaces`` that match it.
    lines
        A table of the precision, the recall and F1 on each picked line.
    scores, best
        The same over all the lines, at the threshold and at the one that gives the highest F1.
    unpicked
        A table of the strong faults on those lines that were not picked, from the largest down.
    """

    planes: Sequence[ComparedPlane]
    grid: Grid
    options: Mapping[str, Any]
    levels: searching.Levels
    picked_names: Sequence[str]
    surface_names: Mapping[int, str]
    amplitude: Any
    reads: Sequence[Location]

    def __post_init__(self) -> None:
        planes = self.planes
        threshold = self.levels.threshold
        tolerance = self.options["tolerance"]
        matches = [
            Matches.of(each.heights, each.plane.picked, each.plane.looked_at, tolerance)
            for each in planes
        ]
        together = Matches.joined(matches)
        self.scores = self._as_given(together.at(threshold))
        self.best = self._as_given(together.best(threshold))
        self.lines = pd.DataFrame(
            [
                (each.plane.name, *found.at(threshold)[1:])
                for each, found in zip(planes, matches, strict=True)
            ],
            columns=["line", *Scores._fields[1:]],
        )
        self.faults = self._by_fault()
        rows = sorted((row for each in planes for row in self._unpicked(each)), key=lambda r: -r[5])
        columns = ["line", "inline", "crossline", "top", "base", "length", "value", "surface"]
        self.unpicked = pd.DataFrame(rows, columns=columns)

    def _value(self, height: float) -> float:
        """As the variable itself has it."""
        return 1 - height if self.levels.is_inverted else height

    def _as_given(self, scores: Scores) -> Scores:
        return scores._replace(threshold=self._value(scores.threshold))

    def _surfaces_near(self, each: ComparedPlane) -> np.ndarray:
        """The id of the surface within the tolerance of each cell, or 0."""
        if each.ids is None or not each.ids.any():
            return np.zeros(each.values.shape, int)
        distance, nearest = ndimage.distance_transform_edt(each.ids == 0, return_indices=True)
        return np.where(distance <= self.options["tolerance"], each.ids[tuple(nearest)], 0)

    def _named(self, ids: Sequence[int]) -> list[str]:
        """The surfaces that follow some cells, from the one that follows most."""
        counts = Counter(ids).most_common()
        found = (id for id, count in counts if id and count >= _MATCHING_SHARE * len(ids))
        return [self.surface_names.get(id, str(id)) for id in found]

    def _by_fault(self) -> pd.DataFrame:
        distances: dict[str, list[float]] = defaultdict(list)
        ids: dict[str, list[int]] = defaultdict(list)
        for each in self.planes:
            distance = distance_to(each.heights >= self.levels.threshold)
            surfaces = self._surfaces_near(each)
            for name, cells in each.plane.sticks:
                has_data = np.isfinite(each.values[tuple(cells.T)])
                distances[name] += distance[tuple(cells[has_data].T)].tolist()
                ids[name] += surfaces[tuple(cells[has_data].T)].tolist()
        tolerance = self.options["tolerance"]
        rows = []
        for name in self.picked_names:
            own = np.array(distances[name])
            near = own[own <= _FARTHEST * tolerance]
            found = np.mean(own <= tolerance) if own.size else np.nan
            median = np.median(near) if near.size else np.nan
            rows.append((name, found, median, self._named(ids[name]), own.size))
        return pd.DataFrame(rows, columns=["name", "found", "distance", "surfaces", "samples"])

    def _unpicked(self, each: ComparedPlane) -> Iterator[tuple[Any, ...]]:
        is_far = distance_to(each.plane.picked) > self.options["tolerance"]
        is_strong = (each.heights >= self.levels.threshold) & is_far
        # A crest that leans steps over a trace now and then.
        pieces = ndimage.label(ndimage.maximum_filter(is_strong, 3))[0] * is_strong
        surfaces = self._surfaces_near(each)
        for cells in ndimage.value_indices(pieces, ignore_value=0).values():
            if len(cells[0]) >= _SHORTEST_UNPICKED:
                lines = self.grid.lines(each.plane.cells[cells])
                inline, crossline = np.median(lines[:, :2], axis=0).round()
                value = self._value(float(each.heights[cells].mean()))
                surface = next(iter(self._named(surfaces[cells].tolist())), "")
                depths = (lines[:, 2].min(), lines[:, 2].max())
                yield each.plane.name, inline, crossline, *depths, len(lines), value, surface

    def to_json(self) -> str:
        """All of it, with null for what is not known."""
        tables = {"faults": self.faults, "lines": self.lines, "unpicked": self.unpicked}
        document = {key: self.options[key] for key in ("variable", "tolerance", "coverage")}
        document |= self.scores._asdict() | {"best": self.best._asdict()}
        for key, table in tables.items():
            document[key] = json.loads(table.to_json(orient="records", double_precision=4))
        return json.dumps(document, indent=2)

    def summary(self) -> list[str]:
        scores = self.scores
        return [
            f"{self.options['variable']} against the picks, within "
            f"{self.options['tolerance']:g} traces, on {counted(len(self.lines), 'picked line')}.",
            assumption(self.options["coverage"]),
            f"At a threshold of {scores.threshold:.2g}, precision is {scores.precision:.2f}, "
            f"recall {scores.recall:.2f} and F1 {scores.f1:.2f}. The best threshold is "
            f"{self.best.threshold:.2g}, where F1 is {self.best.f1:.2f}.",
        ]

    def __repr__(self) -> str:
        faults = self.faults.assign(surfaces=self.faults.surfaces.str.join(" "))
        shown = {"index": False, "na_rep": "-", "float_format": lambda v: f"{round(v, 2):g}"}
        parts = [*self.summary(), "", faults.to_string(**shown)]
        if count := len(self.unpicked):
            parts += ["", f"{count} strong fault(s) on these lines were not picked. The largest:"]
            parts += [self.unpicked[:_PRINTED].to_string(**shown)]
        return "\n".join(parts)


def _levels(
    kind: str, images: Sequence[np.ndarray], options: Mapping[str, Any]
) -> searching.Levels:
    """They come from the picked planes, so that nothing else is read."""
    search = searching.FaultSearch(
        options["variable"], options["threshold"], 0, options["polarity"], None, ""
    )
    is_scaled = kind in ("fault_probability", "fault_likelihood", FAULT_ID)
    return searching.levels_of(kind, [] if is_scaled else images, search, share=0.5)


def compare_survey(
    survey: Survey,
    picks: Any,
    options: Mapping[str, Any],
    surfaces: FaultSurfaces | None = None,
    dataset: xr.Dataset | None = None,
) -> Comparison:
    """A user's own `dataset` is read in its own chunks, so that none is computed twice."""
    name = options["variable"]
    kind = survey.variable(name).attrs.get("pcdask_attribute", name)
    uses_own_faults = surfaces is None and FAULT_ID in survey.variables
    survey.refuse_outdated([name, FAULT_ID] if uses_own_faults else [name])
    searching.refuse_unless_searchable(survey.geometry)
    dataset = survey.to_dataset() if dataset is None else dataset
    array = SurveyArray(dataset[name])
    faults = faults_of(picks, dataset[name], options["z_scale"])
    sticks = sticks_on(array.grid, faults)
    planes = planes_of(sticks, array.grid, options["coverage"], options["tolerance"])
    if not planes:
        raise PcdaskError("No pick lies inside the survey. Give picks of this survey.")
    images = [plane.read(array.cube).astype(np.float32) for plane in planes]
    if kind == FAULT_ID:
        images = [image.clip(0, 1) for image in images]
    levels = _levels(kind, images, options)
    ids = dataset.get(FAULT_ID) if surfaces is None else surfaces.fault_id
    numbers = None if ids is None else array.alike(ids, "The surfaces")
    surfaces = kept_faults(survey) if surfaces is None else surfaces
    compared = []
    for plane, image in zip(planes, images, strict=True):
        values = 1 - image if levels.is_inverted else image
        on_plane = None if numbers is None else np.nan_to_num(plane.read(numbers)).astype(int)
        compared.append(ComparedPlane(plane, values, crests(values, plane.is_section), on_plane))
    return Comparison(
        compared,
        array.grid,
        options,
        levels,
        [fault.name for fault in faults],
        {fault.id: fault.name for fault in surfaces or ()},
        array.alike(dataset.amplitude) if "amplitude" in survey.variables else None,
        [*files_behind(dataset), *faults.reads],
    )


def compare(
    data: Input,
    picks: FaultSurfaces | PathLike,
    *,
    variable: str | None = None,
    surfaces: FaultSurfaces | None = None,
    threshold: float | None = None,
    polarity: str = "auto",
    tolerance: float = 4.0,
    coverage: str = "span",
) -> Comparison:
    """Compare a fault cube with an interpreter's picks. Only the picked lines are read.

    Parameters
    ----------
    data, variable
        An array that shows faults. Or a store or a Dataset, with the name of that variable if it is
        not ``fault_probability``.
    picks
        What `read_faults` returns, or a file that it reads.
    surfaces
        The faults whose names are given beside each pick. By default they are the store's.
    threshold
        The faintest value of a fault. By default it is 0.5 for a probability, and otherwise halfway
        from the median to the highest values on the picked lines.
    polarity
        Whether ``"high"`` or ``"low"`` values mean fault. ``"auto"`` is low for `coherence`.
    tolerance
        The traces by which a pick may miss its fault.
    coverage
        Where the picked lines have all their faults picked, which is where precision is measured:
        in the ``"span"`` of the picks, in ``"full"``, or for ``"some"`` only beside the picks.

    Returns
    -------
    Comparison
        It prints a summary, and has the tables ``faults``, ``lines`` and ``unpicked``, the
        ``scores`` and the ``best`` ones, and ``to_json()``. `plot` draws it.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey()
    >>> probability = pcdask.fault_probability(survey.amplitude)
    >>> pcdask.fault_surfaces(probability)[:1].save("picks.txt", sticks="lines", spacing=32)
    >>> bool(pcdask.compare(probability, "picks.txt").faults.found[0] > 0.9)
    True
    """
    if isinstance(data, xr.DataArray):
        variable = str(data.name or "data")
        data = data.to_dataset(name=variable)
    arguments = locals()
    options = resolve("compare", PARAMETERS, {p.name: arguments.get(p.name) for p in PARAMETERS})
    survey = survey_of(data, (options["variable"],))
    own = data if isinstance(data, xr.Dataset) else None
    return compare_survey(survey, picks, options, surfaces, own)
