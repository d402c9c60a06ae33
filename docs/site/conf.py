"""`make docs` builds the site from the top of the checkout, so that links work there too."""

import tempfile

from jupyter_client import AsyncKernelManager

import pcdask

project, version = "pcdask", pcdask.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/site/index"
include_patterns = [
    "*.md",
    "docs/*.md",
    "docs/methods/*.md",
    "docs/site/*.rst",
    "notebooks/*.ipynb",
]
exclude_patterns = [".*"]  # Wine's folder in .venv has a link to the whole disk
default_role = "code"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
myst_heading_anchors = 3
nb_execution_mode = "force"
nb_execution_timeout = 600
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = True
nb_output_stderr = "remove"
nb_merge_streams = True
html_theme, html_title = "furo", "pcdask"
html_show_copyright = False

# The notebooks' kernels open no port. MyST-NB has no setting for that.
_sockets = tempfile.TemporaryDirectory(dir="/tmp")  # a socket's path must be short
AsyncKernelManager.transport, AsyncKernelManager.ip = "ipc", f"{_sockets.name}/kernel"
