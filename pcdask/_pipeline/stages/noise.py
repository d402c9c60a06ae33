"""The first pass over tiled slices, which finds each slice's noise from all of its tiles.

A tile's histograms take megabytes, so workers leave them in the store, and pool them from there.
"""

import json
import threading
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

import numpy as np

from pcdask._activity import Pass
from pcdask._engine import evaluate as ev
from pcdask._engine.definition import Step
from pcdask._kernels.congruency.noise import Tally
from pcdask._pipeline.stages.work import StageContext
from pcdask._regions import Region
from pcdask._store.scratch.shelf import Arrays, FolderShelf

NoisePass = Callable[[], ev.Tallies]


def pooled_levels(
    context: StageContext,
    about: object,
    steps: Sequence[Step],
    tiles: Mapping[int, Sequence[Region]],
    survey_of: Callable[[Region], NoisePass],
) -> dict[int, ev.NoiseLevels]:
    """For each slab of slices, given its tiles. `about` names all that the levels depend on."""
    pooled = context.checkpoints("levels", about)
    surveyed = context.checkpoints("noise", about)
    shelf = FolderShelf(surveyed.folder)
    numbered = {
        slab: {slab * len(own) + n: tile for n, tile in enumerate(own)}
        for slab, own in tiles.items()
    }
    lacking = (own for slab, own in numbered.items() if pooled.get(slab) is None)
    left = [(n, tile) for own in lacking for n, tile in own.items() if not surveyed.has(n)]
    tasks = (partial(_survey, survey_of(tile), shelf, str(number)) for number, tile in left)
    total = sum(map(len, tiles.values()))
    for _ in context.runner.gather(Pass("noise", total, total - len(left)), tasks):
        pass
    found = context.runner.checkpointed(
        "levels",
        pooled,
        numbered,
        lambda own: partial(_pool, steps, [shelf.get(str(number), {}) for number in own]),
    )
    threading.Thread(target=surveyed.discard).start()  # the workers need not wait for that
    return {slab: _levels_from(arrays) for slab, arrays in found.items()}


def _survey(survey: NoisePass, shelf: FolderShelf, name: str) -> Arrays:
    found = {(*key, c): tally for key, each in survey().items() for c, tally in each.items()}
    tallies = found.values()
    arrays = {
        "keys": np.array(json.dumps(list(found))),
        "stops": np.cumsum([len(tally.bins) for tally in tallies], dtype=int),
        "bins": np.concatenate([[], *(tally.bins for tally in tallies)]).astype(np.uint16),
        "counts": np.concatenate([[], *(tally.counts for tally in tallies)]).astype(np.uint32),
        "ranges": np.array([(tally.low, tally.high) for tally in tallies]),
    }
    return shelf.put(name, arrays)


def _tallies_from(arrays: Arrays) -> ev.Tallies:
    bins, counts = (np.split(arrays[name], arrays["stops"]) for name in ("bins", "counts"))
    rows = zip(json.loads(str(arrays["keys"])), bins, counts, arrays["ranges"], strict=False)
    tallies: ev.Tallies = {}
    for (label, index, channel), own_bins, own_counts, (low, high) in rows:
        tallies.setdefault((label, index), {})[channel] = Tally(own_bins, own_counts, low, high)
    return tallies


def _pool(steps: Sequence[Step], tiles: Sequence[Callable[[], Arrays]]) -> Arrays:
    tallies = reduce(ev.merge_tallies, (_tallies_from(read()) for read in tiles))
    levels = ev.noise_levels(steps, tallies)
    rows = [[*key, c, *map(float, v)] for key, each in levels.items() for c, v in each.items()]
    return {"levels": np.array(json.dumps(rows))}


def _levels_from(arrays: Arrays) -> ev.NoiseLevels:
    levels: ev.NoiseLevels = {}
    for label, index, channel, sigma, floor in json.loads(str(arrays["levels"])):
        levels.setdefault((label, index), {})[channel] = (sigma, floor)
    return levels
