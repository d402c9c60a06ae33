"""From moving a slider in Chromium until the page has drawn the new picture."""

import shutil
import statistics
from collections.abc import Iterable
from functools import partial
from typing import Any

import pcdask
from benchmarks.common import F3_SHAPE, Bench, seconds, table
from tests.view.browser import chromium_page, model, slide

_DRAWN = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"


def _change(page: Any, slider: str, value: Any) -> None:
    page.evaluate(f"window.before = {model('slice')}.data; null")
    slide(page, slider, value)
    page.wait_for_function(f"window.before !== {model('slice')}.data")
    page.evaluate(_DRAWN)


def _row(page: Any, label: str, slider: str, values: Iterable[Any]) -> list[str]:
    times = []
    for value in values:
        page.wait_for_timeout(700)
        times.append(seconds(partial(_change, page, slider, value)))
    return [label, f"{statistics.median(times):.2f} s", f"{max(times):.2f} s"]


def measure(bench: Bench) -> None:
    if not (shutil.which("chromium") or shutil.which("chromium-browser")):
        print("\nThe viewer is not measured: Chromium is not on PATH.")
        return
    store = bench.folder / "f3.zarr"
    data = pcdask.run(bench.segy(F3_SHAPE, ragged=True), store, "coherence,fusion", quiet=True)
    rows = []
    with pcdask.view(store) as viewer, chromium_page() as page:
        page.goto(viewer.url)
        for dim in ("inline", "crossline", "time"):
            page.get_by_role("button", name=dim, exact=True).click()
            page.locator(".status").get_by_text(f"{dim} ").wait_for()
            positions = data[dim].values[3 :: data.sizes[dim] // 9].tolist()
            rows.append(_row(page, f"Another {dim} slice, with overlay", "position", positions))
        page.locator(".tuned select").select_option("fusion")
        page.get_by_text("Fusion thresholds").wait_for()
        thresholds = ([0.41 + step / 50, 0.9] for step in range(9))
        rows.append(_row(page, "Fusion with other thresholds", "thresholds", thresholds))
        rows.append(_row(page, "Fusion with other scales", "scales", (3, 5, 4, 2, 6, 4)))
    table(["Viewer on F3", "Median", "Slowest"], rows)
