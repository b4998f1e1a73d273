"""Sphinx's settings. `make docs` builds the manual into site/, and fails on a broken link."""

import re

from stormgrid import __version__

project, version, release = "stormgrid", __version__, __version__
extensions = ["myst_parser"]
myst_heading_anchors = 4
html_theme, html_title = "furo", f"stormgrid {__version__}"
html_show_copyright = False
smartquotes = False  # a value that is copied into a pipeline needs straight quotes
suppress_warnings = ["misc.highlighting_failure"]


def add_contents(_app, page, source):
    """The sidebar follows the lists of index.md, so that no page needs Sphinx's own markup."""
    if page == "index":
        for heading, listed in re.findall(r"(?m)^## (.*)\n\n((?:- .*\n)+)", source[0]):
            entries = "\n".join(f"{t} <{p}>" for t, p in re.findall(r"\[(.*)\]\((.*)\)", listed))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n{entries}\n```\n"


def setup(app):
    from pygments.lexers import TextLexer

    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
