"""Everything that users' programs can depend on, as a flat table.

`python tests/released/surface.py > tests/released/COMMIT.json` records a release.
"""

import argparse
import inspect
import json
import re
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import pcdask
from pcdask._attributes.registry import ATTRIBUTES
from pcdask._cli import parser
from pcdask._cluster.config import read_cluster_file
from pcdask._formats.options import READ_PARAMETERS
from pcdask._report import Reporter
from pcdask._structure.horizons.extraction import HORIZON_PARAMETERS, VARIABLES
from pcdask._structure.horizons.sampling import LINE_COORDINATES
from pcdask._view.viewer.server import Viewer
from pcdask._workflow.products import PRODUCTS
from pcdask._workflow.workflow import Workflow

REQUIRED = "required"
_PROBES = (-1, 0, 0.05, 0.5, 1, 2, 3, 4, 6, 10, 16, 50, 64, 100, 128, 237, 1000, 10**6)
_QUEUES = ("slurm", "pbs", "lsf", "sge")


def _signature(name, function):
    yield name, "function"
    for position, p in enumerate(inspect.signature(function).parameters.values()):
        place = position if p.kind is p.POSITIONAL_OR_KEYWORD else p.kind.name.lower()
        needed = p.default is p.empty and p.kind is not p.VAR_KEYWORD
        default = None if p.default is p.empty else p.default
        yield f"{name}({p.name})", [place, REQUIRED if needed else default]


def _python():
    for module in (pcdask, pcdask.synthetic):
        for short in module.__all__:
            name, member = f"{module.__name__}.{short}", getattr(module, short)
            if inspect.isfunction(member):
                yield from _signature(name, member)
            elif inspect.isclass(member):
                yield from ((f"{name} is a {base.__name__}", True) for base in member.__mro__)
            else:
                yield name, type(member).__name__
    for method in ("close", "__enter__", "__exit__", "_repr_html_"):
        yield f"pcdask.view().{method}", hasattr(Viewer, method)


def _faults():
    """What `fault_surfaces` returns, which no signature shows."""
    wall = np.exp(-((np.indices((24, 24, 24))[1] - 11.3) ** 2) / 3)
    faults = pcdask.fault_surfaces(xr.DataArray(wall, dims=("inline", "crossline", "time")))
    for name, thing in (("faults", faults), ("faults[0]", faults[0])):
        for short in (each for each in dir(thing) if not each.startswith("_")):
            if inspect.ismethod(member := getattr(thing, short)):
                yield from _signature(f"{name}.{short}", member)
            else:
                yield f"{name}.{short}", type(member).__name__
    yield from ((f"faults.table column {n}", name) for n, name in enumerate(faults.table.columns))
    yield "faults.table.attrs takes", list(faults.table.attrs)


def _commands():
    for command in parser.COMMANDS:
        with mock.patch.object(argparse.ArgumentParser, "parse_intermixed_args", lambda p, _: p):
            actions = parser.parse([command])._actions
        name = f"pcdask {command}"
        yield name, "command"
        for position, action in enumerate(a for a in actions if not a.option_strings):
            needed = action.nargs not in ("?", "*")
            yield f"{name}(#{position})", [action.nargs, REQUIRED if needed else action.default]
        for action in actions:
            for flag in action.option_strings:
                default = REQUIRED if action.required else action.default
                yield f"{name}({flag})", [type(action).__name__, action.nargs, default]


def _accepts(parameter, value):
    try:
        parameter.kind.read("", value)
    except pcdask.PcdaskError:
        return False
    return True


def _options(owner, parameters):
    """Each default, and the words and some numbers that the option takes."""
    for p in parameters:
        yield f"{owner}.{p.name}", p.default
        taken = [v for v in (*re.findall(r"[a-z]\w*", p.kind.expected), *_PROBES) if _accepts(p, v)]
        if "text" not in p.kind.expected and "list of names" not in p.kind.expected:
            yield f"{owner}.{p.name} takes", taken


def _attributes():
    for name, attribute in ATTRIBUTES.items():
        yield f"attribute {name}.source", attribute.source
        yield from ((f"attribute {name} gives {o}", d.units) for o, d in attribute.outputs.items())
        yield from _options(f"attribute {name}", attribute.parameters)


def _keys(read, text):
    """The keys that a file may have in the place of UNKNOWN, as its refusal lists them."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file.yaml")).write_text(text.replace("UNKNOWN", "{zzz: 1}"))
        try:
            read(path)
        except pcdask.PcdaskError as error:
            return str(error).partition("Choices: ")[2].rstrip(".").split(", ")
    raise AssertionError("an unknown key was accepted")


def _files():
    yield "workflow takes", _keys(Workflow.read, "UNKNOWN")
    yield from _options("workflow read", READ_PARAMETERS)
    yield from _options("workflow horizon", (*HORIZON_PARAMETERS, VARIABLES))
    yield from _options("workflow line", (LINE_COORDINATES, VARIABLES))
    for key, product in PRODUCTS.items():
        yield f"workflow {key} takes", product.file_keys
        yield from _options(f"workflow {key}", product.parameters)
    job = "jobqueue: {slurm: {cores: 1, memory: 2GB, walltime: '01:00:00'}}\n"
    sections = {
        "file": "UNKNOWN",
        **{key: f"{key}: UNKNOWN" for key in ("local", "scheduler", "jobqueue")},
        **{key: f"{job}{key}: UNKNOWN" for key in ("adapt", "driver")},
        **{queue: f"jobqueue: {{{queue}: UNKNOWN}}" for queue in _QUEUES},
    }
    for name, text in sections.items():
        yield f"cluster {name} takes", _keys(lambda p: read_cluster_file(p, Reporter()), text)


def surface():
    rows = [*_python(), *_faults(), *_commands(), *_attributes(), *_files()]
    return json.loads(json.dumps(dict(rows)))


def breaks(released, now):
    """What a program written against `released` would trip over."""
    found = []
    for key, value in released.items():
        if key not in now:
            found.append(f"{key} is gone")
        elif key.endswith(" takes"):
            found += [f"{key} {item} no more" for item in value if item not in now[key]]
        elif isinstance(value, list) and value[-1:] == [REQUIRED] and now[key][:-1] == value[:-1]:
            continue  # it may have gained a default
        elif now[key] != value:
            found.append(f"{key} was {value} and is {now[key]}")
    for key in now.keys() - released.keys():
        owner, bracket, _ = key.partition("(")
        if bracket and owner in released and now[key][-1] == REQUIRED:
            found.append(f"{key} is new and required")
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface().items())
    print("{\n" + ",\n".join(rows) + "\n}")
