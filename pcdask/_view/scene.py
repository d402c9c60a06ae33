"""Faults in 3D with horizons and slices, as HTML that needs no network and keeps text as text."""

import html
import io
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.image import imsave

from pcdask._errors import PcdaskError, counted
from pcdask._files.location import Location, PathLike
from pcdask._files.outputs import CommandFiles
from pcdask._formats.opening import Input, survey_of
from pcdask._parameters import POSITIVE, Parameter, choice, integer, resolve
from pcdask._structure.faults.fault import Fault
from pcdask._structure.faults.mesh import FaultMesh
from pcdask._structure.faults.reading import kept_faults
from pcdask._structure.faults.surfaces import FaultSurfaces
from pcdask._structure.horizons.horizon import picks_on
from pcdask._survey.grid import Grid
from pcdask._survey.origins import files_behind
from pcdask._survey.survey import FAULT_ID, Survey
from pcdask._view.planes import POSITIONS, Plane
from pcdask._view.style import fault_colors, style_of
from pcdask._view.wells import COLOUR, Track, tracks_on, well_options

# The browser itself then refuses every request, whatever a script may try.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval' blob:; style-src "
    "'unsafe-inline'; img-src data: blob:; font-src data:; worker-src blob:; "
    "connect-src data: blob:"
)

LOOKS = (
    Parameter("colour", "name", choice("name", "throw"), "what colours the faults: name or throw"),
    Parameter("exaggeration", None, POSITIVE, "of heights; by default it suits the survey's shape"),
    Parameter("largest", 60, integer(0, 100_000), "how many faults to draw"),
)
PARAMETERS = (*POSITIONS, *LOOKS)
_LABELS = 10  # the largest faults are named
_FONT_PIXELS = 68
_LETTER_WIDTH = 0.6  # of its height, in a font of fixed width
_NAME_HEIGHT = 0.02  # of the survey's width
_NAME_ROOM = 1.5 * _NAME_HEIGHT  # from one name to the next above it, allowing for perspective
_TEXTURE_PIXELS = 1024  # along each side, at most
_HORIZON_CELLS = 200
_HEIGHT = 0.3  # of the survey's width, which the exaggeration makes it
_FLOOR = 0.9  # of the way down, where the time slice lies
_THROW_COLOURS = "plasma"
_UNKNOWN = (0.7, 0.7, 0.7, 1)
_EYE = np.array([-0.55, -0.95, 0.75])  # in widths from the middle, so north leads away
_LOOKING_AT = (0, 0, -0.05)
_UP = (0, 0, 1)
# k3d holds its fonts, but also names files of them, which a browser would ask for.
_FONT_FILES = r"/,?url\(fonts\/[^)]*\) format\([^)]*\)/g"
# k3d paints a name in one colour, which would be lost over dark seismic.
_HALO = """<script>
const fillText = CanvasRenderingContext2D.prototype.fillText
CanvasRenderingContext2D.prototype.fillText = function (text, x, y) {
    const box = this.measureText(text)
    const {width, actualBoundingBoxLeft: left} = box
    const {actualBoundingBoxAscent: up, actualBoundingBoxDescent: down} = box
    const margin = (up + down) / 6
    this.fillStyle = "white"
    this.fillRect(x - left - margin, y - up - margin, width + 2 * margin, up + down + 2 * margin)
    this.fillStyle = "black"
    fillText.call(this, text, x, y)
}
</script>"""
# k3d sets the page's own camera late, so the kept one is set again until the user moves it.
_KEEP_CAMERA = """
if (window.name == "keeps-camera") {
    let kept = parent.pcdaskCamera
    for (const way of ["pointerdown", "wheel"]) addEventListener(way, () => kept = null, true)
    K3DInstance.on(K3DInstance.events.CAMERA_CHANGE, camera => {
        if (!kept) parent.pcdaskCamera = camera
        else if (kept.some((at, n) => Math.abs(at - camera[n]) > 1e-6))
            setTimeout(() => kept && K3DInstance.setCamera(kept))
    })
    if (kept) K3DInstance.setCamera(kept)
}
"""
_CAPTION = "position: absolute; z-index: 9; margin: 10px; font: 14px sans-serif; color: #222"


def framed(page: str, height: str, keeps_camera: bool = False) -> str:
    """A page inside another. The outer one can keep the camera for the next that it shows."""
    name = ' name="keeps-camera"' if keeps_camera else ""
    style = f"width: 100%; height: {height}; border: 0"
    return f'<iframe title="3D view"{name} style="{style}" srcdoc="{html.escape(page)}"></iframe>'


@dataclass(frozen=True, repr=False)
class Scene:
    """A 3D view, as a page that needs no network. It shows itself in a notebook."""

    html: str
    _reads: Sequence[Location] = ()

    def __repr__(self) -> str:
        return "<pcdask 3D view>"

    def _repr_html_(self) -> str:
        return framed(self.html, "640px")

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write it as one HTML file."""
        check_page_path(Location.of(path))
        CommandFiles(self._reads, overwrite).output(path).write_lines([self.html])


def check_page_path(path: Location) -> None:
    if path.suffix not in (".html", ".htm"):
        raise PcdaskError(f"This is written as a web page. End {path} in .html.")


class _Space:
    """From a survey's indices to east, north and up, in widths from its middle."""

    def __init__(self, world: Grid, box: np.ndarray, exaggeration: float | None) -> None:
        """`box` has the lowest and the highest indices that are drawn."""
        corners = np.array([box[corner, range(3)] for corner in np.ndindex(2, 2, 2)])
        east, north, height = np.ptp(corners @ world.steps, axis=0)
        width = max(east, north, 1e-9)
        self.exaggeration = exaggeration or max(float(f"{_HEIGHT * width / (height or 1):.1g}"), 1)
        self._steps = world.steps * (1, 1, -self.exaggeration) / width
        self._middle = box.mean(axis=0)
        self.corners = self(corners)

    def __call__(self, indices: np.ndarray) -> np.ndarray:
        return np.asarray((indices - self._middle) @ self._steps, np.float32)


def _packed(colours: np.ndarray) -> np.ndarray:
    return np.asarray(np.rint(255 * colours[..., :3]) @ (65536, 256, 1), np.uint32)


def _surface(vertices: np.ndarray, triangles: Any, name: str, **look: Any) -> Any:
    import k3d

    triangles = np.asarray(triangles, np.uint32)
    return k3d.mesh(vertices, triangles, side="double", roughness=1, name=name, **look)


def _width(text: str, height: float) -> float:
    return height * (_LETTER_WIDTH * len(text) + 0.4)


def _label(text: str, place: np.ndarray, height: float = _NAME_HEIGHT) -> Any:
    """It is painted on a picture, so it stays text and needs no font of k3d's."""
    import k3d

    look = {"color": 0xFFFFFF, "font_face": "monospace", "font_weight": 700, "name": "label"}
    # k3d paints it on a square whose side is a power of two, and scales that to the size.
    side = 2 ** math.ceil(math.log2(_LETTER_WIDTH * _FONT_PIXELS * len(text)))
    size = height * side / _FONT_PIXELS
    above = np.add(place, (0, 0, height)).tolist()
    return k3d.texture_text(text, above, font_size=_FONT_PIXELS, size=size, group="Labels", **look)


def apart(names: Sequence[str], places: np.ndarray) -> np.ndarray:
    """The places, each raised until its name covers no earlier one in the first view."""
    right = np.cross(_UP, _EYE)
    up = np.cross(_EYE, right)
    screen = np.column_stack([axis / np.linalg.norm(axis) for axis in (right, up)])
    sizes = np.array([(_width(name, _NAME_HEIGHT), _NAME_ROOM) for name in names])
    raised = places.copy()
    for count in range(1, len(raised)):
        needed = (sizes[:count] + sizes[count]) / 2
        while (np.abs((raised[:count] - raised[count]) @ screen) < needed).all(axis=1).any():
            raised[count, 2] += _NAME_HEIGHT / 2
    return raised


def _names(names: Sequence[str], tops: np.ndarray) -> list[Any]:
    """Labels, each with a line down to the top of its fault."""
    import k3d

    places = apart(names, tops)
    ends = np.arange(2 * len(tops), dtype=np.uint32).reshape(2, -1).T
    look = {"color": 0, "shader": "simple", "indices_type": "segment", "group": "Labels"}
    leaders = k3d.lines(np.r_[tops, places], ends, name="lines", **look)
    return [*map(_label, names, places), leaders]


def _faults(faults: Sequence[Fault], space: _Space, by_throw: bool) -> tuple[list[Any], str]:
    """The objects, and a legend in HTML."""
    meshes = [fault.load_mesh() for fault in faults]
    joined = FaultMesh.joined(meshes)
    colours = fault_colors(np.repeat([f.id for f in faults], [len(m.vertices) for m in meshes]))
    legend = ""
    if by_throw:
        world = faults[0].grid
        throws = np.abs(joined.throw * world.geometry.interval)
        is_known = np.isfinite(throws)
        largest = float(np.quantile(throws[is_known], 0.99)) if is_known.any() else 0
        colours = colormaps[_THROW_COLOURS](throws / (largest or 1))
        colours[~is_known] = _UNKNOWN
        stops = _packed(colormaps[_THROW_COLOURS](np.linspace(0, 1, 9)))
        ramp = f"linear-gradient(90deg, {', '.join(f'#{stop:06x}' for stop in stops)})"
        bar = f'<span style="display: inline-block; width: 120px; background: {ramp}">&nbsp;</span>'
        units = html.escape(world.z_units)
        legend = f"<br>Throw: 0 {bar} {largest:.0f} {units}. Grey is not known."
    look = {"colors": _packed(colours), "flat_shading": False}
    objects = [_surface(space(joined.vertices), joined.triangles, "Faults", **look)]
    tops = np.array([mesh.vertices[mesh.vertices[:, 2].argmin()] for mesh in meshes[:_LABELS]])
    return objects + _names([fault.name for fault in faults[:_LABELS]], space(tops)), legend


def _horizon(samples: np.ndarray, space: _Space, name: str) -> Any:
    rows, cols = (np.arange(0, n, -(-n // _HORIZON_CELLS)) for n in samples.shape)
    z = samples[np.ix_(rows, cols)]
    index = np.arange(z.size).reshape(z.shape)
    a, b, c, d = (
        part.ravel() for part in (index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:])
    )
    triangles = np.r_[np.column_stack([a, b, c]), np.column_stack([b, d, c])]
    triangles = triangles[np.isfinite(z.ravel()[triangles]).all(axis=1)]
    low, high = np.nanquantile(samples, (0.01, 0.99))
    z = np.nan_to_num(z, nan=low)
    places = np.stack([*np.meshgrid(rows, cols, indexing="ij"), z], axis=-1).reshape(-1, 3)
    colours = _packed(colormaps["YlGnBu"](0.1 + 0.8 * (z.ravel() - low) / (high - low or 1)))
    return _surface(space(places), triangles, name, colors=colours, flat_shading=False)


def _plane(plane: Plane, last_sample: int, space: _Space, limit: float | None) -> tuple[Any, float]:
    """A picture of the amplitude, and the value that is white. A section ends at `last_sample`."""
    region = [*plane.region]
    if plane.is_section:
        region[2] = slice(0, last_sample + 1)
    values = plane.flat(plane.survey.fetch(["amplitude"], tuple(region))()["amplitude"])
    values = values[tuple(slice(0, None, -(-n // _TEXTURE_PIXELS)) for n in values.shape)]
    style = style_of("amplitude", {}, values)
    limit = limit or max(-style.low, style.high)
    picture = io.BytesIO()
    grey = colormaps["gray"].with_extremes(bad="#dce6f0")
    imsave(picture, values.T, -limit, limit, grey, "jpeg", pil_kwargs={"quality": 90})
    uvs = np.array([(0, 0), (1, 0), (0, 1), (1, 1)], np.float32)
    across = plane.survey.dims.index(plane.dim)
    ends = np.array([(part.start, part.stop - 1) for part in region])
    corners = ends[:, 0] + np.insert(uvs, across, 0, axis=1) * np.ptp(ends, axis=1)
    # It shines by itself, or the light would shade the amplitudes.
    look = {"color": 0, "emissive": 0xFFFFFF, "emissive_map": picture.getvalue(), "uvs": uvs}
    return _surface(space(corners), [(0, 1, 2), (1, 3, 2)], str(plane.title), **look), limit


def _planes(survey: Survey, options: Mapping[str, Any], space: _Space) -> list[Any]:
    """By default the sections are the two far walls, so that they hide no fault."""
    origin, *steps = space(np.r_[np.zeros((1, 3)), np.eye(3)[:2]])
    is_far_last = [(step - origin) @ _EYE < 0 for step in steps]
    usual = [*(np.where(is_far_last, 0.9, 0.1)), _FLOOR]
    planes = []
    for dim, size, share in zip(survey.dims, survey.shape, usual, strict=True):
        at = options.get(dim)
        usual_plane = Plane(survey, dim, round(share * (size - 1)))
        planes.append(usual_plane if at is None else Plane.at(survey, {dim: at}))
    objects = []
    limit = None
    for plane in planes:
        drawn, limit = _plane(plane, max(planes[2].index, 1), space, limit)
        objects.append(drawn)
    return objects


def _well(track: Track, world: Grid, space: _Space) -> list[Any]:
    """The part of it that lies within the survey's depths, with its name and its crossings."""
    import k3d

    track.refuse_unless_deep()
    z = track.path[:, 2]
    last = world.geometry.shape[2] - 1 if world.is_bounded else np.inf
    if len(path := space(track.path[(z >= 0) & (z <= last)])) < 2:
        return []
    look: dict[str, Any] = {"shader": "mesh", "group": "Wells"}
    return [
        k3d.line(path, color=int(COLOUR[1:], 16), width=0.0025, name="Well", **look),
        k3d.points(
            space(track.crossings), color=0xFFFFFF, point_size=0.016, name="Crossings", **look
        ),
        _label(track.name, path[0]),
    ]


def _north(space: _Space, name: str) -> list[Any]:
    import k3d

    west, _, base = space.corners.min(axis=0)
    tail = np.array([west - 0.03, 0, base], np.float32)
    arrow = np.array([0, 0.2, 0], np.float32)
    look = {"color": 0x2979FF, "head_size": 0.25, "line_width": 0.004, "name": "North"}
    return [k3d.vectors([tail], [arrow], **look), _label(name, tail + 1.15 * arrow, 0.04)]


def scene_of(
    survey: Survey | None,
    faults: FaultSurfaces | None,
    horizons: Sequence[Any],
    options: Mapping[str, Any],
) -> str:
    """The page. A horizon is a file, a map, or its z on the survey's grid."""
    import k3d  # slow to import

    if faults is None:
        assert survey
        world = Grid.of(survey)
    else:
        world = faults.grid
    if world.line_axis is not None or world.geometry.is_map:
        raise PcdaskError("A 3D view needs a cube, and these data are 2D. Draw them with plot.")
    drawn = sorted(faults or (), key=lambda fault: -fault.size)[: options["largest"]]
    drawn = [fault for fault in drawn if len(fault.triangles)]
    points = [fault.load_mesh().vertices for fault in drawn]
    if survey or horizons or not points:
        points.append(np.array([(0, 0, 0), np.subtract(world.geometry.shape, 1)]))
    every = np.concatenate(points)
    space = _Space(world, np.array([every.min(axis=0), every.max(axis=0)]), options["exaggeration"])
    objects, legend = _faults(drawn, space, options["colour"] == "throw") if drawn else ([], "")
    for count, horizon in enumerate(horizons, 1):
        z = horizon if isinstance(horizon, np.ndarray) else picks_on(horizon, world)
        objects.append(_horizon(world.index_of(2, z), space, f"Horizon {count}"))
    if survey and "amplitude" in survey.variables:
        objects += _planes(survey, options, space)
    if options.get("wells"):
        for track in tracks_on(survey, faults, options):
            objects += _well(track, world, space)
    plot = k3d.plot(grid_visible=False, axes_helper=0, camera_auto_fit=False, camera_fov=35)
    for each in (*objects, *_north(space, "N" if world.has_xy else "inline")):
        plot += each
    eye = 1.12 * _EYE * math.hypot(1, np.ptp(space.corners[:, 2]))
    plot.camera = [*eye, *_LOOKING_AT, *_UP]
    plot.camera_mode = "orbit"
    plot.snapshot_type = "full"  # the other kinds fetch their scripts
    page = plot.get_snapshot(compression_level=4, additional_js_code=_KEEP_CAMERA)
    for widget in (plot, *plot.objects):
        widget.close()  # or ipywidgets would keep them all
    notes = counted(len(drawn), "fault")
    if faults and len(drawn) < len(faults):
        notes = f"The {len(drawn)} largest of {len(faults)} faults"
    if world.lacks() or world.is_stretched:
        notes += ". Heights are not to scale, so dips are not true."
    else:
        notes += f". Vertical exaggeration {space.exaggeration:g}."
        if world.z.domain == "time":
            notes += f" Time is drawn as depth at {world.drawn_velocity:g} m/s."
    caption = f'<div id="caption" style="{_CAPTION}">{html.escape(notes)}{legend}</div>'
    policy = f'<meta http-equiv="Content-Security-Policy" content="{POLICY}">'
    page = page.replace("<head>", f"<head>{policy}{_HALO}", 1)
    title = html.escape(f"{survey.location.name} in 3D" if survey else "Faults in 3D")
    page = re.sub("<title>.*?</title>", lambda _: f"<title>{title}</title>", page, count=1)
    page = page.replace("eval(k3dSource)", f'eval(k3dSource.replace({_FONT_FILES}, ""))', 1)
    return page.replace('<div id="canvasTarget">', f'{caption}<div id="canvasTarget">', 1)


def plot_3d(
    data: Input | FaultSurfaces,
    *,
    surfaces: FaultSurfaces | None = None,
    horizons: PathLike | xr.DataArray | Sequence[PathLike | xr.DataArray] = (),
    inline: float | None = None,
    crossline: float | None = None,
    time: float | None = None,
    depth: float | None = None,
    colour: str = "name",
    exaggeration: float | None = None,
    largest: int = 60,
    output: PathLike | None = None,
    wells: Any = (),
    velocity: Any = None,
) -> Scene:
    """Draw faults in 3D, with an inline and a crossline that stand on a time slice.

    Parameters
    ----------
    data
        A store, a Dataset or an amplitude. Or faults, which are then drawn alone.
    surfaces
        The faults to draw; by default those that the store keeps.
    horizons
        Files of picks, or maps of z.
    inline, crossline, time, depth
        Where the three planes lie. By default they are near the far sides and the base.
    colour
        Colour the faults by ``"name"`` or by ``"throw"``.
    exaggeration
        Of heights. By default it makes the survey about a third as tall as it is wide.
    largest
        How many faults to draw.
    output
        Also save the view here, as one HTML file.
    wells, velocity
        Wells to draw, as files or from `read_well`. In time they need a velocity, which is by
        default that of the faults.

    Returns
    -------
    Scene
        It shows itself in a notebook, and has ``save``. It needs no network.

    Examples
    --------
    >>> import pcdask
    >>> survey = pcdask.synthetic.faulted_survey((48, 64, 32))
    >>> faults = pcdask.fault_surfaces(pcdask.fault_probability(survey.amplitude))
    >>> pcdask.plot_3d(survey.amplitude, surfaces=faults, horizons=survey.horizon)
    <pcdask 3D view>
    """
    arguments = locals()
    options = resolve("plot_3d", PARAMETERS, {p.name: arguments[p.name] for p in PARAMETERS})
    maps: list[Any] = list(horizons) if isinstance(horizons, list | tuple) else [horizons]
    options |= well_options(wells, velocity)
    reads = files_behind(data, *maps, *(file for well in options["wells"] for file in well.reads))
    survey = None
    if isinstance(data, FaultSurfaces):
        surfaces = data
    else:
        survey = survey_of(data.rename("amplitude") if isinstance(data, xr.DataArray) else data)
        if surfaces is None and (surfaces := kept_faults(survey, options["velocity"])) is not None:
            survey.refuse_outdated([FAULT_ID])
    reads += surfaces.reads if surfaces is not None else []
    scene = Scene(scene_of(survey, surfaces, maps, options), reads)
    if output is not None:
        scene.save(output)
    return scene
