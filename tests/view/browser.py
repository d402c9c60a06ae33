"""Headless Chromium that can reach nothing but loopback."""

import contextlib
import io
import shutil
import time

import numpy as np
import pytest
from PIL import Image, ImageColor
from playwright.sync_api import sync_playwright

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
]


@contextlib.contextmanager
def chromium_page():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("Chromium is not on PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=path,
            args=[*QUIET, "--host-resolver-rules=MAP * ~NOTFOUND , EXCLUDE 127.0.0.1"],
        )
        page = browser.new_page(viewport={"width": 1400, "height": 900})
        page.set_default_timeout(20_000)
        yield page
        browser.close()


def model(name):
    """JavaScript for a Bokeh model."""
    return f"Bokeh.documents[0].get_model_by_name('{name}')"


def slide(page, name, value):
    """What releasing a slider does."""
    page.evaluate(f"value => {model(name)}.setv({{value, value_throttled: value}})", value)


def enter(page, name, value):
    page.locator(f".{name} input").fill(str(value))
    page.locator(f".{name} input").press("Enter")
    page.locator(f".{name} input").blur()


def wait_for_plane(page, pane, title):
    """Its values are the last part to arrive."""
    titles = (
        f"[{model(f'{pane}_plot')}.title.text, {model(f'{pane}_values')}.get_column('title')?.[0]]"
    )
    page.wait_for_function(
        f"title => window.Bokeh?.documents[0] && {titles}.every(each => each == title)", arg=title
    )


def shown(page, pane, layer):
    """An image as the page holds it, and the coordinates of its pixels' centres."""
    source = model(f"{pane}_images" if layer.endswith("_codes") else f"{pane}_values")
    shape, values, x, y, width, height = page.evaluate(
        f"""() => {{
            const names = ['{layer}', 'x', 'y', 'dw', 'dh']
            const [image, ...frame] = names.map(name => {source}.get_array(name)[0])
            return [image.shape, Array.from(image), ...frame]
        }}"""
    )
    up, across = ((np.arange(count) + 0.5) / count for count in shape)
    return np.array(values, np.float32).reshape(shape), x + width * across, y + height * up


def pixel(page, pane, x, y):
    """Where a point of a plot is on the page."""
    return page.evaluate(
        f"""([x, y]) => {{
            const view = Bokeh.index.find_one({model(f"{pane}_plot")})
            const {{left, top}} = view.el.getBoundingClientRect(), frame = view.frame
            return [left + frame.x_scale.compute(x), top + frame.y_scale.compute(y)]
        }}""",
        [float(x), float(y)],
    )


def picture(page, selector=None):
    """What is on the screen, as RGB."""
    shot = (page.locator(selector) if selector else page).screenshot()
    return np.asarray(Image.open(io.BytesIO(shot)).convert("RGB")).astype(int)


def has_colour(image, colour, tolerance=30):
    return np.abs(image - ImageColor.getrgb(colour)).max(axis=-1) <= tolerance


def is_drawn(page, pane, x, y, colour, reach=4):
    """Whether a colour shows near a point of a plot."""
    col, row = map(round, pixel(page, pane, x, y))
    near = picture(page)[row - reach : row + reach + 1, col - reach : col + reach + 1]
    return has_colour(near, colour).any()


def tab(page, title):
    page.locator(".bk-tab").get_by_text(title, exact=True).click()


def press(page, label):
    page.get_by_role("button", name=label, exact=True).click()


def eventually(page, holds):
    """Playwright only hears from the page while it waits."""
    deadline = time.monotonic() + 40
    while time.monotonic() < deadline:
        if holds():
            return
        page.wait_for_timeout(100)
    raise AssertionError("the page never came to that")
