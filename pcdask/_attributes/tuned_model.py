"""The file that `pcdask adapt` writes, and the option by which `fault_probability` takes it."""

import hashlib
import io
import json
import os
import warnings
import zipfile
import zlib
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from pcdask._errors import PcdaskError, PcdaskWarning
from pcdask._files.location import Location
from pcdask._kernels.faults.network import Model, shipped
from pcdask._kernels.faults.probability import kind_of
from pcdask._parameters import FileValue, Kind, Parameter
from pcdask._survey.geometry import Geometry
from pcdask._survey.placement import apply_affine, indices_on

_FORMAT = "pcdask model 2"
_BOOSTED_FORMAT = "pcdask model 1"
_BOOSTED_DESIGNS = {"cubes": 0x7966C09D, "sections": 0x48F9FAD2}  # by `_design`
_PREFIX = "sha256:"
_LARGEST_BYTES = 20 << 20  # packed or not; a model has about 3 MB
_SAME_SPACING = 0.02  # the share by which a window's fitted bins may differ from the whole's


def describe_survey(geometry: Geometry) -> dict[str, Any]:
    """What a model records of its survey, to know another one by."""
    placement = None if geometry.placement is None else geometry.placement.tolist()
    return {
        "shape": list(geometry.shape),
        "interval": abs(geometry.interval),
        "vertical_units": geometry.vertical_units,
        "placement": placement,
    }


def to_bytes(model: Model, about: Mapping[str, Any]) -> bytes:
    """`about` has the "kind" of model and its "survey", and may have more."""
    file = io.BytesIO()
    described = np.array(json.dumps({"format": _FORMAT, **about}))
    np.savez_compressed(file, allow_pickle=False, about=described, **model.to_arrays())
    return file.getvalue()


def _design(model: Model) -> int:
    """A checksum of its layers' roles and shapes."""
    layers = [
        [(each.role, each.kernel.shape, each.scale.shape, each.shift.shape) for each in part.layers]
        for part in (model.coarse, model.fine)
    ]
    return zlib.crc32(json.dumps(layers).encode())


@lru_cache(4)
def _unpacked(data: bytes) -> tuple[Model, dict[str, Any]]:
    """The compiled loops check no bounds, so the model must be of a design that was shipped."""
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        if sum(member.file_size for member in file.zip.infolist()) > _LARGEST_BYTES:
            raise ValueError("too large")
        arrays = dict(file)
    about = json.loads(str(arrays["about"]))
    kind = about["kind"]
    designs = {_BOOSTED_FORMAT: _BOOSTED_DESIGNS[kind], _FORMAT: _design(shipped(kind))}
    model = replace(Model.from_arrays(arrays), is_boosted=about["format"] == _BOOSTED_FORMAT)
    if _design(model) != designs[about["format"]]:
        raise ValueError("another design")
    for name, array in model.to_arrays().items():
        if not name.endswith("roles") and not (
            array.dtype.kind == "f" and np.isfinite(array).all()
        ):
            raise ValueError(name)
    _geometry_in(about["survey"])
    return model, about


def _geometry_in(survey: Mapping[str, Any]) -> Geometry:
    rows, cols, samples = map(int, survey["shape"])
    placement = survey["placement"] and np.array(survey["placement"], float).reshape(3, 2)
    vertical = (float(survey["interval"]), str(survey["vertical_units"]))
    return Geometry((rows, cols, samples), None, *vertical, placement)


class TunedModel(FileValue):
    """A model file, which travels whole with each task."""

    @property
    def networks(self) -> Model:
        return _unpacked(self.content)[0]

    def refuse_other_kind(self, geometry: Geometry) -> None:
        kind = _unpacked(self.content)[1]["kind"]
        if kind != kind_of(geometry.shape):
            raise PcdaskError(
                f"{self.path} was tuned for {kind}, and these data are taken as "
                f"{kind_of(geometry.shape)}. Tune a model on them, or leave the model out."
            )

    def warn_of_other_survey(self, geometry: Geometry) -> None:
        if difference := _difference(_geometry_in(_unpacked(self.content)[1]["survey"]), geometry):
            warnings.warn(
                f"{self.path} seems to be tuned on another survey: {difference}. A tuned model "
                "forgets what other surveys look like, so check it with `pcdask compare`.",
                PcdaskWarning,
                stacklevel=2,
            )


def _difference(tuned: Geometry, given: Geometry) -> str:
    """Empty if the data may be the model's own survey, or a part of it."""
    is_comparable = tuned.vertical_units == given.vertical_units != "samples"
    if is_comparable and not np.isclose(tuned.interval, abs(given.interval)):
        return f"its samples were {tuned.interval:g} {tuned.vertical_units} apart"
    is_placed = [
        each.placement is not None and np.linalg.det(each.placement[1:]) for each in (tuned, given)
    ]
    if tuned.placement is None or given.placement is None or not all(is_placed):
        if sorted(tuned.shape) == sorted(given.shape):
            return ""
        shape = " x ".join(str(size) for size in tuned.shape if size > 1)
        return f"that had {shape} samples, and there are no X and Y to tell by"
    corners = apply_affine(
        given.placement, *(np.indices((2, 2)).reshape(2, 4).T * given.shape[:2]).T
    )
    reached = indices_on(tuned.placement, corners)
    if (reached.max(axis=0) < 0).any() or (reached.min(axis=0) > tuned.shape[:2]).any():
        return "that lay elsewhere on the ground"
    if not np.allclose(sorted(tuned.bins.spacing), sorted(given.bins.spacing), _SAME_SPACING):
        return "that had other bins"
    return ""


def _read(given: Any) -> TunedModel:
    if isinstance(given, TunedModel):
        return given
    if isinstance(given, str) and given.startswith(_PREFIX):
        raise PcdaskError(f"{given} is how a store knows its model. Give that model's file.")
    if not isinstance(given, str | os.PathLike | Location):
        raise TypeError(given)
    file = Location.of(given)
    if not file.is_file():
        raise PcdaskError(f"The model {file} is not a file that exists. Check the path.")
    content = file.read() if file.state().size <= _LARGEST_BYTES else b""
    try:
        _unpacked(content)
    except (
        *(ValueError, TypeError, KeyError, AttributeError, OSError, EOFError, MemoryError),
        *(RuntimeError, zipfile.BadZipFile, zlib.error),
    ):
        raise PcdaskError(
            f"{file} is damaged, or is not a model that this release of `pcdask adapt` writes. "
            "Copy it again, or tune a new one."
        ) from None
    return TunedModel.of(_PREFIX + hashlib.sha256(content).hexdigest()[:16], file.address, content)


MODEL = Parameter(
    "model",
    None,
    Kind("the path of a model", _read, is_file=True),
    "a file from `pcdask adapt`, in place of the shipped weights",
)
