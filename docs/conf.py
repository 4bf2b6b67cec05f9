"""How `make docs` builds the site: from the README, these pages and the tables that they link."""

import html
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

import pmt

project, release = "pmt", pmt.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/**.md", "results/**.md"]
exclude_patterns = [".*", "build", "quick", "results/raw", "unpublished"]
myst_fence_as_directive = ["math"]
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_custom_sections = [("Attributes", "params_style")]
default_role = "literal"
smartquotes = False
napoleon_use_param = False
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"pmt {release}"
html_copy_source = html_show_copyright = False
html_math_renderer = "mathml"

_CONTENTS = {
    "Tutorials": "tutorials/paper tutorials/rivals tutorials/power tutorials/survival "
    "tutorials/table tutorials/wide from-r",
    "Your data": "case-study guide",
    "Your simulations": "simulation planning publishing extending running",
    "Evidence": "results inference benchmarks",
    "Methods": "method robust count-start departures bibliography",
    "The code": "reference upgrading architecture ../CONTRIBUTING",
}


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Add what only the site needs, so that the files stay plain Markdown."""
    if page == root_doc:
        for caption, pages in _CONTENTS.items():
            listed = "\n".join(f"docs/{name}" for name in pages.split())
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{listed}\n```\n"
    elif page.startswith("results/"):
        title = "" if source[0].startswith("#") else f"# {Path(page).name.replace('_', ' ')}\n\n"
        source[0] = f"---\norphan: true\nnosearch: true\n---\n{title}{source[0]}"


def _formula(writer: HTML5Translator, node: nodes.Element) -> None:
    """Write MathML, which a browser draws without loading anything."""
    shown = "block" if isinstance(node, nodes.math_block) else "inline"
    markup = convert(node.astext(), display=shown)
    title = html.escape(node.astext())
    writer.body.append(f'<div style="overflow-x: auto" title="{title}">{markup}</div>')
    raise nodes.SkipNode


def _add_index(app: Sphinx, error: Exception | None) -> None:
    (Path(app.outdir) / "index.html").write_text(
        '<meta http-equiv="refresh" content="0; README.html">'
    )


def setup(app: Sphinx) -> None:
    """Register the index page, the tables of contents and the formulas."""
    app.connect("build-finished", _add_index)
    app.connect("source-read", _complete)
    app.add_html_math_renderer("mathml", (_formula, None), (_formula, None))
