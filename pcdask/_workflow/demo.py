"""The demo: a synthetic survey, from SEG-Y to faults, and inputs for the example workflows."""

from collections.abc import Iterator
from typing import Any

from pcdask import synthetic
from pcdask._files.location import Location
from pcdask._files.outputs import CommandFiles, OutputFile
from pcdask._formats.export import export
from pcdask._view.pictures import plot, save
from pcdask._view.style import NotebookFigure
from pcdask._workflow import MAIN_ATTRIBUTES
from pcdask._workflow.work import Settings
from pcdask._workflow.workflow import Workflow

_PANELS = ("amplitude", "coherence", "pc", "monogenic_pc", "fusion", "fault_probability")
_PLANES = {"inline": 150, "crossline": 390, "time": 1128}  # each crosses the demo's faults
_PICKED_INLINES = (115, 150, 185, 220)
_SEEDS = ((170, 320), (170, 400), (170, 480))  # one in each main fault block
_WELL = ("md,inc,azi", "0,0,0", "730,0,0", "1750,90,70", "5400,90,70")  # it runs along inline 170


def demo_workflow(folder: Location, files: CommandFiles) -> Workflow:
    """Write its inputs in the folder, where they are missing."""
    _write_inputs(folder)
    settings = Settings([*MAIN_ATTRIBUTES, "fault_probability"])
    products = [
        ("surfaces", {"path": "faults.txt"}),
        ("report", {"path": "report.html", "picks": "picks.txt"}),
    ]
    survey = folder / "survey.sgy"
    store = folder / "survey.zarr"
    return Workflow(survey, store, settings, products, files, lambda name: folder / name)


def draw(store: Location, picture: OutputFile) -> None:
    """The attributes on a time slice, and below them the faults on three planes."""
    figure = NotebookFigure((15, 10.5), layout="constrained")
    panels = figure.subplots(3, 3).ravel()
    for panel, name in zip(panels, _PANELS, strict=False):
        plot(store.address, name, ax=panel)
    for panel, (dim, position) in zip(panels[len(_PANELS) :], _PLANES.items(), strict=True):
        plane: dict[str, Any] = {dim: position}
        plot(store.address, "amplitude", surfaces=True, ax=panel, **plane)
        panel.set_title(f"fault surfaces, {dim} {position}")
    save(figure, picture)


def _picks(model: Any) -> Iterator[str]:
    """The model's two main faults on a few inlines, as Charisma sticks."""
    for count, inline in enumerate(_PICKED_INLINES, 1):
        line = model.sel(inline=inline)
        for name, side in (("West", 0), ("East", -1)):
            for time in line.time.values[[2, line.time.size // 2, -3]]:
                at = line.isel(
                    crossline=(line.faults.sel(time=time).values == 3).nonzero()[0][side]
                )
                place = f"{at.crossline.item()} {at.cdp_x.item()} {at.cdp_y.item()}"
                yield f"INLINE- {inline} {place} {time} {name} {count}\n"


def _seeds(model: Any) -> Iterator[str]:
    yield "inline,crossline,time\n"
    for inline, crossline in _SEEDS:
        time = model.horizon.sel(inline=inline, crossline=crossline).item()
        yield f"{inline},{crossline},{time:.1f}\n"


def _well(model: Any) -> str:
    head = model.sel(inline=170, crossline=310)
    x, y = head.cdp_x.item(), head.cdp_y.item()
    remarks = (f"# Well head X: {x:.1f}", f"# Well head Y: {y:.1f}", "# Rig floor: 30")
    return "\n".join([*remarks, *_WELL, ""])


def _write_inputs(folder: Location) -> None:
    """Files that exist are kept, so a second demo resumes the first."""
    model = synthetic.faulted_survey()
    for variable, name in (("amplitude", "survey.sgy"), ("horizon", "horizon.txt")):
        if not (folder / name).exists():
            export(model, variable, (folder / name).address)
    (folder / "picks.txt").create("".join(_picks(model)).encode())
    (folder / "seeds.csv").create("".join(_seeds(model)).encode())
    (folder / "well.csv").create(_well(model).encode())
    grid = synthetic.magnetic_grid().amplitude
    header = {
        "ncols": grid.x.size,
        "nrows": grid.y.size,
        "xllcenter": grid.x[0].item(),
        "yllcenter": grid.y[-1].item(),
        "cellsize": 50,
    }
    rows = (" ".join(f"{value:.3f}" for value in row) for row in grid.values)
    (folder / "magnetic.asc").create(
        "\n".join([*(f"{key} {value}" for key, value in header.items()), *rows, ""]).encode()
    )
