import shutil

import numpy as np
import pytest
from support import ROOT

import pcdask
from pcdask._cli.main import main
from pcdask._cluster.base import Threads
from pcdask._report import Reporter
from pcdask._workflow.files import read_workflow


@pytest.fixture(scope="module")
def checkout(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    shutil.copytree(ROOT / "workflows", folder / "workflows")
    assert main(["demo", str(folder / "pcdask-demo")]) == 0
    return folder


@pytest.mark.slow
def test_the_demo_draws_and_resumes(checkout, cli):
    assert (checkout / "pcdask-demo/demo.png").stat().st_size > 50_000
    cli("demo", checkout / "pcdask-demo")
    assert "Nothing to compute" in cli.stderr


@pytest.mark.parametrize("name", sorted(path.name for path in (ROOT / "workflows").glob("*.yaml")))
@pytest.mark.slow
def test_shipped_workflows_run(checkout, cli, name):
    path = checkout / "workflows" / name
    plan = cli("workflow", path, "--dry-run", "--cluster", ROOT / "cluster_configs/local.yaml")
    assert all(words in plan for words in ("tasks of", "of memory per task", "Disk needed"))
    flow = read_workflow(path)
    assert not flow.output.exists()
    flow.run(Threads(), Reporter(quiet=True))
    files = [file.location for product in flow.lone.products for file in product.files.values()]
    assert all(file.state()[0] > 200 for file in files)
    cubes = {file: file.state() for file in files if file.suffix == ".sgy"}
    assert cli("workflow", path).count("\n") == 1 + len(files)
    assert "Nothing to compute" in cli.stderr
    assert {file: file.state() for file in cubes} == cubes


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_saved_on_windows(survey, tmp_path, encoding):
    (tmp_path / "données").mkdir()
    shutil.copy(survey, tmp_path / "données")
    text = (
        "input: données\\survey.sgy\noutput: out.zarr \t\nselect:\n  time: 1000:1020\n  inline: "
        "[0110, 0130]\nattributes: pc\n"
    )
    (tmp_path / "w.yaml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    read_workflow(tmp_path / "w.yaml").run(Threads(), Reporter(quiet=True))
    found = pcdask.open(tmp_path / "out.zarr")
    np.testing.assert_array_equal(found.inline, np.arange(110, 131))
    assert found.pc.shape == (21, 90, 6)


@pytest.mark.parametrize(("word", "encoding"), [("données", "cp1252"), ("断層表", "cp932")])
def test_a_legacy_code_page_matters_only_outside_comments(tmp_path, cli, word, encoding):
    path = tmp_path / "w.yaml"
    path.write_text(f"# {word}\ninput: a.sgy # {word}\noutput: b.zarr\nattributes: pc", encoding)
    assert read_workflow(path).lone.job.input.name == "a.sgy"
    path.write_text(f"input: a.sgy\noutput: {word}.zarr\nattributes: pc", encoding)
    assert "line 2, is not valid YAML: it is not UTF-8" in cli.refuses("workflow", path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("atributes: [pc]", "Did you mean 'attributes'"),
        ("attributes: {pc: {scale: 5}}", "pc option 'scale'. Did you mean 'scales'"),
        ("attributes: {pc: {scales: 4.5}}", "pc.scales must be"),
        ("attributes: {pc: 5}", "attributes.pc must hold"),
        ("attributes: [7]", "attributes must hold"),
        ("attributes: [pc]\nattributes: [fusion]", "given twice"),
        ("attributes:\n\t- pc", "not tabs"),
        ('read: {x: "C:\\Users"}', "single quotes"),
        ("read: {inline_bytes: 9}", "Did you mean 'inline_byte'"),
        ("select: {tim: [0, 1]}", "Did you mean 'time'"),
        ("select: {time: [1, 2, 3]}", "a range such as"),
        ("exports: [{variable: pc, path: pc.sgy}]", "add it to attributes"),
        ("exports: [{variable: amplitude}]", "needs a path"),
        ("exports: [{path: a.tif}]", "exported as .sgy"),
        ("exports: [{path: a.sgy}, {path: a.sgy}]", "twice"),
        ("pictures: [{path: a.png, time: 9}]", "There is no time 9"),
        ("pictures: [{path: a.doc}]", "End its name in"),
        ("pictures: [{path: a.png, overlai: true}]", "Did you mean 'overlay'"),
        ("horizon: {offset: 4}", "horizon.file"),
        ("line: {points: [[1, 2]]}", "two or more points"),
    ],
)
def test_mistakes_are_named_before_any_work(survey, tmp_path, cli, text, message):
    (tmp_path / "w.yaml").write_text(f"input: {survey}\noutput: out.zarr\n{text}\n")
    assert message in cli.refuses("workflow", tmp_path / "w.yaml")
    assert [path.name for path in tmp_path.iterdir()] == ["w.yaml"]
