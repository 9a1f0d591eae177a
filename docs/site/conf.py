"""Sphinx's settings. The source folder is the repository, so links are the same in both."""

import re
from functools import cached_property
from inspect import getdoc
from pathlib import Path
from typing import Any

from sphinx.application import Sphinx

import jmsim

project = "jmsim"
release = jmsim.__version__
html_title = f"jmsim {release}"

root_doc = "docs/index"
include_patterns = [
    "README.md",
    "CONTRIBUTING.md",
    "config/README.md",
    "docs/*.md",
    "docs/tutorials/*.md",
    "jmsim/data/bundled/README.md",
]
exclude_patterns = [".*", "build", "results", "tests"]

extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx-mathjax-offline",
    "sphinx_copybutton",
]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes alone, since the quotes in a docstring are often Python's.
highlight_language = "text"
mathjax3_config = {"chtml": {"matchFontHeight": False, "scale": 1.05}}

default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
autodoc_default_options = {"members": True, "inherited-members": "BaseModel,BaseException"}
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["manual.css"]
html_css_files = ["manual.css"]
html_extra_path = ["index.html"]
html_copy_source = False
html_show_copyright = False
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"


def add_the_sidebar(app: Sphinx, page: str, source: list[str]) -> None:
    """Each table of the contents page becomes a group of the sidebar."""
    if page != root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        heading = section.partition("\n")[0]
        if rows := re.findall(r"^\| \[(.*?)\]\((.*?)\.md\)", section, re.MULTILINE):
            entries = "".join(f"{title} <{path}>\n" for title, path in rows)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {heading}\n\n{entries}```\n"


def use_the_figures_just_drawn(app: Sphinx, page: str, source: list[str]) -> None:
    """`make docs` draws them. The copies in docs/ are for those who read the repository."""
    if Path(app.srcdir, "build", "figures").is_dir():
        source[0] = source[0].replace("](figures/", "](/build/figures/")


def is_internal(app: Sphinx, kind: str, name: str, member: Any, skip: bool, options: Any) -> bool:
    """A class's docstring describes its attributes, so only methods and properties are listed."""
    is_attribute = not callable(member) and not isinstance(member, property | cached_property)
    is_pydantics = name.startswith("model_")
    return skip or is_attribute or is_pydantics or str(getdoc(member)).startswith("Internal")


def setup(app: Sphinx) -> None:
    app.connect("source-read", add_the_sidebar)
    app.connect("source-read", use_the_figures_just_drawn)
    app.connect("autodoc-skip-member", is_internal)
