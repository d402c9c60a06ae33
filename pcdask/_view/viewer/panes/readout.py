"""The place and the values under the cursor."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh import models as bk

from pcdask._survey.axes import step_of
from pcdask._survey.placement import apply_affine, is_angular
from pcdask._view.planes import Plane

# X or Y is linear between the `knots` along the picture, and `rises` up it.
_GROUND = """
const [knots, at, rises] = ["knots", format, `${format}_rises`].map(n => ground.get_array(n))
const {x, y} = special_vars
const after = knots.findIndex(knot => knot >= x)
const n = Math.max(1, after < 0 ? knots.length - 1 : after)
const share = (x - knots[n - 1]) / (knots[n] - knots[n - 1])
return (at[n - 1] + share * (at[n] - at[n - 1]) + y * rises[0]).toFixed(ground.tags[0])
"""
# The colours are interpolated, so the values under the cursor come from an image of their own.
_VALUE = """
const [image, x, y, dw, dh] = [format, "x", "y", "dw", "dh"].map(n => values.get_array(n)[0])
const [rows, cols] = image.shape
const cell = (share, count) => Math.min(Math.max(Math.floor(share * count), 0), count - 1)
const row = cell((special_vars.y - y) / dh, rows)
const found = image[row * cols + cell((special_vars.x - x) / dw, cols)]
return String(Number(Math.abs(found) < 1 ? found.toPrecision(4) : found.toFixed(4)))
"""


class Readout:
    """A pane's tooltip."""

    def __init__(self, name: str, plot: Any, image: Any) -> None:
        self._values = bk.ColumnDataSource({}, name=f"{name}_values")
        self._ground = bk.ColumnDataSource({})
        formatters = {
            "$sx": bk.CustomJSHover(args={"ground": self._ground}, code=_GROUND),
            "$sy": bk.CustomJSHover(args={"values": self._values}, code=_VALUE),
        }
        self._hover = bk.HoverTool(
            renderers=[image], tooltips=None, formatters=formatters, attachment="below"
        )
        plot.add_tools(self._hover)

    def show(self, plane: Plane, values: Mapping[str, Any], names: Sequence[str]) -> None:
        """`values` has each layer's image and their frame, and `names` says what they are."""
        place = [("X", "$sx{X}"), ("Y", "$sx{Y}")] if self._place(plane) else []
        self._values.data = {key: [value] for key, value in values.items()}
        self._hover.tooltips = [
            *((str(a.name), f"${key}{{0}}") for a, key in zip(plane.axes, "xy", strict=True)),
            *place,
            *zip(names, ("$sy{base}", "$sy{overlay}"), strict=False),
        ]

    def _place(self, plane: Plane) -> bool:
        """Tell the page where the picture's points lie on the map, if that is known."""
        survey = plane.survey
        (across, up) = (axis.values.astype(float) for axis in plane.axes)
        placement = survey.geometry.placement
        rise = np.zeros(2)
        if placement is not None:
            picked = np.array([0, across.size - 1])
            fixed = np.full(2, plane.index if plane.is_section else 0)
            is_crossline = plane.dim == survey.dims[1]
            xy = apply_affine(placement, *((picked, fixed) if is_crossline else (fixed, picked)))
            if not plane.is_section and up.size > 1:
                rise = placement[1] / step_of(up)
                xy -= rise * up[0]
        elif plane.is_section and plane.dim is None and "cdp_x" in survey.fields:
            picked = np.unique(np.linspace(0, across.size - 1, 2000).astype(int))
            found = survey.fetch(["cdp_x", "cdp_y"], plane.region)()
            xy = np.column_stack([found["cdp_x"], found["cdp_y"]])[picked]
        else:
            return False
        order = np.argsort(across[picked])
        self._ground.tags = [6 if is_angular(survey.xy_units) else 0]
        self._ground.data = {
            "knots": across[picked][order],
            **{name: xy[order, n] for n, name in enumerate("XY")},
            **{f"{name}_rises": np.full(len(order), rise[n]) for n, name in enumerate("XY")},
        }
        return across.size > 1
