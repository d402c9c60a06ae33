"""The list of what pcdask wrote is read once, and does not grow without end."""

import pytest

from pcdask._files import ledger
from pcdask._files.location import Location


@pytest.fixture
def written(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    return tmp_path / "pcdask" / "written"


def recorded(folder, name, text="fault"):
    (folder / name).write_text(text)
    ledger.record(file := Location.of(folder / name))
    return file


def test_each_line_is_read_once_and_the_same_file_is_listed_once(written, tmp_path, monkeypatch):
    taken = []
    real = ledger._Ledger._take
    monkeypatch.setattr(ledger._Ledger, "_take", lambda *a: taken.append(a) or real(*a))
    for _ in range(3):
        files = [recorded(tmp_path, f"{n}.ts") for n in range(20)]
        assert all(map(ledger.is_as_written, files))
    assert len(taken) == len(written.read_text().splitlines()) == 20


def test_the_oldest_lines_go(written, tmp_path, monkeypatch):
    monkeypatch.setattr(ledger, "_KEPT_LINES", 5)
    files = [recorded(tmp_path, f"{n}.ts") for n in range(23)]
    assert len(written.read_text().splitlines()) <= 10
    assert all(map(ledger.is_as_written, files[-5:]))
    assert not ledger.is_as_written(files[0])


def test_what_another_process_does_to_the_list_is_seen(written, tmp_path):
    first = recorded(tmp_path, "a.ts")
    line = written.read_text()
    assert ledger.is_as_written(first)
    written.write_text(f"{'0' * len(line)}\ngarbled line\n")
    assert not ledger.is_as_written(first)
    written.write_text(written.read_text() + line)
    assert ledger.size_as_written(first) == len("fault")
    written.unlink()
    assert not ledger.is_as_written(first)
