"""Names in a table of a polygon's corners."""

import numpy as np
import pytest

from pcdask import PcdaskError
from pcdask._structure.horizons.outlines import Outline

CORNERS = [(x + east, y) for east in (0, 50) for x, y in ((1, 1), (9, 1), (9, 9), (1, 9))]


def outline(folder, names):
    rows = (f"{name},{x},{y}\n" for name, (x, y) in zip(names, CORNERS, strict=False))
    (folder / "p.csv").write_text("name,x,y\n" + "".join(rows))
    return Outline.in_xy(folder / "p.csv", "")


@pytest.mark.parametrize(
    ("names", "holds"),
    [
        (["Heron", "", "", "", "Tern", "", "", ""], [True, False, True]),
        (["Heron", "", "", "", "Heron", "", "", ""], [True, False, True]),
        (["SW", "SE", "NE", "NW"], [True, False, False]),
    ],
)
def test_names_on_first_rows_or_on_corners(tmp_path, names, holds):
    assert outline(tmp_path, names).holds(np.array([(5, 5), (30, 5), (55, 5)])).tolist() == holds


def test_names_that_cut_a_polygon_are_named_as_the_cause(tmp_path):
    with pytest.raises(PcdaskError, match=r"names cut it.*line 5"):
        outline(tmp_path, ["Heron", "Heron", "Heron", "Herron"])
