import shutil
import subprocess

import numpy as np
import psutil
import pytest
import xarray as xr
import yaml
import zarr
from interference import DISK_FULL
from scipy import ndimage
from support import PCDASK, noise, position, write_cube
from view.browser import (
    enter,
    eventually,
    model,
    pixel,
    shown,
    slide,
    wait_for_plane,
)

import pcdask

pytestmark = pytest.mark.slow

MARKUP = "<img src=x onerror=window.pwned=1>"
TASK_NAMES = """Bokeh.documents.flatMap(d => [...d.all_models]).filter(m => m.data).flatMap(
    m => [...(m.data.name ?? m.data.get?.('name') ?? [])])"""


def assert_shows(page, pane, layer, plane, across, up):
    image, x, y = shown(page, pane, layer)
    right = plane.sel({across: x, up: y}, method="nearest", tolerance=1e-6)
    np.testing.assert_array_equal(image, right.transpose(up, across))
    return image


def test_linked_planes_keys_and_steady_colours(page, store):
    data = pcdask.open(store).compute()
    with pcdask.view(store) as viewer:
        assert viewer.url in viewer._repr_html_()
        page.goto(viewer.url)
        wait_for_plane(page, "time", "time 1080 ms")
        assert_shows(page, "time", "overlay", data.fusion.sel(time=1080), "crossline", "inline")
        limits = page.evaluate(f"[{model('base_bar')}.low, {model('base_bar')}.high]")
        page.mouse.click(*pixel(page, "time", 360, 150))
        wait_for_plane(page, "crossline", "crossline 360")
        assert_shows(page, "inline", "base", data.amplitude.sel(inline=150), "crossline", "time")
        assert_shows(page, "crossline", "base", data.amplitude.sel(crossline=360), "inline", "time")

        for pane, point, cell in (
            ("time", (340, 120), (20, 40)),
            ("inline", (340, 1100), (50, 40)),
            ("crossline", (120, 1100), (20, 60)),
        ):
            page.mouse.move(*pixel(page, pane, *point))
            tip = page.locator(f".{pane}_plot .bk-tooltip-content, body > .bk-Tooltip").last
            tip.get_by_text("amplitude:").wait_for()
            xy = [
                float(tip.get_by_text(f"{n}:").locator("xpath=../*[2]").inner_text()) for n in "XY"
            ]
            np.testing.assert_allclose(xy, position(*cell), atol=12)  # a pixel is under half a bin
            told = {
                name: float(
                    tip.get_by_text(f"{name}:", exact=True).locator("xpath=../*[2]").inner_text()
                )
                for name in ("amplitude", *(dim for dim in data.amplitude.dims if dim != pane))
            }
            value = told.pop("amplitude")
            title = page.evaluate(f"{model(f'{pane}_plot')}.title.text")
            right = data.amplitude.sel(told | {pane: float(title.split()[1])}, method="nearest")
            assert value == pytest.approx(float(right), rel=1e-3)

        enter(page, "inline_number", 120)
        wait_for_plane(page, "inline", "inline 120")
        enter(page, "step", 3)
        for inline in (123, 126, 129):  # the later ones have been read ahead
            page.keyboard.press("PageDown")
            wait_for_plane(page, "inline", f"inline {inline}")
        page.get_by_role("button", name="Previous").click()
        wait_for_plane(page, "inline", "inline 126")
        plane = data.amplitude.sel(inline=126)
        image = assert_shows(page, "inline", "base", plane, "crossline", "time")
        assert page.evaluate(f"[{model('base_bar')}.low, {model('base_bar')}.high]") == limits
        share = ((image - limits[0]) / (limits[1] - limits[0])).clip(0, 1)
        codes = shown(page, "inline", "base_codes")[0]
        assert codes.size > 4 * image.size  # so that no cell shows as a block
        smooth = ndimage.zoom(
            share, np.divide(codes.shape, image.shape), mode="nearest", grid_mode=True
        )
        assert np.abs((codes - 0.5) / 255 - smooth).mean() < 0.01
        enter(page, "inline_number", 999)
        page.get_by_text("There is no inline 999").wait_for()

        enter(page, "base_high", 0.5)
        page.wait_for_function(f"{model('base_bar')}.low == -0.5")
        palette = page.evaluate(f"{model('base_bar')}.palette")
        page.get_by_text("Reverse the polarity").click()
        eventually(page, lambda: page.evaluate(f"{model('base_bar')}.palette") == palette[::-1])
        high = page.evaluate(f"{model('overlay_bar')}.high")
        slide(page, "cutoff", high / 4)
        page.wait_for_function(
            f"{model('overlay_bar')}.palette.filter(c => c.endsWith('00')).length == 64"
        )


def test_horizons_and_a_line_on_the_map(page, model_store):
    store, horizon = model_store
    data = pcdask.open(store).compute()
    with pcdask.view(store, horizons=horizon) as viewer:
        page.goto(viewer.url)
        wait_for_plane(page, "inline", "inline 135")
        drawn = page.evaluate(f"Array.from({model('inline_horizons')}.get_array('ys')[0])")
        np.testing.assert_allclose(drawn, horizon.sel(inline=135), rtol=1e-6)
        assert page.evaluate(f"{model('cutoff')}.value") == 0.5

        page.mouse.click(*pixel(page, "map", *position(20, 30)))
        wait_for_plane(page, "crossline", "crossline 330")
        wait_for_plane(page, "inline", "inline 120")
        page.get_by_role("button", name="Draw a line").click()
        for count, cell in enumerate([(15, 10), (60, 40), (30, 80)], 1):
            page.wait_for_timeout(400)  # or two clicks count as a double one
            page.mouse.click(*pixel(page, "map", *position(*cell)))
            page.wait_for_function(f"{model('map_line')}.get_array('x').length == {count}")
        section = pcdask.along_line(data.amplitude, [(115, 310), (160, 340), (130, 380)])
        eventually(page, lambda: page.evaluate(f"{model('line_values')}.get_length()"))
        eventually(page, lambda: shown(page, "line", "base")[0].shape == section.T.shape)
        np.testing.assert_allclose(shown(page, "line", "base")[0], section.T, atol=1e-6)


@pytest.fixture
def model_store(own_store, model):
    pcdask.run(own_store, own_store, ["fault_probability"], quiet=True)
    data = pcdask.open(own_store)
    horizon = model.horizon.reset_coords(drop=True)
    return own_store, horizon.assign_coords(inline=data.inline, crossline=data.crossline)


def test_a_large_array_is_thinned_until_zoomed(page):
    section = xr.DataArray(noise((6000, 50)), {"cdp": np.arange(6000, 0, -1)}, ("cdp", "twt"))
    section = section.assign_coords(twt=4.0 * np.arange(50))
    with pcdask.view(section) as viewer:
        page.goto(viewer.url)
        wait_for_plane(page, "plane", "data")
        width = page.evaluate(f"{model('plane_plot')}.inner_width")
        eventually(page, lambda: width / 2 < shown(page, "plane", "base")[0].shape[1] <= width)
        assert_shows(page, "plane", "base", section, "cdp", "twt")
        page.locator(".plane_plot [title='Box Zoom']").click()
        page.mouse.move(*pixel(page, "plane", 1000, 20))
        page.mouse.down()
        page.mouse.move(*pixel(page, "plane", 1600, 150), steps=5)
        page.mouse.up()
        eventually(page, lambda: set(np.diff(shown(page, "plane", "base")[1]).round(3)) == {1})
        assert shown(page, "plane", "base")[1][[0, -1]] == pytest.approx([1000, 1600], abs=12)
        assert_shows(page, "plane", "base", section, "cdp", "twt")


def test_a_preview_is_what_its_workflow_computes(page, store, tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    copy, data = shutil.copytree(store, tmp_path / "s.zarr"), pcdask.open(store).compute()
    with pcdask.view(copy) as viewer:
        page.goto(viewer.url)
        page.locator(".bk-tab").get_by_text("Preview").click()
        page.locator(".preview select").select_option("fusion")
        enter(page, "thresholds", "0.55,often")
        page.get_by_text("fusion.thresholds must be").wait_for()
        enter(page, "thresholds", "0.55,0.85")
        slide(page, "orientations", 4)
        page.locator(".combine select").select_option("min")
        enter(page, "time_number", 1100)
        wait_for_plane(page, "time", "time 1100 ms")
        page.get_by_role("button", name="Save as workflow").click()
        page.get_by_text("Saved ").wait_for()
        tuned = shown(page, "time", "overlay")[0]
        enter(page, "file", "../elsewhere.yaml")
        page.get_by_role("button", name="Save as workflow").click()
        page.get_by_text("with no folder").wait_for()
    options = {"thresholds": [0.55, 0.85], "combine": "min", "orientations": 4}
    np.testing.assert_array_equal(tuned, pcdask.fusion(data.coherence.sel(time=1100), **options))
    saved = yaml.safe_load((tmp_path / "tuned.yaml").read_text())
    assert saved["attributes"] == {"fusion_tuned": {"attribute": "fusion", **options}}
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
            page.wait_for_timeout(500)
            page.mouse.move(*pixel(page, "time", 3, 3))
            page.get_by_text(f"{MARKUP}:").wait_for()
            page.get_by_text("Textual header").click()
            page.get_by_text(f"C 1 {MARKUP}").wait_for()
            assert page.evaluate("window.pwned") is None
            assert page.locator("img[src=x]").count() == 0
        finally:
            server.terminate()
    assert server.returncode == 0


def test_watching_a_store_fill(page, survey, tmp_path, interfere):
    output = tmp_path / "s.zarr"
    pcdask.run(survey, output, ["coherence"], quiet=True)
    with interfere("write shard", DISK_FULL, after=1), pytest.raises(OSError, match="Injected"):
        pcdask.run(survey, output, ["fusion"], quiet=True)
    with pcdask.view(output) as viewer:
        page.goto(viewer.url)
        page.get_by_text("fusion is unfinished").wait_for()
        right = pcdask.run(survey, output, ["fusion"], quiet=True).fusion.sel(time=1080)
        page.get_by_text("fusion is unfinished").wait_for(state="detached")
        assert_shows(page, "time", "overlay", right, "crossline", "inline")


def test_dashboard_and_report_name_the_work(page, tmp_path):
    np.save(tmp_path / "cube.npy", noise((200, 260, 96)))
    arguments = [
        "run",
        tmp_path / "cube.npy",
        tmp_path / "s.zarr",
        "-a",
        "pc,coherence,fusion",
        "--set",
        "coherence.steering=false",  # so that all three share their tasks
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
