"""The vocabulary in words.toml, and the folding that makes case, accents and punctuation not matter."""

import re
import tomllib
import unicodedata
from functools import cache
from importlib.resources import files

_SIGNS = str.maketrans({"%": " pct ", "#": " hash ", "@": " at "})


def folded(text: str) -> str:
    """Return the text in lower case, without accents."""
    apart = unicodedata.normalize("NFKD", text)
    return unicodedata.normalize("NFC", "".join(c for c in apart if not unicodedata.combining(c))).casefold()


def tokens_of(text: str) -> list[str]:
    """Return the folded words and runs of digits in the text. A capital inside a word starts a new one."""
    # Typed with the ordinal sign or a small o, °F would fold to the word "of".
    text = re.sub(r"(?:º ?[Ff]|(?<![A-Za-z])oF)(?![A-Za-z])", "°F", text[:300])
    # Without its stroke, kg/s would be the plural of kg.
    text = re.sub(r"(?i)(?<![a-z])kg ?/ ?s(?![a-z])", "kg per sec", text) if "/" in text else text
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", text)
    return re.findall(r"\d+|[^\W\d_]+", folded(spaced).translate(_SIGNS))


def match_key(text: str) -> str:
    """Return the text without case, accents, spaces or punctuation, so that spellings of one name are equal."""
    return "".join(tokens_of(text))


@cache
def _sections() -> dict[str, dict[str, list[str]]]:
    """Return the spellings in words.toml, by section and concept."""
    listed = tomllib.loads(files("ingest.cells").joinpath("words.toml").read_text(encoding="utf-8"))
    return {
        section: {concept: [word.strip() for word in words.split(",")] for concept, words in concepts.items()}
        for section, concepts in listed.items()
    }


@cache
def concepts(section: str) -> dict[str, str]:
    """Return the concept that each word of a section stands for, by the word's `match_key`."""
    return {match_key(word): concept for concept, words in _sections()[section].items() for word in words}


@cache
def phrases() -> set[str]:
    """Return the `match_key` of each heading's word that is written as several."""
    listed = (
        word for name in ("english", "foreign") for words in _sections()[name].values() for word in words
    )
    return {match_key(word) for word in listed if len(tokens_of(word)) > 1}


def cell_words(concept: str) -> list[str]:
    """Return the words by which a cell says "blank", "total" or the like, as written and in lower case."""
    return _sections()["cells"][concept]


def foreign_words() -> list[str]:
    """Return words of other languages that are long enough not to turn up by chance in the wrong code page."""
    accented = [
        "température",
        "densité",
        "pesée",
        "füll",
        "zähler",
        "höhe",
        "objętość",
        "temperatūra",
        "tūris",
    ]
    listed = [word for words in _sections()["foreign"].values() for word in words]
    return [word for word in listed if len(word) > 1] + accented
