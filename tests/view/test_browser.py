import shutil
import subprocess

import numpy as np
import psutil
import pytest
import yaml
import zarr
from support import PCDASK, noise, write_cube
from view.browser import chromium_page, model, slide

import pcdask
from pcdask._store.shards import Shards

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=window.pwned=1>"
TASK_NAMES = """Bokeh.documents.flatMap(d => [...d.all_models]).filter(m => m.data).flatMap(
    m => [...(m.data.name ?? m.data.get?.('name') ?? [])])"""


@pytest.fixture
def page():
    with chromium_page() as page:
        yield page


def shown(page, layer, shape):
    values = page.evaluate(f"Array.from({model('slice')}.get_array('{layer}')[0])")
    return np.array(values, np.float32).reshape(shape)


def test_stepping_tuning_and_saving(page, store, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    copy, data = shutil.copytree(store, tmp_path / "s.zarr"), pcdask.open(store).compute()
    with pcdask.view(copy) as viewer:
        assert viewer.url in viewer._repr_html_()
        page.goto(viewer.url)
        page.get_by_text("time 1080 ms in").wait_for()
        np.testing.assert_array_equal(shown(page, "overlay", (70, 90)), data.fusion.sel(time=1080))
        page.get_by_role("button", name="inline", exact=True).click()
        page.get_by_text("inline 135 in").wait_for()
        page.locator(".position .noUi-handle").press("ArrowRight")
        page.get_by_text("inline 136 in").wait_for()
        np.testing.assert_array_equal(
            shown(page, "base", (40, 90)), data.amplitude.sel(inline=136).T
        )
        overlay, codes = (shown(page, key, (40, 90)) for key in ("overlay", "overlay_codes"))
        top = page.evaluate(f"{model('bar')}.high")
        assert top == pytest.approx(np.percentile(overlay, 99.7))
        np.testing.assert_allclose((codes - 0.5) / 255, (overlay / top).clip(0, 1), atol=0.0025)
        page.mouse.move(800, 400)
        page.get_by_text("amplitude:").wait_for()

        page.get_by_role("button", name="time", exact=True).click()
        page.locator(".tuned select").select_option("fusion")
        page.get_by_text("Fusion thresholds").wait_for()
        slide(page, "thresholds", [0.55, 0.85])
        slide(page, "scales", 3)
        slide(page, "position", 1100)
        page.get_by_text("time 1100 ms in").wait_for()
        page.get_by_role("button", name="Save as workflow").click()
        page.get_by_text("Saved ").wait_for()
        tuned = shown(page, "overlay", (70, 90))
        page.locator(".file input").fill("../elsewhere.yaml")
        page.locator(".file input").press("Enter")
        page.get_by_role("button", name="Save as workflow").click()
        page.get_by_text("with no folder").wait_for()
    np.testing.assert_array_equal(
        tuned, pcdask.fusion(data.coherence.sel(time=1100), thresholds=(0.55, 0.85), scales=3)
    )
    assert (
        yaml.safe_load((tmp_path / "tuned.yaml").read_text())["attributes"]["fusion_tuned"][
            "scales"
        ]
        == 3
    )
    cli("workflow", "tuned.yaml", "--workers", 1)
    np.testing.assert_array_equal(pcdask.open(copy).fusion_tuned.sel(time=1100), tuned)


def test_markup_stays_text(page, tmp_path):
    source = write_cube(
        tmp_path / "in.sgy",
        noise((9, 9, 9)),
        text=f"C 1 {MARKUP}</pre><script>window.pwned=1</script>",
    )
    pcdask.run(source, tmp_path / "s.zarr", ["amplitude"], quiet=True)
    zarr.create_array(
        tmp_path / "s.zarr" / MARKUP,
        data=noise((9, 9, 9)),
        dimension_names=("inline", "crossline", "time"),
    )
    with subprocess.Popen(
        [*PCDASK, "view", tmp_path / "s.zarr"], stdout=subprocess.PIPE, text=True
    ) as server:
        try:
            page.goto(server.stdout.readline())
            assert {c.laddr.ip for c in psutil.Process(server.pid).net_connections()} == {
                "127.0.0.1"
            }
            page.get_by_text("time 16 ms in").wait_for()
            page.locator(".overlay select").select_option(MARKUP)
            page.mouse.move(800, 450)
            page.get_by_text(f"{MARKUP}:").wait_for()
            page.get_by_text("Textual header").click()
            page.get_by_text(f"C 1 {MARKUP}").wait_for()
            assert page.evaluate("window.pwned") is None
            assert page.locator("img[src=x]").count() == 0
        finally:
            server.terminate()
    assert server.returncode == 0


def test_watching_a_store_fill(page, survey, tmp_path, monkeypatch):
    output, real, room = tmp_path / "s.zarr", Shards.write, [True]

    def write_once(*arguments):
        if not room:
            raise OSError("no room")
        room.clear()
        real(*arguments)

    pcdask.run(survey, output, ["amplitude"], quiet=True)
    with monkeypatch.context() as patch, pytest.raises(OSError, match="no room"):
        patch.setattr(Shards, "write", write_once)
        pcdask.run(survey, output, ["fusion"], quiet=True)
    with pcdask.view(output) as viewer:
        page.goto(viewer.url)
        page.get_by_text("fusion is unfinished").wait_for()
        right = pcdask.run(survey, output, ["fusion"], quiet=True).fusion.sel(time=1080)
        page.get_by_text("fusion is unfinished").wait_for(state="detached")
        np.testing.assert_array_equal(shown(page, "overlay", (70, 90)), right)


def test_dashboard_and_report_name_the_work(page, tmp_path):
    np.save(tmp_path / "cube.npy", noise((200, 260, 96)))
    arguments = [
        "run",
        tmp_path / "cube.npy",
        tmp_path / "s.zarr",
        "-a",
        "pc,coherence,fusion",
        "--report",
        tmp_path / "r.html",
    ]
    with subprocess.Popen([*PCDASK, *arguments], stderr=subprocess.PIPE, text=True) as run:
        address = next(line for line in run.stderr if line.startswith("Dashboard")).split()[1]
        page.goto(address)
        page.wait_for_function(f"window.Bokeh && {TASK_NAMES}.includes('pc+coherence+fusion')")
        messages = run.communicate(timeout=200)[1]
    assert run.returncode == 0, messages
    page.goto((tmp_path / "r.html").as_uri())
    page.get_by_text("Dask Performance Report").wait_for()
    assert {"ingest", "pc+coherence+fusion"} <= set(page.evaluate(TASK_NAMES))
