"""Settings of the manual. Build it with `python -m sphinx docs build/manual`."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

from replicate import __version__

project = "replicate"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_rtype = False

html_theme = "furo"
html_title = f"replicate {release}"
html_show_copyright = False
html_math_renderer = "mathml"


def write_mathml(translator, node):
    """Browsers render MathML themselves, so the manual needs no script and no network."""
    if isinstance(node, nodes.math_block):
        formula = convert(node.astext(), display="block")
        translator.body.append(f'<div style="overflow-x: auto; padding: 0.5em 0">{formula}</div>')
    else:
        translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def warn_of_garbling(app, what, name, item, options, lines):
    """Napoleon takes words for a type, in two cases that read well in the source."""
    for line in lines:
        if line.startswith(":type:"):
            advice = "has a colon in its first line"
        elif re.match(r":ivar [^:]*,", line):
            advice = "lists several attributes on one line"
        else:
            continue
        logging.getLogger(__name__).warning("The docstring of %s %s.", name, advice)


def setup(app):
    app.connect("autodoc-process-docstring", warn_of_garbling, priority=900)  # After Napoleon.
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
