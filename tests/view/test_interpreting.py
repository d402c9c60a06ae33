"""An interpretation from start to end in the viewer, judged by what is on the screen."""

import shutil
import socket

import numpy as np
import pandas as pd
import pytest
import yaml
from bokeh.util.token import generate_jwt_token, generate_session_id
from picks.scene import crossline_of, on_inline, write_sticks
from scipy import ndimage
from support import position
from tornado import httpclient, ioloop, websocket
from view.browser import (
    enter,
    eventually,
    has_colour,
    is_drawn,
    picture,
    pixel,
    press,
    slide,
    tab,
    wait_for_plane,
)
from view.conftest import NAMES

import pcdask

pytestmark = pytest.mark.slow
TRIAL, WELL, CHOSEN, NO_DATA = "#ffea00", "#00c853", "#ffd54f", "#dce6f0"


@pytest.fixture
def own(linked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(linked, tmp_path / "s.zarr")


def opened(page, viewer, query=""):
    page.goto(viewer.url + query)
    page.locator(".status").get_by_text(" s.").wait_for()
    page.wait_for_timeout(600)


def click(page, pane, x, y):
    page.wait_for_timeout(400)  # or two clicks count as a double one
    page.mouse.click(*pixel(page, pane, x, y))


def rows(page):
    """The table's names, from the top of the screen down."""
    cells = page.locator(".slick-cell.l0").evaluate_all(
        "cells => cells.map(cell => [cell.getBoundingClientRect().top, cell.textContent])"
    )
    return [name for _, name in sorted(cells)]


def zoom(page, pane, first, second):
    page.locator(f".{pane}_plot [title='Box Zoom']").click()
    page.mouse.move(*pixel(page, pane, *first))
    page.mouse.down()
    page.mouse.move(*pixel(page, pane, *second), steps=5)
    page.mouse.up()


def test_a_horizon_is_tracked_mended_and_saved(page, own, cli):
    trace = pcdask.open(own).amplitude.sel(inline=124, crossline=310)
    top = float(trace.sel(time=slice(1080, 1140)).idxmax())
    with pcdask.view(own) as viewer:
        opened(page, viewer, f"?crossline=305&time={top + 56}")
        tab(page, "Horizons")
        press(page, "Track")
        page.get_by_text("Click a seed on a section first").wait_for()
        click(page, "inline", 310, top)
        eventually(page, lambda: is_drawn(page, "inline", 310, top, "red"))
        press(page, "Track")
        page.get_by_text("Tracked on").wait_for(timeout=200_000)  # it may compile its kernels
        eventually(page, lambda: is_drawn(page, "crossline", 140, top, TRIAL))
        assert is_drawn(page, "inline", 345, top + 56, TRIAL)  # past the fault, by its throw
        assert has_colour(picture(page, ".map_plot"), "#b28900").any()

        # The user holds that the east block lies a cycle deeper.
        trace = pcdask.open(own).amplitude.sel(inline=124, crossline=450)
        east = float(trace.sel(time=slice(top + 30, top + 70)).idxmax())
        assert not is_drawn(page, "inline", 444, east, TRIAL)
        click(page, "inline", 450, east)
        page.get_by_text("2 seeds. They have changed").wait_for()
        eventually(page, lambda: "],[" in page.url)
        page.reload()  # the seeds are work that must not be lost
        page.get_by_text("2 seeds.").wait_for()
        press(page, "Track")
        eventually(page, lambda: is_drawn(page, "inline", 444, east, TRIAL))

        enter(page, "horizon_name", "amplitude")
        press(page, "Save the horizon")
        page.get_by_text("Name it with letters").wait_for()
        enter(page, "horizon_name", "top")
        press(page, "Save the horizon")
        page.get_by_text("Saved top in the store").wait_for()
        saved = pcdask.read_horizon(own, "top").sel(inline=130, crossline=[305, 450])
        assert saved.values == pytest.approx([top, east], abs=3)

        click(page, "inline", 450, east)  # it removes that seed
        page.get_by_text("1 seed.").wait_for()
        press(page, "Save the horizon")
        eventually(page, lambda: not is_drawn(page, "inline", 444, east, TRIAL))
        opened(page, viewer)
        assert is_drawn(page, "inline", 315, top, WELL)  # the first of the horizons' colours
    cli("polygons", own, "--horizon", "top", "-o", "p.geojson")
    assert "of them cut top" in cli.stderr


def test_faults_are_reviewed_from_the_keyboard(page, own, cli):
    order = list(pcdask.read_faults(own).table.sort_values("confidence", ascending=False).name)
    with pcdask.view(own) as viewer:
        opened(page, viewer, "?table=1")
        enter(page, "new_name", "nad")  # letters that are typed decide nothing
        for key, name in zip("nnpad", [*order[:2], *order[:3]], strict=True):
            page.keyboard.press(key)
            page.get_by_text(f"{name}, confidence").wait_for()
        eventually(page, lambda: sorted(rows(page)) == sorted({*NAMES} - {order[1]}))
        chosen = page.locator(".slick-cell.l0.selected")
        assert chosen.inner_text() == order[2]
        assert has_colour(picture(page, ".slick-cell.l0.selected"), CHOSEN).mean() > 0.5
        assert (
            page.locator(".slick-row", has_text="\N{CHECK MARK}").inner_text().startswith(order[0])
        )

        press(page, "Undo")
        eventually(page, lambda: len(rows(page)) == 4)
        press(page, "Redo")
        page.get_by_text(f"Redone: drop {order[1]}").wait_for()
        eventually(page, lambda: len(rows(page)) == 3)
        press(page, "Redo")
        page.get_by_text("no edit to redo").wait_for()
    cli("surfaces", own, "--keep", "accepted=true", "-o", "accepted.csv")
    assert pd.read_csv("accepted.csv")[["name", "accepted"]].values.tolist() == [[order[0], 1]]


def test_a_well_shows_with_its_crossing(page, own, tmp_path):
    (x0, y0), (x1, y1) = position(24, 10), position(24, 50)
    (tmp_path / "A.txt").write_text(f"x y z\n{x0} {y0} 1140\n{x1} {y1} 1180\n")
    with pytest.raises(pcdask.PcdaskError, match=r"needs a .*velocity"):
        pcdask.view(own, wells="A.txt")
    with pcdask.view(own, wells="A.txt", velocity=2000) as viewer:
        opened(page, viewer, "?crossline=440")
        assert is_drawn(page, "inline", 345, 1175, WELL)
        assert is_drawn(page, "time", 310, 124, WELL)
        assert is_drawn(page, "map", *position(24, 10), WELL, 6)
        assert not has_colour(picture(page, ".crossline_plot"), WELL, 5).any()
        crossing = 300 + crossline_of("A", 24, 40)
        assert is_drawn(page, "inline", crossing, 1130 + crossing - 300, "white", reach=1)


def test_a_reload_or_a_restart_brings_the_same_picture_back(page, own):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]

    def screen():
        page.mouse.move(0, 0)
        image = picture(page)[:, 400:]
        return image[np.r_[75:440, 510:890]]  # the toolbars show which tool is in hand

    def is_as_before():
        return (np.abs(screen() - before).max(axis=-1) > 40).mean() < 0.002

    with pcdask.view(own, port=port) as viewer:
        opened(page, viewer)
        plain = screen()
        page.locator(".base_map select").select_option("seismic")
        enter(page, "base_high", 0.5)
        page.get_by_text("Reverse the polarity").click()
        page.locator(".overlay select").select_option("amplitude")
        slide(page, "cutoff", 0.2)
        slide(page, "opacity", 0.4)
        enter(page, "step", 3)
        press(page, "Draw a line")
        for cell in [(5, 10), (40, 120)]:
            click(page, "map", *position(*cell))
        zoom(page, "inline", (320, 1100), (380, 1200))
        tab(page, "Faults")
        slide(page, "throw_filter", [20, 99])
        for _ in range(2):
            page.locator(".slick-header-column").get_by_text("Name").click()
            page.wait_for_timeout(500)
        eventually(page, lambda: rows(page) == ["West", "East"])
        page.wait_for_timeout(1000)
        before = screen()
        assert (np.abs(plain - before).max(axis=-1) > 40).mean() > 0.3
        page.reload()
        eventually(page, is_as_before)
        assert rows(page) == ["West", "East"]
        page.wait_for_timeout(1000)
    page.get_by_text("The viewer has stopped").wait_for()
    with pcdask.view(own, port=port) as viewer:
        page.get_by_text("The viewer has stopped").wait_for(state="detached")
        eventually(page, is_as_before)
        tab(page, "Move")
        press(page, "Next")
        wait_for_plane(page, "time", "time 1172 ms")
        opened(page, viewer, '?base=x&line=[1]&sort=5&throw=a&base_colours={"a":1}&table=9&seeds=1')
        assert np.abs(screen() - plain).mean() < 1


def test_the_boxes_keep_the_keyboard_and_edits_keep_the_filter(page, own):
    with pcdask.view(own) as viewer:
        opened(page, viewer, "?table=1")
        page.locator(".slick-cell").get_by_text("Inner_e").click()
        page.locator(".search input").click()
        page.keyboard.type("Inner", delay=300)
        assert page.locator(".search input").input_value() == "Inner"
        page.locator(".new_name input").click()
        page.keyboard.type("Mi")
        pcdask.read_faults(own).rename("Inner_w", "Inner_theirs")
        eventually(page, lambda: "Inner_theirs" in rows(page))
        page.keyboard.type("ddle")
        assert page.locator(".new_name input").input_value() == "Middle"

        enter(page, "search", "")
        slide(page, "throw_filter", [20, 99])
        eventually(page, lambda: len(rows(page)) == 2)
        for label, count in (("Keep", "2 of 2 faults"), ("Undo", "2 of 4 faults")):
            press(page, label)
            page.get_by_text(count).wait_for()
        page.get_by_text("Split cuts at time 11").wait_for()


def test_a_new_line_is_shown_whole(page, own):
    with pcdask.view(own) as viewer:
        opened(page, viewer, "?line=[[102,302],[145,450]]")
        zoom(page, "line", (3000, 1100), (3500, 1200))
        press(page, "Clear the line")
        press(page, "Draw a line")
        for cell in [(10, 10), (30, 30)]:
            click(page, "map", *position(*cell))
        page.wait_for_timeout(1000)
        eventually(page, lambda: has_colour(picture(page, ".line_plot"), NO_DATA, 2).mean() < 0.02)
        assert has_colour(picture(page, ".line_plot"), "black", 60).mean() > 0.05


def test_a_preview_says_what_it_shows(page, own, tmp_path):
    def is_coloured():
        image = picture(page, ".time_plot")
        return (np.ptp(image, axis=-1) > 60).mean() > 0.15

    with pcdask.view(own) as viewer:
        opened(page, viewer, "?surfaces=[]&overlay=(none)&opacity=1")
        tab(page, "Preview")
        page.locator(".preview select").select_option("spectral_magnitude")
        eventually(page, is_coloured)
        bar = ".preview_legend"
        first = picture(page, bar)
        assert (np.ptp(first, axis=-1) > 60).any()
        press(page, "Save as workflow")
        page.get_by_text("Saved /").wait_for()
        enter(page, "frequency", 100)  # the layers have next to none of that
        page.get_by_text("Saved /").wait_for(state="detached")
        eventually(page, lambda: np.abs(picture(page, bar) - first).max() > 100)  # other numbers
        assert has_colour(picture(page, ".time_plot"), "#fcfdbf", 12).any()  # it fills the bar
        enter(page, "file", "high.yaml")
        press(page, "Save as workflow")
        page.get_by_text("Saved /").wait_for()

        enter(page, "frequency", 900)
        page.locator(".status").get_by_text("frequency").wait_for()
        eventually(page, lambda: not has_colour(picture(page, ".time_plot"), "#fcfdbf", 12).any())
        enter(page, "frequency", 100)
        page.locator(".status").get_by_text("time 1160 ms in").wait_for()
        enter(page, "time_number", 9)
        page.get_by_text("There is no time 9").wait_for()
        enter(page, "time_number", 1164)
        page.get_by_text("There is no time 9").wait_for(state="detached")
        tab(page, "Display")
        page.get_by_text("Overlay: spectral_magnitude (preview)").wait_for()
        assert not page.locator(".overlay select").is_visible()
    saved = (yaml.safe_load((tmp_path / f"{n}.yaml").read_text()) for n in ("tuned", "high"))
    assert len({name for each in saved for name in each["attributes"]}) == 2


def test_three_variables_are_blended(page, model):
    ramp = model.amplitude * 0 + model.crossline
    data = model.amplitude.to_dataset().assign(a=ramp, b=-ramp, c=ramp * 0 + model.inline)
    with pcdask.view(data) as viewer:
        opened(page, viewer, "?overlay=(none)&channel_0=a&channel_1=b&channel_2=c")
        page.locator(".blend select").select_option("rgb")
        eventually(page, lambda: is_drawn(page, "time", 387, 102, "#ff0000"))
        assert is_drawn(page, "time", 302, 167, "#00ffff")


def test_a_2d_line_has_heights_and_throws(page, linked, tmp_path, cli):
    line = pcdask.open(linked)[["amplitude", "fault_probability"]].sel(inline=124, drop=True)
    line = line.rename(crossline="trace")
    # The throw of a fault in dead rock is not known.
    line["amplitude"] = line.amplitude.where(line.trace < 410, 0)
    pcdask.run(line, store := tmp_path / "line.zarr", ["amplitude"], quiet=True)
    cli("surfaces", store, "-o", tmp_path / "f.csv")
    table = pcdask.read_faults(store).table
    (blank,) = table.name[table.throw.isna()]
    with pcdask.view(store) as viewer:
        opened(page, viewer, "?table=1")
        assert not page.get_by_text("Length").count()
        for _ in range(2):
            page.locator(".slick-header-column").get_by_text("Throw").click()
            page.wait_for_timeout(700)
            assert rows(page)[-1] == blank
        page.locator(".slick-cell").get_by_text(rows(page)[0]).click()
        eventually(page, lambda: has_colour(picture(page, ".throw"), "#f4c7b8", 8).mean() > 0.2)
        slide(page, "height_filter", [table.height.min() - 0.5, 9999])
        page.get_by_text("4 of 4 faults").wait_for()
    cli("report", store, "-o", tmp_path / "r.html")
    page.goto((tmp_path / "r.html").as_uri())
    assert has_colour(picture(page, "img[alt=Throw]"), "#f4c7b8", 8).mean() > 0.1
    assert not page.locator("img[alt=Strike]").count()
    assert page.locator("th", has_text="height").count() == 1


def test_the_3d_view_keeps_its_camera(page, own):
    def outline():
        return picture(page, "iframe")[60:, :700].min(axis=-1) < 235

    with pcdask.view(own) as viewer:
        page.goto(viewer.url + "?view=1")
        page.frame_locator("iframe").locator("canvas").first.wait_for()
        eventually(page, lambda: outline().mean() > 0.05)
        first = outline()
        page.mouse.move(800, 500)
        page.mouse.down()
        page.mouse.move(950, 600, steps=4)
        page.mouse.up()
        eventually(page, lambda: (outline() != first).mean() > 0.05)
        page.wait_for_timeout(1000)
        turned = outline()
        page.locator(".colour select").select_option("throw")
        page.frame_locator("iframe").get_by_text("Grey is not known").wait_for()
        eventually(page, lambda: (outline() != turned).mean() < 0.01)


def test_names_in_3d_can_be_read_over_black(page, linked, tmp_path):
    dark = pcdask.open(linked).amplitude * 0 - 1
    faults = pcdask.read_faults(
        write_sticks(tmp_path / "f.txt", [("Low", on_inline("A", n)[-2:]) for n in (30, 40)]),
        like=dark,
    )
    pcdask.plot_3d(dark, surfaces=faults, output=tmp_path / "scene.html")
    page.goto((tmp_path / "scene.html").as_uri())
    assert page.title().endswith("in 3D")

    def white_among_black():
        image = picture(page)[100:, :1100]
        is_white = has_colour(image, "white", 70)
        areas = ndimage.label(is_white)[0]
        return (is_white & (areas != areas[0, 0])).sum()

    eventually(page, lambda: white_among_black() > 100)


def test_a_report_is_true_to_its_flags_and_fits_a_phone(page, own, tmp_path, cli):
    picks = write_sticks(tmp_path / "picks.txt", [("one", on_inline("A", 24))])
    cli("run", own, own, "-a", "envelope,coherence,dip")
    cli("report", own, "-o", "r.html", "--picks", picks, "--coverage", "some", "--inline", 111)
    page.set_viewport_size({"width": 380, "height": 700})
    page.goto((tmp_path / "r.html").as_uri())
    page.get_by_text("only the picks and the rock just beside them count").wait_for()
    assert page.evaluate("document.documentElement.scrollWidth") <= 380
    names = page.locator("table").first.locator("td:first-child").all_inner_texts()
    assert names == ["amplitude", *sorted(names[1:])]
    page.set_viewport_size({"width": 1200, "height": 900})
    page.frame_locator("iframe").locator("canvas").first.wait_for()
    planes = (
        "K3DInstance.then(k3d => Object.values(k3d.getWorld().ObjectsListJson).map(o => o.name))"
    )
    eventually(page, lambda: "inline 111" in page.frames[1].evaluate(planes))


@pytest.mark.parametrize("query", ["", "?table=1", "?line=[[102,302],[145,450]]"])
def test_a_low_window_shows_every_axis(page, own, query):
    page.set_viewport_size({"width": 1366, "height": 650})
    with pcdask.view(own) as viewer:
        opened(page, viewer, query)
        for name in (".time_plot", ".map_plot", ".status"):
            box = page.locator(name).bounding_box()
            assert box["y"] + box["height"] <= 651 and box["x"] + box["width"] <= 1367
        assert "table" not in query or len(rows(page)) == 4


def test_the_environment_lets_no_other_page_in(linked, monkeypatch):
    monkeypatch.setenv("BOKEH_ALLOW_WS_ORIGIN", "*")
    with pcdask.view(linked) as viewer:

        async def connect(origin):
            request = httpclient.HTTPRequest(f"ws{viewer.url[4:]}ws", headers={"Origin": origin})
            token = generate_jwt_token(generate_session_id())
            (await websocket.websocket_connect(request, subprotocols=["bokeh", token])).close()

        loop = ioloop.IOLoop(make_current=False)
        loop.run_sync(lambda: connect(viewer.url[:-1]))
        with pytest.raises(httpclient.HTTPClientError, match="403"):
            loop.run_sync(lambda: connect("http://127.0.0.1:1"))
        loop.close()
