"""From a key or a slider in Chromium until the page has drawn the new picture."""

import shutil
import statistics
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pcdask
from benchmarks.common import F3_SHAPE, PCDASK, Bench, cached, process, remove, seconds, table
from benchmarks.scale import TEN_TIMES_F3
from tests.view.browser import chromium_page, model, slide, wait_for_plane

_DRAWN = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
_MOVES = 15


def _change(page: Any, pane: str, act: Callable[[], None]) -> None:
    page.evaluate(f"window.before = {model(f'{pane}_images')}.data; null")
    act()
    page.wait_for_function(f"window.before !== {model(f'{pane}_images')}.data")
    page.evaluate(_DRAWN)


def _times(page: Any, pane: str, acts: Iterable[Callable[[], None]]) -> list[float]:
    times = []
    for act in acts:
        page.wait_for_timeout(500)
        times.append(seconds(partial(_change, page, pane, act)))
    return times


def _slice_changes(store: Path) -> dict[str, list[float]]:
    found, data = {}, pcdask.open(store).amplitude
    with pcdask.view(store) as viewer, chromium_page() as page:
        page.goto(viewer.url)
        wait_for_plane(page, "time", f"time {data.time.values[data.time.size // 2]:g} ms")
        page.wait_for_timeout(3000)
        for dim, size in data.sizes.items():
            page.get_by_role("button", name=dim, exact=True).click()
            steps = [partial(page.keyboard.press, "PageDown")] * _MOVES
            jumps = (
                partial(slide, page, f"{dim}_slider", n) for n in range(3, size, size // _MOVES)
            )
            found[f"The next {dim} slice"] = _times(page, str(dim), steps)
            found[f"Any other {dim} slice"] = _times(page, str(dim), jumps)
    return found


def measure(bench: Bench) -> None:
    if not (shutil.which("chromium") or shutil.which("chromium-browser")):
        print("\nThe viewer is not measured: Chromium is not on PATH.")
        return
    store, found = bench.folder / "viewed.zarr", []
    for shape in (F3_SHAPE, TEN_TIMES_F3):
        source = bench.segy(shape, ibm=False, ragged=True)
        process(*PCDASK, "run", source, store, "-a", "coherence")
        remove(source)
        cached(store)
        found.append(_slice_changes(store))
        remove(store)
    rows = []
    for label in found[0]:
        small, large = (statistics.median(each[label]) for each in found)
        cells = (f"{statistics.median(e[label]):.2f} s ({max(e[label]):.2f})" for e in found)
        rows.append([label, *cells, f"{large / small:.1f}x"])
    table(["With an overlay: median (slowest)", "F3", "Ten times F3", "Ratio"], rows)
