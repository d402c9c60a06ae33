"""From a key or a slider in Chromium until the page has drawn the new picture."""

import shutil
import statistics
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import pcdask
from benchmarks.common import F3_SHAPE, PCDASK, Bench, cached, process, remove, seconds, table
from benchmarks.large.scale import TEN_TIMES_F3
from tests.view.browser import chromium_page, model, slide, wait_for_plane

_DRAWN = "new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))"
_MOVES = 15


def _change(page: Any, source: str, act: Callable[[], None]) -> None:
    page.evaluate(f"window.before = {model(source)}.data; null")
    act()
    page.wait_for_function(f"window.before !== {model(source)}.data")
    page.wait_for_function(f"!{model(source.partition('_')[0] + '_plot')}.hold_render")
    page.evaluate(_DRAWN)


def _times(page: Any, source: str, acts: Iterable[Callable[[], None]]) -> list[float]:
    times = []
    for act in acts:
        page.wait_for_timeout(500)
        times.append(seconds(partial(_change, page, source, act)))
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
            found[f"The next {dim} slice"] = _times(page, f"{dim}_images", steps)
            found[f"Any other {dim} slice"] = _times(page, f"{dim}_images", jumps)
    return found


def _reviewing(bench: Bench) -> None:
    """With all of F3's faults."""
    store = bench.folder / "faults.zarr"
    process(
        *PCDASK,
        "run",
        bench.segy(F3_SHAPE, ibm=False, ragged=True),
        store,
        "-a",
        "fault_probability",
    )
    process(*PCDASK, "surfaces", store, "-o", bench.folder / "faults.csv")
    review(store, bench.folder / "report.html")
    remove(store)


def review(store: Path, report: Path) -> None:
    found = _slice_changes(store)
    with pcdask.view(store) as viewer, chromium_page() as page:
        page.goto(f"{viewer.url}?table=1")
        page.get_by_text(" ms in ").wait_for()
        page.wait_for_timeout(3000)
        lengths = range(400, 1900, 100)
        filters = (partial(slide, page, "length_filter", [low, 99_999]) for low in lengths)
        found["A filter"] = _times(page, "time_faults", filters)
    rows = [[name, f"{statistics.median(t):.2f} s ({max(t):.2f})"] for name, t in found.items()]
    taken = seconds(partial(process, *PCDASK, "report", store, "-o", report))
    rows.append(["The report", f"{taken:.0f} s, {report.stat().st_size / 1e6:.1f} MB"])
    table([f"With F3's {len(pcdask.read_faults(store)):,} faults", "Median (slowest)"], rows)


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
    _reviewing(bench)
