"""Headless Chromium that can reach nothing but loopback."""

import contextlib
import shutil

import pytest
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
        page.set_default_timeout(90_000)
        yield page
        browser.close()


def model(name):
    """JavaScript for a Bokeh model."""
    return f"Bokeh.documents[0].get_model_by_name('{name}')"


def slide(page, name, value):
    """What releasing a slider does."""
    page.evaluate(f"value => {model(name)}.setv({{value, value_throttled: value}})", value)
