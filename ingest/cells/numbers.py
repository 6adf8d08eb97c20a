"""Parse numbers as people write them. A mark that could be decimal or thousands is left for the column to settle."""

import re
from dataclasses import dataclass
from functools import cached_property

import polars as pl

from ingest.cells.words import cell_words
from ingest.files.grid import TYPED_POINT

col = pl.col

DECIMAL_MARKS = (".", ",")
_AMBIGUOUS_POINT = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_NUMBER = rf"^[+-]?(?:[.,{TYPED_POINT}]?\d(?:[\d.,{TYPED_POINT}]|[ '’]\d{{3}})*(?:[eE][+-]?\d+)?)-?"
_FRACTION = r"(?:[ -]*(?P<over>\d{1,2})/(?P<under>2|4|8|10|16|32))?"
_INCHES = rf"(?P<inches>\d{{1,4}}(?:[.,]\d+)?(?![\d/]))?{_FRACTION}"
_INCH_SIGN = r"""(?:"|”|''|’’|′′|in(?:ch|ches|s)?\.?)"""
_FEET_SIGN = r"(?:'|’|′|ft\.?|feet|foot)"
_SIGNED = re.compile(
    rf"(?:(?P<feet>\d{{1,3}}) ?{_FEET_SIGN}[ -]*)?{_INCHES} ?(?P<sign>{_INCH_SIGN})?", re.IGNORECASE
)
_DASHED = re.compile(rf"(?P<feet>\d{{1,3}})[ -]+{_INCHES}")


def _number_pattern(mark: str) -> str:
    """Return a pattern for the numbers that are valid with this decimal mark."""
    other = re.escape("," if mark == "." else ".")
    whole = rf"\d*|[1-9]\d{{0,2}}(?:(?:{other}\d{{3}})+|(?:[ '’]\d{{3}})+)"
    lakhs = r"|[1-9]\d?(?:,\d\d)+,\d{3}" if mark == "." else ""
    return rf"^[+-]?(?:{whole}{lakhs})(?:[{mark}{TYPED_POINT}]\d*)?(?:[eE][+-]?\d+)?$"


@dataclass(frozen=True)
class ParsedNumbers:
    """A column's numbers as read with a decimal point, and with a decimal comma; null where that way fails."""

    cells: pl.Series
    with_point: pl.Series
    with_comma: pl.Series
    # What follows each number, which should be a unit. None where no cell has any.
    suffixes: pl.Series | None = None

    @cached_property
    def ambiguous(self) -> pl.Series:
        """Return which cells give two different numbers, as 1,250 does."""
        return (self.with_point != self.with_comma).fill_null(False)

    @cached_property
    def decimal_marks(self) -> set[str]:
        """Return the decimal marks that at least one cell can be read with alone."""
        point, comma = self.with_point.is_not_null(), self.with_comma.is_not_null()
        return {
            mark
            for mark, alone in zip(DECIMAL_MARKS, (point & ~comma, comma & ~point), strict=True)
            if alone.any()
        }

    def read_with(self, mark: str) -> pl.Series:
        """Return the numbers with this decimal mark; null where a cell is not valid so."""
        return self.with_point if mark == "." else self.with_comma

    def values(self, mark: str | None) -> pl.Series:
        """Return each cell's number, whichever way it is valid.

        `mark` settles the ambiguous cells; without it they are null.
        """
        first = self.read_with(mark or ".")
        values = first.fill_null(self.with_comma).fill_null(self.with_point) if first.has_nulls() else first
        return values if mark else values.set(self.ambiguous, None)


def without_blanks(cells: pl.Series) -> pl.Series:
    """Return the cells with dashes, n/a and the like as null."""
    return cells.set(cells.str.to_lowercase().is_in(cell_words("blank")).fill_null(False), None)


def _finite(values: pl.Series) -> pl.Series:
    return values.set(~values.is_finite().fill_null(True), None) + 0.0  # adding zero turns -0 into 0


def parse_numbers(cells: pl.Series) -> ParsedNumbers:
    """Return the number that each cell starts with, read with either decimal mark, and what follows it."""
    plain = _finite(cells.cast(pl.Float64, strict=False))
    if plain.null_count() == cells.null_count():
        dotted = cells.str.contains(".", literal=True).fill_null(False)
        if not dotted.any():
            return ParsedNumbers(cells, plain, plain)
        thousands = (
            (plain * 1000).round().zip_with(cells.str.contains(_AMBIGUOUS_POINT), plain.clear(len(plain)))
        )
        return ParsedNumbers(cells, plain, thousands.zip_with(dotted, plain))
    cells = without_blanks(cells)
    text = cells.str.normalize("NFKC").str.replace_all("[−–]", "-").str.replace("^'", "")
    parts = pl.DataFrame({"text": text}).select(
        number=col("text").str.extract(_NUMBER, 0).str.replace(r"^(\d.*)-$", "-$1"),
        suffixes=col("text").str.replace(_NUMBER, "").str.strip_chars().replace("", None),
    )
    parts = parts.with_columns(suffixes=pl.when(col("number").is_not_null()).then("suffixes"))

    def read(mark: str) -> pl.Series:
        digits = (
            col("number")
            .str.replace_all(f"[^-+0-9eE{mark}{TYPED_POINT}]", "")
            .str.replace(f"[,{TYPED_POINT}]", ".")
        )
        valid = col("number").str.contains(_number_pattern(mark))
        return _finite(parts.select(pl.when(valid).then(digits.cast(pl.Float64, strict=False))).to_series())

    return ParsedNumbers(
        cells, read("."), read(","), parts["suffixes"] if parts["suffixes"].count() else None
    )


def feet_and_inches_mm(text: str, unit: str | None) -> float | None:
    """Return the length in mm of a text such as 12' 6 1/2", or None.

    Under a heading that gives the `unit`, 12-6-1/2 and 6 1/2 are read too.
    """
    text = re.sub("(?=[¼-¾⅛-⅞])", " ", text[:40]).translate(_VULGAR_FRACTIONS).strip()
    match = _SIGNED.fullmatch(text)
    if match and not (match["feet"] or match["sign"] or (match["over"] and unit == "in")):
        match = None
    match = match or (_DASHED.fullmatch(text) if unit in ("ft", "ft-in") else None)
    if not match or not (match["feet"] or match["inches"] or match["over"]):
        return None
    part = int(match["over"]) / int(match["under"]) if match["over"] else 0
    inches = float((match["inches"] or "0").replace(",", ".")) + part
    if part >= 1 or (match["feet"] and inches >= 12):
        return None
    return round((int(match["feet"] or 0) * 12 + inches) * 25.4, 9)


_VULGAR_FRACTIONS = str.maketrans(
    {"¼": "1/4", "½": "1/2", "¾": "3/4", "⅛": "1/8", "⅜": "3/8", "⅝": "5/8", "⅞": "7/8", "″": '"'}
)
