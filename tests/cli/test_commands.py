import subprocess
import sys

import pytest
from support import call

from pcdask._cli.main import COMMANDS, main, parse


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-a fusoin", "Did you mean 'fusion'"),
        ("--set pc.scale=5", "Did you mean 'scales'"),
        ("--set pc.scales=many", "whole number"),
        ("--set scales=5", "pc.scales"),
        ("--set pc.scales", "no value"),
        ("-a pc --set fusion.combine=min", "not computed"),
        ("-a pc --set pc.source=pc", "made from itself"),
        ("-a pc --set pc.source=nothing", "Unknown source"),
        ("-a ../up=pc", "cannot name"),
        ("--time 5000:6000", "1000 to 1156"),
        ("--depth 1:2", "Unknown axis"),
        ("--workers 0", "--workers must be"),
        ("--memory-limit lots", "such as 4GB"),
        ("--memory-limit 200MB", "MB for each worker"),
        ("--workers 2 --scheduler tcp://127.0.0.1:1", "only one"),
    ],
)
def test_bad_flags_are_refused_before_any_work(survey, tmp_path, cli, flags, message):
    assert message in cli.refuses("run", survey, tmp_path / "out.zarr", *flags.split())
    assert not list(tmp_path.iterdir())


def test_help_loads_no_heavy_library():
    script = (
        "import sys\nfrom pcdask._cli.main import main\ntry: main(['--help'])\n"
        "finally: print(sorted({'numpy', 'dask'} & set(sys.modules)))"
    )
    assert subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    ).stdout.endswith("[]\n")


@pytest.mark.parametrize("name", COMMANDS)
def test_help_is_plain_text(name, capsys):
    with pytest.raises(SystemExit, match="0"):
        parse([name, "--help"])
    assert "option_strings" not in capsys.readouterr().out  # what a bare % expands to


def test_attributes_lists_every_option(cli):
    assert all(
        word in cli("attributes")
        for word in ("pc_corner", "pc.scales=4", "fusion.thresholds=0.4,0.9")
    )


def test_a_missing_extra_gives_the_install_command(tmp_path, cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "rioxarray", None)
    (tmp_path / "grid.tif").write_bytes(b"II*\0")
    assert 'pip install ".[grids]"' in cli.refuses("info", tmp_path / "grid.tif")


@pytest.mark.slow
def test_a_command_that_computes_nothing_loads_no_kernel(survey, own_store, cli, tmp_path):
    choose = ["surfaces", own_store, "--variable", "fusion", "-o", tmp_path / "faults.txt"]
    cli(*choose)
    check = (
        "import sys; from pcdask._cli.main import main\n"
        "assert main(sys.argv[1:]) == 0\n"
        "assert not {'numba', 'distributed'} & set(sys.modules)"
    )
    for arguments in (["info", survey], choose):
        call(sys.executable, "-c", check, *arguments)


@pytest.mark.parametrize("command", ["run", "workflow"])
def test_parsing_leaves_dask_to_be_set_up(command):
    """Dask reads how to start its workers as it is imported, and that is settled after parsing."""
    program = f"""import sys
from pcdask._cli.main import parse
parse([{command!r}, "a", *["b"] * {command == "run"}])
print({{"dask", "xarray"}} & set(sys.modules))"""
    assert call(sys.executable, "-c", program).stdout == "set()\n"


@pytest.mark.posix
def test_a_command_needs_no_standard_output(survey, tmp_path, monkeypatch):
    monkeypatch.setattr("sys.stdout", None)  # as Python has it when the stream is closed
    assert main(["export", str(survey), "amplitude", str(tmp_path / "out.sgy")]) == 0
    sys.stdout.close()
