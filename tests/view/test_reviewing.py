"""Faults in the viewer, in 3D and in the report."""

import base64
import io
import re
import shutil
import zlib

import msgpack
import numpy as np
import pytest
import xarray as xr
from picks.scene import crossline_of, on_inline, write_sticks
from PIL import Image
from support import noise, placed, write_cube
from view.browser import enter, eventually, model, pixel, shown, slide, wait_for_plane
from view.conftest import NAMES

import pcdask
from pcdask._view.planes import FaultLines
from pcdask._view.scene import apart

pytestmark = pytest.mark.slow
MARKUP = "<img/src=x/onerror=top.pwned=1>"


def column(page, source, name):
    return page.evaluate(f"Array.from({model(source)}.get_array('{name}'))")


def test_find_filter_merge_reload_and_export(page, linked, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = shutil.copytree(linked, tmp_path / "s.zarr")
    picks = write_sticks(tmp_path / "picks.txt", [("mine", on_inline("B", 24, 2))])
    ids = {fault.name: fault.id for fault in pcdask.read_faults(store)}

    def press(label):
        page.get_by_role("button", name=label, exact=True).click()

    def drawn(source):
        return set(column(page, source, "id"))

    with pcdask.view(store, picks=picks) as viewer:
        page.goto(viewer.url)
        wait_for_plane(page, "inline", "inline 124")
        eventually(page, lambda: drawn("inline_faults") == set(ids.values()))
        x, y, of = (np.array(column(page, "inline_faults", key)) for key in ("x0", "y0", "id"))
        is_west = of == ids["West"]
        right = 300 + crossline_of("A", 24, (y[is_west] - 1000) / 4)
        np.testing.assert_allclose(x[is_west], right, atol=0.6)
        assert np.nanmedian(column(page, "inline_sticks", "x")) == pytest.approx(432, abs=0.5)

        page.mouse.move(*pixel(page, "inline", 330, 1160))
        page.get_by_text(re.compile(r"West, slope \d+ ms/km, throw 5[56]\S* ms")).wait_for()
        page.mouse.click(*pixel(page, "inline", 330, 1160))
        eventually(page, lambda: drawn("time_chosen") == drawn("inline_chosen") == {ids["West"]})

        page.locator(".bk-tab").get_by_text("Faults").click()
        enter(page, "search", "east")
        wait_for_plane(page, "crossline", "crossline 430")
        assert np.nanmedian(column(page, "profile", "median")) == pytest.approx(48, abs=2)
        enter(page, "search", "")
        slide(page, "throw_filter", [0, 20])
        page.get_by_text("2 of 4 faults").wait_for()
        eventually(page, lambda: drawn("time_faults") == {ids["Inner_w"], ids["Inner_e"]})
        page.locator(".slick-cell").get_by_text("Inner_w").click()
        page.locator(".slick-cell").get_by_text("Inner_e").click(modifiers=["Control"])
        eventually(page, lambda: len(drawn("time_chosen")) == 2)
        press("Merge")
        page.get_by_text("Saved: merge Inner_w Inner_e").wait_for()
        press("Drop")
        page.get_by_text("0 of 2 faults").wait_for()
        press("Undo")
        page.get_by_text("Undone: drop Inner_w").wait_for()

        title = page.evaluate(f"{model('crossline_plot')}.title.text")
        page.reload()
        wait_for_plane(page, "crossline", title)
        page.get_by_text("1 of 3 faults").wait_for()
        slide(page, "throw_filter", [0, 99])
        page.get_by_text("3 of 3 faults").wait_for()
        enter(page, "export_file", "picks.txt")
        press("Export shown")
        page.get_by_text("nothing that a command reads is ever replaced").wait_for()
        enter(page, "export_file", "out.txt")
        press("Export shown")
        page.get_by_text("Wrote 3 faults").wait_for()

        page.locator(".slick-cell").get_by_text("West").click()
        eventually(page, lambda: drawn("time_chosen") == {ids["West"]})
        press("Split")
        page.get_by_text("Saved: split West at time").wait_for()
        enter(page, "new_name", "Upper")
        press("Rename")
        page.get_by_text("Saved: rename West Upper").wait_for()
        enter(page, "search", "Upper")
        page.get_by_text("1 of 4 faults").wait_for()
        press("Keep")
        page.get_by_text("1 of 1 fault", exact=True).wait_for()
        page.locator(".bk-tab").get_by_text("3D").click()
        page.frame_locator("iframe").get_by_text("1 fault. Heights are not to scale").wait_for()
        page.frame_locator("iframe").locator("canvas").first.wait_for()
    exported = pcdask.read_faults("out.txt")
    assert set(exported.table.name) == {"West", "Inner_w", "East"}
    assert np.ptp(exported["Inner_w"].lines[:, 1]) > 27  # it has both parts
    assert list(pcdask.read_faults(store).table.name) == ["Upper"]


def test_buttons_act_on_the_rows_that_are_on_the_screen(page, linked, tmp_path):
    store = shutil.copytree(linked, tmp_path / "s.zarr")

    def search(text, *names):
        page.locator(".search input").fill(text)
        cells = page.locator(".slick-cell.l0")
        eventually(page, lambda: sorted(cells.all_inner_texts()) == sorted(names))

    def choose(name):
        page.locator(".slick-cell").get_by_text(name).click()
        title = f"{model('throw')}.title.text"
        eventually(page, lambda: page.evaluate(title).startswith(name))

    with pcdask.view(store) as viewer:
        page.goto(viewer.url)
        wait_for_plane(page, "inline", "inline 124")
        page.locator(".bk-tab").get_by_text("Faults").click()
        search("Inner_w", "Inner_w")
        search("Inner_e", "Inner_e")
        choose("Inner_e")
        search("es", "West")
        page.keyboard.type("t")
        assert page.locator(".search input").input_value() == "est"
        page.get_by_role("button", name="Drop").click()
        page.get_by_text("Choose a fault first").wait_for()
        search("", *NAMES)
        page.locator(".slick-header-column").get_by_text("Name").click()
        choose("West")
        search("e", *NAMES)
        search("Inner", *NAMES[1:3])
        search("", *NAMES)
        assert not page.locator(".slick-cell.selected").count()
        choose("East")
        enter(page, "new_name", "Far")
        page.get_by_role("button", name="Rename").click()
        search("", *NAMES[:3], "Far")
        choose("West")
        page.get_by_role("button", name="Drop").click()
        search("", *NAMES[1:3], "Far")

        pcdask.read_faults(store).rename("Inner_w", "Theirs")
        search("", "Theirs", "Inner_e", "Far")
        page.get_by_role("button", name="Undo").click()
        page.get_by_text("Undone: drop West").wait_for()
    assert set(pcdask.read_faults(store).table.name) == {"West", "Theirs", "Inner_e", "Far"}


def test_one_crossline_is_a_section_and_fine_layers_do_not_alias(page, tmp_path):
    samples = np.arange(3000)
    values = np.cos(2 * np.pi * samples / 400) + np.cos(2 * np.pi * samples / 4.3)
    source = write_cube(tmp_path / "in.sgy", np.tile(values, (30, 1, 1)), interval=1000)
    with pcdask.view(source) as viewer:
        page.goto(viewer.url)
        wait_for_plane(page, "plane", "crossline 1")
        assert page.evaluate(model("north")) is None
        image, _, times = shown(page, "plane", "base")
    assert len(times) < 1000
    np.testing.assert_allclose(image[2:-2, 0], np.cos(2 * np.pi * times[2:-2] / 400), atol=0.1)


def test_lines_follow_their_cells_and_stay_apart():
    image = np.zeros((40, 30))
    rows = np.arange(40)
    image[rows, np.rint(3 + 0.4 * rows).astype(int)] = 5
    image[rows, np.rint(4 + 0.4 * rows).astype(int)] = 9
    lines = FaultLines.of(image, 100.0 + np.arange(30), 4.0 * rows)
    for id, first in ((5, 103), (9, 104)):
        x, y = lines.only([id]).ends.T
        assert np.abs(y[1] - y[0]).sum() == pytest.approx(4 * 39)
        assert np.abs(x - first - 0.1 * y).max() < 0.45
    assert len(lines.ids) < 20
    assert lines.nearest(np.array([112.4, 80]), np.array([0.1, 1]), 6) == 9
    assert lines.nearest(np.array([125, 8]), np.array([0.1, 1]), 6) == 0


def test_plot_names_the_faults(linked):
    figure = pcdask.plot(linked, "amplitude", inline=124, labels=True)
    places = {each.get_text(): each.get_position()[0] for each in figure.axes[0].texts}
    assert tuple(sorted(places, key=places.get)) == NAMES


def test_names_in_3d_are_raised_only_if_they_would_overlap():
    places = np.array([(0, 0, 0), (0.01, 0, 0), (0.4, 0, 0)], np.float32)
    moved = apart(["Fault_001", "Fault_002", "Fault_003"], places) - places
    assert np.argwhere(moved).tolist() == [[1, 2]]
    assert 0.016 < moved[1, 2] < 0.05


def objects_in(html):
    packed = base64.b64decode(re.search(r"var data = '([^']*)'", html)[1])
    return {each["name"]: each for each in msgpack.unpackb(zlib.decompress(packed))["objects"]}


def array_of(packed):
    return np.frombuffer(packed["data"], packed["dtype"]).reshape(packed["shape"])


def test_the_3d_view_has_true_shapes_and_each_pixel_in_its_place(linked):
    data = pcdask.open(linked)
    faults = pcdask.read_faults(linked, velocity=2000)[["West"]]
    horizon = xr.full_like(data.cdp_x, 1100).reset_coords(drop=True)
    scene = pcdask.plot_3d(
        data,
        surfaces=faults,
        horizons=horizon,
        inline=110,
        time=1200,
        exaggeration=3,
        colour="throw",
    )
    assert "Vertical exaggeration 3." in scene.html
    objects = objects_in(scene.html)
    drawn = array_of(objects["Faults"]["vertices"]).reshape(-1, 3)
    right = faults[0].points * (1, 1, -3)  # 1 ms is drawn as 1 m
    scale = np.ptp(drawn[:, 0]) / np.ptp(right[:, 0])
    np.testing.assert_allclose((drawn - drawn[0]) / scale, right - right[0], atol=1)
    level = array_of(objects["Horizon 1"]["vertices"]).reshape(-1, 3)[:, 2]
    np.testing.assert_allclose((level - drawn[0, 2]) / scale + right[0, 2], -3300, atol=1)
    picture = Image.open(io.BytesIO(array_of(objects["inline 110"]["emissive_map"]).tobytes()))
    section = data.amplitude.sel(inline=110, time=slice(None, 1200)).values
    assert np.corrcoef(np.asarray(picture)[..., 0].ravel(), section.T.ravel())[0, 1] > 0.97


def test_a_browser_draws_the_sections_upright(page, tmp_path):
    black_on_top = placed(np.broadcast_to(np.where(np.arange(40) < 12, -1.0, 0.1), (20, 20, 40)))
    pcdask.plot_3d(black_on_top, output=tmp_path / "scene.html")
    page.set_viewport_size({"width": 900, "height": 400})
    page.goto((tmp_path / "scene.html").as_uri())

    def highest_drawn():
        column = np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("L"))[45:, 430]
        return column[column < 240][3:6]

    eventually(page, lambda: highest_drawn().size == 3)
    assert highest_drawn().max() < 50


def test_a_report_holds_only_what_was_asked_for(linked, tmp_path, cli):
    sticks = [("one", on_inline("A", 24)), ("two", on_inline("a", 24))]
    picks = write_sticks(tmp_path / "picks.txt", sticks)
    cli("report", linked, "-o", tmp_path / "r.html", "--picks", picks, "--keep", "name=West")
    text = (tmp_path / "r.html").read_text()
    assert "<td>West</td>" in text and not re.search(r"Inner_|Fault_0", text)
    source = write_cube(tmp_path / "in.sgy", noise((9, 9, 9)), text="C 1 CLIENT HERON OIL")
    for flags in ([], ["--textual-header"]):
        cli("report", source, "-o", tmp_path / "r.html", *flags)
        assert ("HERON OIL" in (tmp_path / "r.html").read_text()) == bool(flags)


def test_the_report_needs_nothing_and_keeps_text_as_text(page, linked, tmp_path, cli):
    picks = write_sticks(tmp_path / "picks.txt", [(MARKUP, on_inline("A", 24))])
    cli("report", linked, "-o", tmp_path / "report.html", "--picks", picks, "--keep", "throw=20:")
    write_cube(tmp_path / "in.sgy", noise((9, 9, 9)), text=f"C 1 </pre>{MARKUP}")
    workflow = "input: in.sgy\noutput: s.zarr\nattributes: coherence\n"
    workflow += "report: {path: plain.html, textual_header: true}\n"
    (tmp_path / "w.yaml").write_text(workflow)
    cli("workflow", tmp_path / "w.yaml", "--workers", 1)
    for name, words in {
        "report.html": (
            "keeps 4 faults. This report shows only the 2 chosen by throw=20:",
            "West",
            MARKUP,
            "recall 1.00",
        ),
        "plain.html": ("Read from in.sgy", f"C 1 </pre>{MARKUP}", "steering = True", "keeps no"),
    }.items():
        page.goto((tmp_path / name).as_uri())
        page.frame_locator("iframe").locator("canvas").first.wait_for()
        text = page.locator("body").text_content()
        assert [word for word in words if word not in text] == []
        assert str(tmp_path) not in text
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 300)")
        assert page.evaluate("window.pwned") is None
