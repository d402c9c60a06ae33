"""`make gallery`: keep one picture of each notebook, from the cell that is tagged "gallery"."""

import base64
import io
import sys
from pathlib import Path

import nbformat
from PIL import Image

GALLERY = Path(__file__).parents[1] / "images" / "notebooks"
LARGEST = (1000, 700)  # pixels

for path in Path(sys.argv[1]).glob("*.ipynb"):
    cells = nbformat.read(path, 4).cells
    (cell,) = (each for each in cells if "gallery" in each.metadata.get("tags", ()))
    png = next(out.data["image/png"] for out in cell.outputs if "image/png" in out.get("data", ()))
    picture = Image.open(io.BytesIO(base64.b64decode(png))).convert("RGB")
    picture.thumbnail(LARGEST)
    picture.save(GALLERY / f"{path.stem}.jpg", quality=80)
