"""Sphinx's settings for the manual. To build it, run this at the top of the repository:

    sphinx-build -W -c docs . build/site

The source folder is the repository, so that a relative link means the same on the site as in the
files. The pages are plain Markdown, and `site/etdid_site.py` adds the menu and the API reference.
"""

import sys
from pathlib import Path

from numpydoc.xref import DEFAULT_LINKS

import etdid

sys.path.insert(0, str(Path(__file__).parent / "site"))

project = "etdid"
release = version = etdid.__version__

root_doc = "docs/index"
include_patterns = [
    "docs/*.md",
    "docs/api/*.rst",
    "vignettes/*.md",
    "CHANGELOG.md",
    "tests/reference/README.md",
]
exclude_patterns = [".*", "build"]
extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.mathjax",
    "sphinx-mathjax-offline",  # Serves MathJax from the site, and not from another host.
    "sphinx_copybutton",
    "etdid_site",
]

# Read Markdown as GitHub does.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_digits = myst_dmath_allow_space = False  # "$5 or $6" is not an equation.
myst_heading_anchors = 4
smartquotes = False  # It would curl the quotes in options such as "once", and join "--".

default_role = "literal"
autodoc_typehints = "none"  # The docstrings give the types in words.
autosummary_generate = False
numpydoc_show_class_members = False
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {name: f"etdid.{name}" for name in etdid.__all__}
numpydoc_xref_aliases |= {name: name for name in DEFAULT_LINKS}  # No links to Python's manual.
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"etdid {release}"
html_static_path = ["site/static"]
html_css_files = ["etdid.css"]
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_show_search_summary = False  # A browser cannot fetch the excerpts from file://.
copybutton_selector = "div:not(.highlight-text) > div.highlight > pre"
copybutton_exclude = ".gp, .go"  # The prompts and output in docstrings' examples.
