"""Sphinx's settings for `make docs`.

The source folder is the repository, so that a link means the same on the site as in the Markdown.
"""

import re
import runpy
from pathlib import Path

from docutils import nodes
from docutils.utils.math.latex2mathml import tex2mathml
from sphinx import addnodes

from pysurvdp import __version__

project, release = "pysurvdp", __version__
root_doc = "docs/index"
TUTORIALS = ["getting_started", "poverty_map", "plebiscite"]
WITH_OUTPUT = ("docs/tour", "docs/guides/", "docs/adaptive")
"""The pages whose examples are run, so that they show their output."""
with_output = runpy.run_path(str(Path(__file__).with_name("examples.py")))["with_output"]
include_patterns = [
    "docs/**.md",
    "data/README.md",
    "tests/models/schuckers/README.md",
    *(f"vignettes/{name}.py" for name in TUTORIALS),
]
exclude_patterns = [".*", "build", "pysurvdp", "rpkg"]
source_suffix = {".md": "markdown", ".py": "markdown"}

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
myst_enable_extensions = ["dollarmath"]
html_math_renderer = "mathml"  # Browsers set it themselves, so formulas need no script and no network.
smartquotes_action = "D"  # Dashes only: quotes in the docstrings are code.

# A name in backticks is a link if the reference has it, and otherwise code.
default_role = "py:obj"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_google_docstring = False
napoleon_use_param = False
napoleon_custom_sections = ["Returns"]
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "pysurvdp"
html_static_path = ["style.css"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False


def navigation(home: str) -> str:
    """The sidebar: each section of the home page's list of pages, with the first link of each item."""
    trees = []
    for section in home.partition("\n## Pages\n")[2].split("\n### ")[1:]:
        pages = re.findall(r"^- \[(.+?)\]\((\S+)\.(?:md|py)\)", section, re.M)
        entries = "".join(f"{title} <{path}>\n" for title, path in pages)
        trees.append(f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}```\n")
    return "".join(trees)


def tutorial(script: str) -> str:
    """A script of `# %%` cells, as Markdown."""
    cells = re.findall(r"^# %%( \[markdown\])?\n(.*?)(?=^# %%|\Z)", script, re.M | re.S)
    return "\n".join(
        re.sub(r"^# ?", "", cell, flags=re.M) if prose else f"```python\n{cell.strip()}\n```\n"
        for prose, cell in cells
    )


def read_source(app, name, source):
    if name == root_doc:
        source[0] += navigation(source[0])
    elif name.startswith("vignettes/"):
        source[0] = tutorial(source[0])
    elif name.startswith(WITH_OUTPUT):
        source[0] = with_output(source[0], Path(app.outdir, name).parent)


def write_formula(writer, node):
    block = isinstance(node, nodes.math_block)
    formula = tex2mathml(node.astext().strip(), as_block=block)
    writer.body.append(f'<div class="formula">{formula}</div>' if block else formula)
    raise nodes.SkipNode


def hide_private_classes(app, doctree):
    """Each kind of fit has its own `predict`, on a private class. Users call it on a `Fit`."""
    for prefix in doctree.findall(addnodes.desc_addname):
        if ".Fitted" in f".{prefix.astext()}":
            prefix[:] = [nodes.Text("Fit.")]


def write_entrance(app, error):
    if error is None:
        page = f'<!doctype html><title>{project}</title><meta http-equiv="refresh" content="0; url={root_doc}.html">'
        Path(app.outdir, "index.html").write_text(page)


def setup(app):
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
    app.connect("source-read", read_source)
    app.connect("doctree-read", hide_private_classes)
    app.connect("build-finished", write_entrance)
