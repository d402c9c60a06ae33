"""`adapt`: tune the networks of `fault_probability` to an interpreter's picks."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import dask
import numpy as np
import xarray as xr

from pcdask._activity import Pass
from pcdask._attributes import tuned_model
from pcdask._attributes.vertical_step import VERTICAL_STEP, step_for
from pcdask._device.choosing import DEVICE, count_of
from pcdask._errors import PcdaskError, PcdaskWarning, import_extra
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles, OutputFile
from pcdask._formats.opening import Input, survey_of
from pcdask._kernels.faults import probability
from pcdask._kernels.faults.network import Model
from pcdask._networks import tiles as tiling
from pcdask._networks.tiles import Tile
from pcdask._parameters import Parameter, integer, resolve
from pcdask._picks.comparison import Z_SCALE
from pcdask._picks.matching import Matches
from pcdask._picks.planes import (
    COVERAGE,
    TOLERANCE,
    PickedPlane,
    assumption,
    faults_of,
    is_path,
    labelled_planes,
    planes_of,
    sticks_on,
)
from pcdask._report import Reporter
from pcdask._structure.faults.options import refuse_unless_searchable
from pcdask._structure.faults.surfaces import FaultSurfaces, SurveyArray
from pcdask._survey.origins import files_behind
from pcdask._version import __version__

PARAMETERS = (
    COVERAGE,
    TOLERANCE,
    Parameter("steps", 180, integer(1, 100_000), "of tuning"),
    Parameter("seed", 0, integer(0, 2**32), "the same seed gives the same model"),
    VERTICAL_STEP,
    Z_SCALE,
    DEVICE,
)
_FEWEST_SAMPLES = 150  # along all the picks
_FEWEST_HELD = 15  # of those
_BLENDS = (0.35, 0.7, 1.0)  # shares of the way from the shipped weights to the tuned ones
_LAST_STEPS = 1 / 3  # their share that is made with all the picks, once the check is passed
_FOUND = 0.5  # the threshold that users start from
_CLEAR_GAIN = 0.03  # a smaller one may be chance
_OF_USUAL_THRESHOLD = 0.3  # its weight in the gain; a user can move the threshold instead


@dataclass(frozen=True)
class HeldBackScores:
    """F1 on the picks that were held back, at a threshold of 0.5 and at the best one."""

    f1: float
    best_f1: float
    best_threshold: float

    def __str__(self) -> str:
        return (
            f"F1 is {self.f1:.2f} at a threshold of {_FOUND}, and {self.best_f1:.2f} at the best "
            f"one, {self.best_threshold:.2f}"
        )


@dataclass(frozen=True)
class Adaptation:
    """What `adapt` did. It also stands for the model's path.

    Attributes
    ----------
    before, after
        The ``f1`` and the ``best_f1`` of the shipped and the tuned weights, on the picks that were
        held back.
    is_better
        If not, the file holds the shipped weights.
    """

    path: str
    before: HeldBackScores
    after: HeldBackScores
    is_better: bool

    def __fspath__(self) -> str:
        return self.path

    def __repr__(self) -> str:
        verdict = (
            f"The tuned model is better, and is in {self.path}."
            if self.is_better
            else f"The tuned model is no better, so {self.path} holds the shipped weights."
        )
        return (
            f"On the picks that were held back:\n  before tuning, {self.before};\n"
            f"  after tuning, {self.after}.\n{verdict}"
        )


class _PickedSurvey:
    """A cube or a section, and its picked planes as the networks see them."""

    def __init__(self, amplitude: xr.DataArray, picks: Any, options: Mapping[str, Any]) -> None:
        self.array = SurveyArray(amplitude)
        geometry = self.array.grid.geometry
        refuse_unless_searchable(geometry)
        self.line_axis = probability.section_axis(geometry.shape)
        self.tolerance = options["tolerance"]
        self.names: list[str] = []
        if isinstance(picks, xr.DataArray | np.ndarray):
            planes, half_width = labelled_planes(picks, self.array, self.line_axis)
            self.tolerance = max(self.tolerance, half_width)
        else:
            faults = faults_of(picks, amplitude, options["z_scale"])
            self.names = [fault.name for fault in faults]
            sticks = sticks_on(self.array.grid, faults)
            planes = planes_of(
                sticks, self.array.grid, options["coverage"], self.tolerance, self.line_axis
            )
        self.step = step_for(options, geometry, lambda box: dask.compute(self.array.cube[box])[0])
        self.planes: list[PickedPlane] = [tiling.thinned_out(each, self.step) for each in planes]


def _read_tiles(surveys: Sequence[_PickedSurvey], seed: int, reporter: Reporter) -> list[Tile]:
    rng = np.random.default_rng(seed)
    sizes = tiling.CUBES if surveys[0].line_axis is None else tiling.SECTIONS
    planes = [(survey, plane) for survey in surveys for plane in survey.planes]
    _refuse_too_few(sum(int(plane.picked.sum()) for _, plane in planes))
    held = tiling.held_back([plane for _, plane in planes], rng)
    readers = []
    weights = []
    for (survey, plane), mask in zip(planes, held, strict=True):
        read = partial(tiling.read_tile, survey.array.cube, survey.step, survey.line_axis, plane)
        for region in tiling.tile_regions(plane, sizes):
            readers.append(partial(read, region, mask))
            weights.append(1 + 4 * plane.picked[region].any())
    if len(readers) > sizes.most_tiles:
        reporter.say(f"The picks fill {len(readers)} tiles, of which {sizes.most_tiles} are used.")
        shares = np.divide(weights, sum(weights))
        readers = [readers[n] for n in rng.choice(len(readers), sizes.most_tiles, False, shares)]
    tiles = []
    with reporter.progress(Pass("read", len(readers))) as count:
        for reader in readers:
            tiles.append(reader())
            count()
    _refuse_too_few(sum(int(tile.picked.sum()) for tile in tiles))
    for part in ("held", "taught"):
        if sum((tile.picked & getattr(tile, part)).sum() for tile in tiles) < _FEWEST_HELD:
            raise PcdaskError(
                "The picks lie too close together to hold some back for a check. Pick at least "
                "three sticks, of more than one fault or on more than one line."
            )
    return tiles


def _refuse_too_few(samples: int) -> None:
    if samples < _FEWEST_SAMPLES:
        raise PcdaskError(
            f"The picks run through {samples} live samples, and tuning needs at least "
            f"{_FEWEST_SAMPLES}: about three sticks of {_FEWEST_SAMPLES // 3} samples. Pick more."
        )


def _scores(model: Model, tiles: Sequence[Tile], tolerance: float) -> HeldBackScores:
    matches = Matches.joined(tile.matches(model, tolerance) for tile in tiles if tile.held.any())
    best = matches.best(_FOUND)
    return HeldBackScores(matches.at(_FOUND).f1, best.f1, best.threshold)


def _gain(before: HeldBackScores, after: HeldBackScores) -> float:
    return after.best_f1 - before.best_f1 + _OF_USUAL_THRESHOLD * (after.f1 - before.f1)


def _tune(
    start: Model,
    tiles: Sequence[Tile],
    tolerance: float,
    options: Mapping[str, Any],
    reporter: Reporter,
) -> tuple[Model, HeldBackScores, HeldBackScores]:
    """The model is `start` itself, unless tuning is clearly better on what is held back."""
    from pcdask._networks import tuning

    def tuned(label: str, model: Model, tiles: Sequence[Tile], steps: int) -> Model:
        with reporter.progress(Pass(label, steps)) as count:
            return tuning.tuned(
                model, tiles, tolerance, steps, options["seed"], count, options["device"]
            )

    steps = options["steps"]
    last_steps = int(_LAST_STEPS * steps)
    end = tuned("tune", start, tiles, steps - last_steps)
    before = _scores(start, tiles, tolerance)
    scores = {each: _scores(tuning.blended(start, end, each), tiles, tolerance) for each in _BLENDS}
    chosen = 0.0  # the nearest to the start, of those that are as good
    for share, after in scores.items():
        if _gain(scores.get(chosen, before), after) >= _CLEAR_GAIN:
            chosen = share
    if not chosen:
        return start, before, max(scores.values(), key=partial(_gain, before))
    everything = [replace(tile, taught=tile.taught | tile.held) for tile in tiles]
    end = tuned("tune with all the picks", end, everything, last_steps)
    return tuning.blended(start, end, chosen), before, scores[chosen]


def tune_to_file(
    pairs: Sequence[tuple[xr.DataArray, Any]],
    target: OutputFile,
    options: Mapping[str, Any],
    reporter: Reporter,
    reads: Sequence[Location],
) -> Adaptation:
    """Each pair is an amplitude and its picks or labels."""
    import_extra("torch", "adapt", "Tuning a model")
    count_of(options["device"])
    surveys = [_PickedSurvey(amplitude, picks, options) for amplitude, picks in pairs]
    geometry = surveys[0].array.grid.geometry
    if len({survey.line_axis is None for survey in surveys}) > 1:
        raise PcdaskError("Cubes and sections have different networks. Tune a model for each.")
    has_sticks = any(survey.names for survey in surveys)
    if has_sticks:
        reporter.say(assumption(options["coverage"]))
    tolerance = max(survey.tolerance for survey in surveys)
    tiles = _read_tiles(surveys, options["seed"], reporter)
    start = probability.model_for(geometry.shape)
    model, before, after = _tune(start, tiles, tolerance, options, reporter)
    result = Adaptation(str(target), before, after, model is not start)
    about = {
        "kind": probability.kind_of(geometry.shape),
        "pcdask_version": __version__,
        "survey": tuned_model.describe_survey(geometry),
        "files": [file.name for file in reads],
        "picks": {
            "faults": [name for survey in surveys for name in survey.names],
            "lines": [plane.name for survey in surveys for plane in survey.planes],
            "samples": sum(int(tile.picked.sum()) for tile in tiles),
        },
        "options": dict(options),
        "scores": {"before": asdict(before), "after": asdict(after), "is_better": result.is_better},
    }
    if not result.is_better:
        target = target.lacking("The tuned model is no better than the shipped one")
    with target.replacing() as partial_file:
        partial_file.write_bytes(tuned_model.to_bytes(model, about))
    if not result.is_better:
        warnings.warn(
            "The tuned model is no better than the shipped one on the picks that were held back. "
            "More picks may help.",
            PcdaskWarning,
            stacklevel=3,
        )
    return result


def check_model_path(path: Location) -> None:
    if path.suffix != ".npz":
        raise PcdaskError(f"A model is a file of NumPy arrays. End {path} in .npz.")


def _amplitude_of(data: Input) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    return survey_of(data, ("amplitude",)).to_dataset().amplitude


def adapt(
    data: Input | Sequence[Input],
    picks: Any,
    output: PathLike,
    *,
    coverage: str = "span",
    tolerance: float = 4.0,
    steps: int = 180,
    seed: int = 0,
    vertical_step: int | str = "auto",
    device: str = "cpu",
    overwrite: bool = False,
    quiet: bool = False,
) -> Adaptation:
    """Tune `fault_probability` to an interpreter's picks, and write the model. It needs PyTorch.

    Only the data around the picks are read. Some picks are held back, and the scores on those are
    printed. If the tuned model is better there, a last few steps use all the picks. If it is not,
    the file holds the shipped weights, and takes the place of a tuned one only with `overwrite`.

    Parameters
    ----------
    data
        The amplitude of a cube or a section, as an array, a Dataset or a path. Or a list of them.
    picks
        What `read_faults` returns, or a file that it reads. Or labels in the amplitude's shape: 1
        on a fault, 0 elsewhere, and NaN where no one looked. For a list of data, a list.
    output
        The model's file, which ends in ``.npz``.
    coverage
        Where the picked lines have all their faults picked: in the ``"span"`` of the picks, in
        ``"full"``, or for ``"some"`` nowhere. Only there is unpicked rock taught as no fault.
    tolerance
        The traces by which a pick may miss its fault.
    steps, seed
        The length of the tuning, and its seed.
    vertical_step
        As it will be given to `fault_probability`.
    device
        ``"cuda"`` or ``"mps"`` tunes on a GPU. A seed then no longer fixes every bit of the model.
    overwrite
        Replace a file that is not as pcdask wrote it.
    quiet
        Print no progress and no scores.

    Returns
    -------
    Adaptation
        The scores ``before`` and ``after``, and ``is_better``. It can be passed as ``model``.

    Examples
    --------
    >>> import pcdask
    >>> line = pcdask.synthetic.faulted_survey((16, 200, 160)).isel(inline=8)
    >>> tuned = pcdask.adapt(line.amplitude, line.faults > 0, "model.npz", steps=2, quiet=True)
    >>> pcdask.fault_probability(line.amplitude, model="model.npz").dims
    ('crossline', 'time')
    """
    arguments = locals()
    options = resolve("adapt", PARAMETERS, {p.name: arguments.get(p.name) for p in PARAMETERS})
    is_list = isinstance(data, list | tuple)
    surveys: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if is_list and not (isinstance(picks, list | tuple) and len(picks) == len(surveys) > 0):
        raise PcdaskError("For a list of data, give a list of picks with one item for each.")
    all_picks = list(picks) if is_list else [picks]
    reads = files_behind(*surveys, *filter(is_path, all_picks))
    reads += [file for each in all_picks if isinstance(each, FaultSurfaces) for file in each.reads]
    check_model_path(Location.of(output))
    target = CommandFiles(reads, overwrite).output(output)
    reporter = Reporter(quiet)
    pairs = list(zip(map(_amplitude_of, surveys), all_picks, strict=True))
    result = tune_to_file(pairs, target, options, reporter, reads)
    reporter.say(repr(result))
    return result
