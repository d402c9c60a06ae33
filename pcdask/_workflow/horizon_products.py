"""Horizons that are tracked from seeds, kept in the store, and written for other programs."""

import os
from collections.abc import Sequence

import numpy as np

from pcdask._attributes import registry
from pcdask._errors import PcdaskError, flag
from pcdask._files.location import Location
from pcdask._formats import export
from pcdask._parameters import FLAG, TEXT, Parameter
from pcdask._report import Reporter
from pcdask._store.derived import Wanted
from pcdask._structure.horizons.options import FILE_PARAMETERS
from pcdask._structure.tracking.seeds import names_in
from pcdask._structure.tracking.stored import OpenedHorizon, StoredHorizon, wanted_options
from pcdask._structure.tracking.tracked import PARAMETERS
from pcdask._survey.survey import HORIZON_MARKS
from pcdask._workflow.products import EACH_NAME, Product, check_map_path, reads, writes


class Track(Product):
    """One horizon, or all that a file of seeds names."""

    parameters = (
        reads("seeds", "a table of picks: one, many, or whole lines", "a file of seeds"),
        Parameter(
            "name",
            None,
            TEXT,
            "what the store calls it; by default the name in the file, or that of the output",
        ),
        writes("path", f"write it; with {EACH_NAME} in it, each gets a file", check_map_path),
        writes(
            "confidence", "write the map of its confidence; what was filled is 0", check_map_path
        ),
        writes("plot", "draw it, with its confidence and its seeds"),
        Parameter("variable", "amplitude", TEXT, "the variable to track in"),
        *PARAMETERS,
        Parameter("ignore_faults", False, FLAG, "track as if the store kept no faults"),
        *(each for each in FILE_PARAMETERS if each.name != "name"),
    )
    derived_kind = StoredHorizon

    @property
    def variables(self) -> tuple[str, ...]:
        return ()

    def prepare(self) -> None:
        options = self.options
        seeds = self.inputs["seeds"]
        named = names_in(seeds, options)
        if options["name"] and len(named) > 1 and options["name"] not in named:
            raise PcdaskError(
                f"{seeds} has no seeds of {options['name']}. It has {', '.join(named)}."
            )
        self.names = [options["name"]] if options["name"] else named or [self._usual_name()]
        for name in self.names:
            if not registry.is_free(name):
                raise PcdaskError(
                    f"{name!r} cannot name a horizon. Give it letters, digits and underscores that "
                    f"pcdask does not use, with {flag('name')} or in {seeds}."
                )
        for key in ("path", "confidence", "plot"):
            self.name_files(key, self.names)
        self._wanted = [
            Wanted(StoredHorizon, wanted_options(name, seeds, options | {"after": self.names[:n]}))
            for n, name in enumerate(self.names)
        ]

    def _usual_name(self) -> str:
        path = self.options["path"]
        stem = os.path.splitext(Location(path).name)[0] if path else ""
        return stem if registry.is_free(stem) else "horizon"

    def wanted(self, products: Sequence[Product]) -> list[Wanted]:
        return self._wanted

    def make(self, horizons: Sequence[OpenedHorizon], reporter: Reporter) -> None:
        for horizon in horizons:
            tracked, name = horizon
            share = np.mean(np.isfinite(tracked.z) & ~tracked.is_filled)
            filled = (
                f", and filled on {tracked.is_filled.mean():.0%}" if tracked.is_filled.any() else ""
            )
            reporter.say(f"{name} is tracked on {share:.0%} of the traces{filled}.")
            z = horizon.map
            maps = {"path": z, "confidence": z.confidence.rename(f"{name}_confidence")}
            for key, values in maps.items():
                if file := self.file_for(key, name):
                    export.export_map(values.drop_vars(HORIZON_MARKS), file, reporter)
            if file := self.file_for("plot", name):
                from pcdask._view import charts, pictures  # Matplotlib is slow to import

                pictures.save(charts.draw_tracked(horizon), file)
