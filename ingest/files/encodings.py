"""Decode bytes to text. A legacy code page is known by the words that it spells right, and doubts are reported."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ingest.files.grid import unreadable, without_invisible
from ingest.files.regions import CODE_PAGES, code_page_of
from ledger.remedies import Action, Remedy

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_SAMPLE_LINES = 300
_LATIN_PAGES = ("cp1250", "cp1252", "cp1254", "cp1257", "cp1258")
ENCODING_REMEDIES = (
    Remedy(Action.ENCODING, "or, to name its code page", values=("NAME",)),
    Remedy(Action.SITE_CONVENTION, "or, to name its code page", "encoding"),
)


@dataclass(frozen=True)
class EncodingHints:
    """What helps to choose the code page of a file that is not Unicode.

    `encoding` is the one that the user named. `timezone` tells which is usual at the site. `words` gives what a
    file may well hold, in lower case.
    """

    encoding: str | None = None
    timezone: str = "UTC"
    words: Callable[[], Iterable[str]] = tuple


class Decoded(NamedTuple):
    """A file's text. `ambiguous` has the characters that another code page, just as likely, would read otherwise."""

    text: str
    encoding: str
    ambiguous: frozenset[str] = frozenset()


def known_encoding(name: str) -> str:
    """Return the name if it is a text encoding, and otherwise raise ValueError for Pydantic to report."""
    try:
        b"a".decode(name, "ignore")
    except (LookupError, ValueError):
        raise ValueError('expected an encoding such as "cp1252", "cp1251" or "gb18030"') from None
    return name


def decode(content: bytes, file: str, hints: EncodingHints) -> Decoded:
    """Return the file's text, with plain line ends, composed accents and no invisible marks."""
    marked = next(
        (name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), _unmarked_utf16(content)
    )
    try:
        decoded = Decoded(content.decode(marked or "utf-8"), marked or "utf-8")
    except UnicodeDecodeError as error:
        if marked:
            raise _undecodable(content, file, marked, error) from error
        decoded = _decode_code_page(content, file, hints)
    text = decoded.text
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:2000].rstrip("\0"))) > 100:
        raise unreadable(file, "expected text or a workbook, but this is some other kind of file")
    if not text.isascii():
        text = unicodedata.normalize("NFC", re.sub("[\ud800-\udfff]", "\ufffd", text))
    return decoded._replace(text=without_invisible(text))


def _undecodable(content: bytes, file: str, encoding: str, error: UnicodeError) -> Exception:
    row = content.count(b"\n", 0, getattr(error, "start", 0)) + 1
    return unreadable(
        file,
        f"expected {encoding} text, but a character here is not; save the file as UTF-8",
        row,
        ENCODING_REMEDIES,
    )


def _unmarked_utf16(content: bytes) -> str | None:
    """Return the encoding of UTF-16 that has no byte order mark, or None. Every other byte of it is mostly zero."""
    even, odd = (content[start:2000:2] for start in (0, 1))
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 10:
            return name
    return None


def _decode_code_page(content: bytes, file: str, hints: EncodingHints) -> Decoded:
    """Return the text in the code page that the hints name, or else in the likeliest."""
    if hints.encoding:
        try:
            return Decoded(content.decode(hints.encoding), hints.encoding)
        except UnicodeError as error:
            raise _undecodable(content, file, hints.encoding, error) from error
    page, is_certain = _likeliest_code_page(content, hints)
    text = content.decode(page, "replace")
    return Decoded(text, page, frozenset(c for c in set(text) if not c.isascii() and not is_certain(c)))


def _likeliest_code_page(content: bytes, hints: EncodingHints) -> tuple[str, Callable[[str], bool]]:
    """Return a code page, and a test of whether a character read in it is beyond doubt."""
    start = re.search(rb"[\x80-\xff]", content)
    lines = content[content.rfind(b"\n", 0, start.start() if start else 0) + 1 :][: 1 << 20].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:_SAMPLE_LINES])
    as_utf8 = sample.decode("utf-8", "replace")
    if 2 * as_utf8.count("\ufffd") <= sum(not c.isascii() for c in as_utf8):
        # UTF-8 that was edited in another code page.
        return "utf-8", lambda character: character != "\ufffd"
    words = [word for word in hints.words() if not word.isascii()]
    scores = {}
    for page in CODE_PAGES:
        text = sample.decode(page, "replace").casefold()
        scores[page] = -1 if "\ufffd" in text else sum(len(word) for word in words if word in text)
    best = [page for page in CODE_PAGES if scores[page] == max(scores.values())]
    # Latin script has an accent here and there. Any other has whole words beyond ASCII.
    latin = not re.search(rb"[\x80-\xff]{4}|(?<![A-Za-z])[\xc0-\xff]{2}", sample)
    local = code_page_of(hints.timezone)
    usual = [page for page in best if page in ("cp1252", local) and (latin or page not in _LATIN_PAGES)]
    if not usual and scores[best[0]] <= 0:
        return best[0], lambda _: False
    first, *others = sorted(usual or best, key=lambda page: page != local)

    def is_certain(character: str) -> bool:
        written = character.encode(first, "ignore")
        return bool(written) and all(written.decode(page, "replace") == character for page in others)

    return first, is_certain
