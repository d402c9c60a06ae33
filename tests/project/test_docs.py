"""The manual's commands and examples, run in a checkout where the demo has been made."""

import re
import shlex
import shutil
import subprocess
import tomllib
import urllib.request
from types import SimpleNamespace

import manual_results
import pytest
from distributed import Client
from support import PCDASK, ROOT, command

from pcdask._attributes.registry import ATTRIBUTES
from pcdask._cli.main import parse
from pcdask._errors import dashed
from pcdask._formats.options import READ_PARAMETERS

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]
PAGES += sorted(ROOT.glob("docs/methods/*.md"))
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs") / "pcdask-demo"
    command("demo", folder)
    return folder


@pytest.fixture(scope="module")
def client():
    """Commands use it instead of each starting a cluster."""
    with Client(
        processes=False, host="127.0.0.1", protocol="tcp", dashboard_address="127.0.0.1:0"
    ) as made:
        yield made


def run_line(words, cli, monkeypatch):
    """Gives what a command of pcdask's printed."""
    if words[0] == "cd":
        monkeypatch.chdir(words[1])
    elif words[0] == "make":
        subprocess.run([*words, "--dry-run"], cwd=ROOT, check=True, capture_output=True)
    elif words[:2] == ["pcdask", "view"]:
        with subprocess.Popen([*PCDASK, *words[1:]], stdout=subprocess.PIPE, text=True) as viewer:
            try:
                assert urllib.request.urlopen(viewer.stdout.readline().strip()).status == 200
            finally:
                viewer.terminate()
    elif words[:2] == ["pcdask", "submit"]:  # test_slurm submits to a real queue
        assert "#SBATCH" in cli(*words[1:], "--dry-run")
    else:
        assert words[0] == "pcdask"
        printed = cli(*words[1:])
        assert printed
        return printed
    return ""


@pytest.mark.parametrize(
    "page", [page for page in PAGES if _BLOCK.search(page.read_text())], ids=lambda page: page.stem
)
@pytest.mark.slow
def test_the_examples_give_right_results(page, demo, client, tmp_path, cli, monkeypatch):
    shutil.copytree(demo, tmp_path / demo.name)
    for name in ("workflows", "cluster_configs"):
        shutil.copytree(ROOT / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    names, printed = {}, []
    for language, text in _BLOCK.findall(page.read_text()):
        if language == "python":
            exec(compile(text, page.name, "exec"), names)
        elif language == "yaml":  # its first line names it, and a later command reads it
            (tmp_path / text.split()[1]).write_text(text)
        elif language == "powershell":  # only its last line is pcdask's
            assert parse(text.splitlines()[-1].split()[1:]).command == "demo"
        elif language == "toml":
            assert tomllib.loads(text)
        else:
            assert language == "sh"
            for line in text.splitlines():
                printed.append(run_line(shlex.split(line, comments=True), cli, monkeypatch))
    getattr(manual_results, page.stem.lower())(SimpleNamespace(**names), "".join(printed))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = page.read_text()
    assert text.startswith("# ")
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text())
            words = (re.sub(r"[^\w -]", "", heading.lower()) for heading in headings)
            assert anchor in [each.replace(" ", "-") for each in words]


def test_every_output_option_and_flag_is_described():
    described = set(re.findall(r"`(\w+)[`=]", (ROOT / "docs/attributes.md").read_text()))
    for attribute in (each for each in ATTRIBUTES.values() if each.is_built_in):
        assert {*attribute.outputs, *(p.name for p in attribute.parameters)} <= described
    loading = (ROOT / "docs/loading.md").read_text()
    assert [p.name for p in READ_PARAMETERS if f"`{dashed(p.name)}`" not in loading] == []
