"""Sphinx's settings for `make docs`. The source is the repository, so links are those of plain Markdown."""

import re
from pathlib import Path
from typing import Any

from spdesweep.version import __version__

project, release, copyright = "spdesweep", __version__, "The spdesweep authors"
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "config/README.md", "docs/*.md"]
exclude_patterns = [".*", "results", "site", "spdesweep", "tests", "harness"]
myst_enable_extensions = ["html_image"]
myst_heading_anchors = 3
highlight_language = "text"
# Pygments has no lexer for Snakemake.
suppress_warnings = ["misc.highlighting_failure"]
smartquotes = False
html_theme, html_title = "furo", "spdesweep"


def _menus(readme: str) -> str:
    """Make the site's menus from the README's tables of pages."""
    tables = re.findall(r"(?m)^\| (.+) \| \|\n\|---\|---\|\n((?:\|.*\n)+)", readme)
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n"
        + "".join(f"{title} <{page}>\n" for title, page in re.findall(r"(?m)^\| \[(.+?)\]\((.+?)\)", rows))
        + "```\n"
        for caption, rows in tables
    )


def _add_what_markdown_lacks(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += _menus(source[0])
    elif Path(name).stem == "gallery":
        shown = r"\g<0>\n\n```{literalinclude} \1\n:language: yaml\n```"
        source[0] = re.sub(r"(?m)^Config: \[.*\]\((.*)\)$", shown, source[0])


def setup(app: Any) -> None:
    app.connect("source-read", _add_what_markdown_lacks)
