"""The site's settings. `make docs` builds it into build/site."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import emitomo

sys.path.append(str(Path(__file__).parent))
import reference_pages

project, version = "emitomo", emitomo.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
    "sphinx-mathjax-offline",
]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_custom_sections = [("Attributes", "params_style")]  # without their private types
html_theme, html_title = "furo", "emitomo"
html_static_path, html_css_files = ["site.css"], ["site.css"]
html_show_copyright = html_show_sourcelink = False
sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py",
    "within_subsection_order": reference_pages.example_order,
    "download_all_examples": False,
    "write_computation_times": False,
    "remove_config_comments": True,
    "capture_repr": (),
    "min_reported_time": 600,
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the order above is a function

reference_pages.write_all(Path(__file__).with_name("reference"))


def link_to_the_gallery(_app: object, _name: str, source: list[str]) -> None:
    """In the repository a page links to an example's script, and on the site to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])


def without_private_arguments(*event: Any) -> tuple[str, None] | None:
    thing, text = event[3], event[5]
    if not text or not re.search(r"[( ]_", text):
        return None
    own = [p for name, p in inspect.signature(thing).parameters.items() if name[0] != "_"]
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in own])), None


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_the_gallery)
    app.connect("autodoc-process-signature", without_private_arguments)
