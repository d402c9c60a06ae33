"""A program written against a release keeps working. Never edit a release's record."""

import json
import re
from dataclasses import replace
from pathlib import Path

import pytest
from released.surface import breaks, surface

import pcdask
from pcdask._attributes.registry import ATTRIBUTES
from pcdask._cli import parser
from pcdask._cluster import config
from pcdask._parameters import choice
from pcdask._workflow import workflow

RELEASES = {
    path.stem: json.loads(path.read_text()) for path in Path(__file__).parent.glob("*.json")
}
# The options whose defaults CHANGELOG.md says have changed.
_NEW_DEFAULT = re.compile(
    r"\b(coherence.(method|window|steering)|fusion.(scales|min_wavelength|noise)"
    r"|monogenic_(pc|phase_congruency).(scales|min_wavelength|noise_factor|spread_cutoff)"
    r"|lineaments.(classes|min_length|threshold))\)? was "
)


@pytest.mark.parametrize("commit", RELEASES)
def test_all_that_was_released_still_stands(commit):
    found = breaks(RELEASES[commit], surface())
    assert [each for each in found if not _NEW_DEFAULT.search(each)] == []


def test_each_kind_of_break_is_noticed(monkeypatch):
    method, *others = ATTRIBUTES["coherence"].parameters
    narrowed = (replace(method, kind=choice("eigen")), *others)
    monkeypatch.setitem(
        ATTRIBUTES, "coherence", replace(ATTRIBUTES["coherence"], parameters=narrowed)
    )
    monkeypatch.setattr(pcdask, "phase_rotation", lambda data, *, angle=45.0, unit: None)
    monkeypatch.delitem(parser.COMMANDS, "demo")
    monkeypatch.delitem(config._LOCAL, "n_workers")
    monkeypatch.setattr(workflow, "_KEYS", tuple(k for k in workflow._KEYS if k != "select"))
    assert set(breaks(RELEASES["88b9973"], surface())) >= {
        "attribute coherence.method takes semblance no more",
        "pcdask.phase_rotation(angle) was ['keyword_only', 90.0] and is ['keyword_only', 45.0]",
        "pcdask.phase_rotation(unit) is new and required",
        "pcdask demo is gone",
        "cluster local takes n_workers no more",
        "workflow takes select no more",
    }
