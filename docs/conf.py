"""Sphinx's settings. `make docs` builds the site."""

from typing import Any

import spikemat

project, release = "spikemat", spikemat.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon"]
templates_path, exclude_patterns = ["_templates"], ["_templates"]

html_theme, html_title = "furo", "spikemat"
# So that a line of 100 characters fits.
html_theme_options = {"light_css_variables": {"code-font-size": "72%"}}
html_show_copyright = html_copy_source = False
myst_heading_anchors = 3

# In a docstring, `name` is code, and a link if it is one of ours.
default_role = "py:obj"
autodoc_typehints = "none"  # The docstrings give shapes, which say more.
autodoc_preserve_defaults = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def hide_refusing_constructor(
    app: Any, what: str, name: str, obj: Any, options: Any, signature: str | None, returns: Any
) -> tuple[str, None] | None:
    """A class whose constructor only points to its `from_*` methods shows no arguments."""
    return ("", None) if signature == "(*_, **__)" else None


def setup(app: Any) -> None:
    app.connect("autodoc-process-signature", hide_refusing_constructor)
