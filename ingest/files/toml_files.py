"""TOML as people type it, paste it and save it."""

import re
import tomllib
from typing import Any

from ingest.files.encodings import EncodingHints, decode, known_encoding
from ingest.files.grid import check_limit, unreadable
from ledger.remedies import Action, Remedy

MAX_TOML_BYTES = 16 << 20
_STRING_OR_COMMENT = r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*"""
_ADVICE_BY_PATTERN = {
    r"=\s*-?\d+,\d": "write a number with a decimal point, and no mark between thousands",
    r'"[^"]*\\[^"]*"': "write a path with / in place of \\",
    r"""=\s*[^\s"'\[{]""": 'put text in quotes, as in day_starts = "06:00"',
}


def read_toml(content: bytes, file: str) -> dict[str, Any]:
    """Return the file's keys, or raise RefusedError with the line at fault and advice on common mistakes."""
    check_limit(file, len(content), MAX_TOML_BYTES, "bytes")
    decoded = decode(content, file, _encoding_hints(content))
    # Word processors and web pages bring curly quotes and unbreakable spaces; chats bring fences.
    text = re.sub(r"(?m)^```\w*$", "", re.sub("[\xa0\u202f]", " ", decoded.text))
    text = re.sub(
        f'{_STRING_OR_COMMENT}|[“„]([^“”"\n]*)[”“]',
        lambda found: found[0] if found[1] is None else f'"{found[1]}"',
        text,
    )
    lines = text.split("\n")
    for row, line in enumerate(lines if decoded.ambiguous else (), 1):
        if decoded.ambiguous.intersection(
            re.sub(_STRING_OR_COMMENT, lambda found: "" if found[0][0] == "#" else found[0], line)
        ):
            raise unreadable(
                file,
                "this is not UTF-8, and its letters differ from one code page to another; save the file as UTF-8",
                row,
                [Remedy(Action.SITE_CONVENTION, "or, to name its code page", "encoding")],
            )
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        at = re.search(r"line (\d+)", str(error))
        line = lines[int(at[1]) - 1].strip() if at else ""
        # tomllib has no codes for its errors. A key that is given twice has a sound value, and needs no hint.
        hint = next(
            (
                f"; {hint}"
                for pattern, hint in _ADVICE_BY_PATTERN.items()
                if re.search(pattern, line) and "twice" not in str(error) and "overwrite" not in str(error)
            ),
            "",
        )
        shown = f" in `{line[:80]}`" if line else ""
        raise unreadable(file, f"expected TOML: {error}{shown}{hint}", int(at[1]) if at else None) from error


def _encoding_hints(content: bytes) -> EncodingHints:
    """Return the hints in the file's own `encoding` and `timezone` keys, which are ASCII in any code page."""
    encoding, timezone = (
        re.search(rb"(?m)^\s*%b\s*=\s*.([-\w/]+)" % key, content) for key in (b"encoding", b"timezone")
    )
    try:
        named = known_encoding(encoding[1].decode()) if encoding else None
    except ValueError:
        named = None
    return EncodingHints(named, timezone[1].decode() if timezone else "UTC")
