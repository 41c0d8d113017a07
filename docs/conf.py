"""Sphinx's settings. The sources are the README, the manual and the notebooks, where they lie."""

import pathlib
import re
import shutil

from docutils import nodes
from docutils.utils.math import latex2mathml

import jaxpdmp

project, release, copyright = "jaxpdmp", jaxpdmp.__version__, "The jaxpdmp developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**", "notebooks/*.ipynb"]
exclude_patterns = ["docs/templates"]
templates_path = [str(pathlib.Path(__file__).parent / "templates")]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks, and `make notebooks` stores their output

default_role = "code"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
autosummary_generate = ["docs/reference.rst"]
autosummary_filename_map = {  # these would share a file where names ignore case
    f"jaxpdmp.{name}": f"jaxpdmp.{name}-class"
    for name in jaxpdmp.__all__
    if name != name.lower() and name.lower() in jaxpdmp.__all__
}
napoleon_use_ivar = True
napoleon_use_rtype = napoleon_attr_annotations = False

html_theme = "furo"
html_title = f"jaxpdmp {release}"
html_math_renderer = "mathml"  # which browsers typeset with no script, and offline
html_show_sourcelink = html_copy_source = False


def list_pages(app, name, source):
    """Make the navigation from the links in the README's table and on the notebooks' page."""
    if name in (root_doc, "docs/notebooks"):
        listing = source[0].rpartition("## The manual")[2]
        pages = dict.fromkeys(re.findall(r"\]\(([^)#]+)\.(?:md|rst|ipynb)\)", listing))
        source[0] += "\n```{toctree}\n:hidden:\n\n" + "\n".join(pages) + "\n```\n"


def hide_private_fields(app, what, name, value, options, signature, returns):
    """A result has private fields, and is made by a function rather than by its constructor."""
    return ("", None) if re.search(r"[( ]_\w", signature or "") else None


def explain_statuses(app, what, name, value, options, lines):
    """Describe each status by the message that a user gets for it."""
    if value is jaxpdmp.Status:
        lines += ["", *(f"- `{own.name}` ({own.value}): {own.message}." for own in value), ""]


def write_mathml(translator, node):
    mathml = latex2mathml.tex2mathml(node.astext(), as_block=isinstance(node, nodes.math_block))
    translator.body.append(mathml)
    raise nodes.SkipNode


def write_index(app, error):
    if error is None:
        site = pathlib.Path(app.outdir)
        shutil.copy(site / "README.html", site / "index.html")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("autodoc-process-signature", hide_private_fields)
    app.connect("autodoc-process-docstring", explain_statuses)
    app.connect("source-read", list_pages)
    app.connect("build-finished", write_index)
