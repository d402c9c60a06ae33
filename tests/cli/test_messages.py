"""A message names an option as its reader would type it, and leaves all other text alone."""

import pickle

import pytest
from support import noise, write_cube

import pcdask
from pcdask._errors import flag, naming_flags


def test_python_is_told_the_keyword_and_a_command_only_the_flag(tmp_path, cli):
    source = write_cube(tmp_path / "in.sgy", noise((4, 5, 6)))
    with pytest.raises(pcdask.PcdaskError, match='pass domain="depth"'):
        pcdask.open(source, domain="time", units="ft")
    message = cli.refuses("info", source, "--domain", "time", "--units", "ft")
    assert "pass --domain depth." in message
    assert "=" not in message


def test_a_file_whose_name_looks_like_a_flag_keeps_it(tmp_path):
    with pytest.raises(pcdask.PcdaskError, match=r"line --as-2d\.sgy"):
        pcdask.open(tmp_path / "line --as-2d.sgy")


def test_an_error_from_a_worker_is_worded_where_it_is_shown():
    sent = pickle.dumps(pcdask.PcdaskError(f"Pass {flag('start', 1000.25)}."))
    with naming_flags():
        assert str(pickle.loads(sent)) == "Pass --start 1000.25."
    assert str(pickle.loads(sent)) == "Pass start=1000.25 (--start 1000.25)."
