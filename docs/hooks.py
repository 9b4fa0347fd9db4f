"""On the site, the Python reference goes on with every public name's docstring."""

from typing import Any

import adprun

MEMBERS = {
    "Algorithm": "solve",
    "Model": "start_value, signed",
    "Monitor": "tick",
    "Solution": "act, to_frame, export",
    "TablePolicy": "rules",
}


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    if page.file.src_uri != "python.md":
        return markdown
    entries = (
        f"::: adprun.{name}\n    options: {{ members: [{MEMBERS.get(name, '')}] }}"
        for name in sorted(adprun.__all__, key=str.lower)
    )
    return "\n\n".join([markdown, "## Every argument", *entries])
