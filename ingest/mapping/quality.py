"""Whether a historian's flag says that a value is good. A numeric code is trusted only where its system is plain."""

import polars as pl

from ingest.cells.words import cell_words
from ingest.files.grid import unreadable
from ingest.sheets.sheet import Column
from ledger.remedies import Action, Remedy

# Classic OPC's codes fill a byte, and are good from 192 up. OPC UA's have one of their two top bits set unless good.
_CLASSIC_GOOD, _CLASSIC_MOST, _UA_UNCERTAIN = 192, 255, 1 << 30


def quality_is_good(cells: pl.Series) -> pl.Series:
    """Return whether each quality flag is good; null where it is neither good nor bad."""
    text, code = cells.str.to_lowercase(), cells.cast(pl.Int64, strict=False)
    good = text.is_in(cell_words("good")) | text.str.starts_with("good")
    bad = text.is_in([*cell_words("bad"), "false", "no"]) | text.str.contains("^(?:bad|uncertain)")
    by_code = code.clear(len(code)).cast(pl.Boolean)
    if (code >= _UA_UNCERTAIN).any():
        by_code = code < _UA_UNCERTAIN
    elif (code >= _CLASSIC_GOOD).any() and (code <= _CLASSIC_MOST).all():
        by_code = code >= _CLASSIC_GOOD
    return good.zip_with((good | bad).fill_null(False), by_code)


def judged_quality(column: Column, file: str) -> pl.Series:
    """Return `quality_is_good` of a column. Refuses the file if it has codes that could be either."""
    is_good = quality_is_good(column.cells)
    codes = column.cells.filter(is_good.is_null() & column.numbers.with_point.is_not_null())
    if len(codes):
        commonest = codes.rename("code").value_counts(sort=True)["code"]
        raise unreadable(
            file,
            f"{column.text!r} holds the codes {', '.join(commonest.head(8))}, and systems differ in which are good",
            remedies=[
                Remedy(Action.GOOD, "to say which", column.text, tuple(commonest.head(3))),
                Remedy(Action.COLUMNS, "to book every row", column.text, ("ignore",)),
            ],
        )
    return is_good
