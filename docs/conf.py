"""The site's settings. `make docs` builds it into build/site."""

import re
import sys
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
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
]
default_role = "code"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
autodoc_typehints, autodoc_member_order, napoleon_use_ivar = "none", "bysource", True
html_theme, html_title = "furo", "emitomo"
html_math_renderer = "mathml"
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
    "show_signature": False,
}
suppress_warnings = ["config.cache"]  # the order above is a function

reference_pages.write_all(Path(__file__).with_name("reference"))


def link_to_the_gallery(_app: object, _name: str, source: list[str]) -> None:
    """In the repository a page links to an example's script, and on the site to its page."""
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](gallery/\1.rst)", source[0])


def as_mathml(writer: Any, node: nodes.Element) -> None:
    """Browsers typeset it themselves, so the site needs no network."""
    is_block = isinstance(node, nodes.math_block)
    text = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div style="margin: 1em 0">{text}</div>' if is_block else text)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (as_mathml, None), (as_mathml, None))
    app.connect("source-read", link_to_the_gallery)
