"""Settings of the manual. Build it with `python -m sphinx docs build/manual`."""

from docutils import nodes
from latex2mathml.converter import convert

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


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
