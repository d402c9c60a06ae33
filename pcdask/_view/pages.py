"""HTML files that need no network. All that is put into them stays text."""

import base64
import html
import io
from importlib.resources import files
from typing import Any

import jinja2
from matplotlib.figure import Figure

# The browser itself then refuses every request, whatever a script may try.
POLICY = (
    "default-src 'none'; script-src 'unsafe-inline' 'unsafe-eval' blob:; style-src "
    "'unsafe-inline'; img-src data: blob:; font-src data:; worker-src blob:; "
    "connect-src data: blob:"
)


def render(template: str, **values: Any) -> str:
    source = (files(__package__) / template).read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    return environment.from_string(source).render(policy=POLICY, **values)


def as_address(figure: Figure) -> str:
    """A picture that is its own address."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="jpeg", dpi=110, pil_kwargs={"quality": 88})
    return "data:image/jpeg;base64," + base64.b64encode(buffer.getvalue()).decode()


def framed(page: str, height: str) -> str:
    """A page inside another."""
    style = f"width: 100%; height: {height}; border: 0"
    return f'<iframe title="3D view" style="{style}" srcdoc="{html.escape(page)}"></iframe>'
