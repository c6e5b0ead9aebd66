"""Sphinx's settings for `make docs`. The site needs no network, to build or to read."""

from typing import Any

from xshooter import __version__

project = "xshooter"
release = __version__
html_title = f"xshooter {release}"
html_theme = "furo"  # uses the reader's own fonts
html_show_copyright = False
html_copy_source = False

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: " is an arcsec here
highlight_language = "text"

default_role = "py:obj"  # `name` in a docstring is code, and a link if the reference has it
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "special-members": "__call__", "exclude-members": "load_exposures"}
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_attr_annotations = False
napoleon_use_param = False
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"


def _link_to_pages(app: Any, path: Any, parent: str, text: list[str]) -> None:
    """Files from outside docs/ link by their places in the repository; in the site all pages lie side by side."""
    text[0] = text[0].replace("](docs/", "](").replace("](CONTRIBUTING.md", "](contributing.md")
    text[0] = text[0].replace("](xshooter/instrument/data/README.md", "](tables.md")
    text[0] = text[0].replace("](xshooter/instrument/data/AIR_NOTICE.md", "](air_notice.md")
    text[0] = text[0].replace("](AIR_NOTICE.md", "](air_notice.md")


def _without_type(app: Any, what: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes all before a property's first colon for its type, so give it an empty one."""
    if what in ("property", "attribute") and lines and lines[0]:
        lines[0] = f": {lines[0]}"


def setup(app: Any) -> None:
    app.connect("include-read", _link_to_pages)
    app.connect("autodoc-process-docstring", _without_type, priority=100)
