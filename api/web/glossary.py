"""The glossary page, rendered from the manual's docs/glossary.md so that each word is defined once."""

import re
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from fastapi import APIRouter, Response
from markdown_it import MarkdownIt
from markdown_it.token import Token
from markupsafe import Markup

from api.web.context import Page

router = APIRouter()

_API_FOLDER = Path(__file__).parents[1]
# A wheel carries the file inside this package. A checkout has it among the docs.
_IN_WHEEL, _IN_CHECKOUT = _API_FOLDER / "glossary.md", _API_FOLDER.parent / "docs" / "glossary.md"


class Glossary(NamedTuple):
    """The glossary's HTML without its title, and each term's anchor by its heading, in alphabetical order."""

    html: Markup
    anchors: dict[str, str]


@router.get("/glossary")
def glossary_page(page: Page) -> Response:
    """Show what the words on the pages mean."""
    return page.show("glossary", glossary=_glossary())


@cache
def _glossary() -> Glossary:
    source = _IN_WHEEL if _IN_WHEEL.exists() else _IN_CHECKOUT
    return render_glossary(source.read_text("utf-8"))


def render_glossary(markdown: str) -> Glossary:
    """Return the glossary for a Markdown text that opens with its title and has a third-level heading for each term.

    Headings get the anchors that GitHub gives them, so one link serves the manual and the pages alike.
    """
    parser = MarkdownIt("commonmark", {"html": False}).enable("table")
    tokens = parser.parse(markdown.partition("\n")[2])
    anchors = {}
    for opening, inline in pairwise(tokens):
        if opening.type == "heading_open":
            anchor = re.sub(r"[^\w -]", "", inline.content).lower().replace(" ", "-")
            opening.attrSet("id", anchor)
            if opening.tag == "h3":
                anchors[inline.content] = anchor
        _unlink_other_pages(inline.children or [])
    html = Markup(parser.renderer.render(tokens, parser.options, {}))
    return Glossary(html, dict(sorted(anchors.items(), key=lambda item: item[0].casefold())))


def _unlink_other_pages(tokens: list[Token]) -> None:
    """Turn each link that leaves the glossary into plain text, since the server has no other page of the manual."""
    leaves = False
    for token in tokens:
        if token.type == "link_open":
            leaves = not str(token.attrGet("href")).startswith("#")
        if token.type in ("link_open", "link_close"):
            token.hidden = leaves
