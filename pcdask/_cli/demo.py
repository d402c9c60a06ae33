"""demo: the main job on a synthetic survey, and inputs for the example workflows."""

from argparse import Namespace

from pcdask._cli.compute import MAIN_ATTRIBUTES
from pcdask._cli.parser import Parser, command_line
from pcdask._files.location import Location

_ATTRIBUTES = f"{MAIN_ATTRIBUTES},fault_probability"
_PANELS = ("amplitude", "coherence", "pc", "monogenic_pc", "fusion", "fault_probability")


def demo_flags(parser: Parser) -> None:
    parser.add_argument(
        "folder", nargs="?", default="pcdask-demo", help="where to write (default: pcdask-demo)"
    )


def demo(arguments: Namespace) -> None:
    from pcdask._cluster.config import choose_cluster
    from pcdask._pipeline.driver import Driver
    from pcdask._pipeline.job import Job
    from pcdask._report import Reporter
    from pcdask._runs.journal import Journal
    from pcdask._view.pictures import plot

    folder, reporter = Location.of(arguments.folder), Reporter()
    survey, store, picture = folder / "survey.sgy", folder / "survey.zarr", folder / "demo.png"
    reporter.say(f"Making a faulted survey in {folder}. The first run also compiles the kernels.")
    _write_inputs(folder)
    journal = Journal(store, reporter, command_line(arguments))
    with journal, choose_cluster(reporter) as cluster:
        Driver(Job.of(survey, store, _ATTRIBUTES), cluster, reporter).run(journal)
    plot(store.address, _PANELS, output=picture.address)
    print(f"{survey}\n{store}\n{picture}")


def _write_inputs(folder: Location) -> None:
    """Files that exist are kept, so a second demo resumes the first."""
    from pcdask import synthetic
    from pcdask._formats.export import export

    model = synthetic.faulted_survey()
    for variable, name in (("amplitude", "survey.sgy"), ("horizon", "horizon.txt")):
        if not (folder / name).exists():
            export(model, variable, (folder / name).address)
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
