"""Sphinx settings. `make docs` builds the site, which needs no network to build or to read."""

import logging
import sys
from pathlib import Path

import sdla_xr

sys.path.insert(0, str(Path(__file__).parent / "_ext"))

# It would list every glyph of the PDF that a guide writes.
logging.getLogger("fontTools").setLevel(logging.WARNING)

project = "sdla_xr"
release = sdla_xr.__version__
html_title = f"{project} {release}"
html_theme = "furo"
html_static_path = ["_static"]
html_css_files = ["wide.css"]
html_show_copyright = False
html_show_sourcelink = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc", "run_examples", "generate_reference"]
source_suffix = {".md": "markdown", ".ipynb": "markdown", ".rst": "restructuredtext"}
default_role = "literal"
myst_heading_anchors = 3
autodoc_typehints = "none"  # the docstrings give the types, with their units
add_module_names = False
numpydoc_show_class_members = False
