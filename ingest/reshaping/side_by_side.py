"""Put blocks of columns that stand side by side, each with its own times, one under the other."""

from dataclasses import replace
from itertools import pairwise

import polars as pl

from ingest.cells.aliases import SiteIds
from ingest.files.grid import check_size
from ingest.mapping.historian_tags import is_known_tag, with_bad_values_marked
from ingest.mapping.time_columns import clocks_among
from ingest.sheets.sheet import Column, Sheet


def stacked_blocks(sheet: Sheet, names: SiteIds) -> Sheet:
    """Return the sheet with its blocks stacked, if they repeat the same headings or each holds a historian's tags."""
    columns = [column for column in sheet.columns if column.sample]
    repeats = [n for n, column in enumerate(columns) if column.text == columns[0].text]
    blocks = _cut(columns, repeats)
    if len(blocks) < 2 or len({tuple(column.text for column in block) for block in blocks}) > 1:
        times = [column for column in columns if column.heading.meaning == "time"]
        dated = [columns.index(column) for column in times if column not in clocks_among(times)]
        blocks = _cut(columns, dated) if dated[:1] == [0] else []
        if len(blocks) < 2 or not all(
            any(is_known_tag(each.text, names) for each in block) for block in blocks
        ):
            return sheet
        blocks = [_with_times_of(blocks[0], with_bad_values_marked(block, sheet.file)) for block in blocks]
    by_text = {column.text: column for block in blocks for column in block}
    check_size(sheet.file, len(sheet.rows) * len(blocks), len(by_text))
    cells = pl.concat(
        (pl.DataFrame({column.text: column.cells for column in block}) for block in blocks), how="diagonal"
    )
    stacked = [replace(column, cells=cells[text]) for text, column in by_text.items()]
    rows, filled = (
        pl.concat([sheet.rows] * len(blocks)),
        cells.select(pl.any_horizontal(pl.all().is_not_null())),
    )
    return replace(sheet, columns=stacked, rows=rows, totals={}).filter_rows(filled.to_series())


def _cut(columns: list[Column], starts: list[int]) -> list[list[Column]]:
    return [columns[start:end] for start, end in pairwise([*starts, len(columns)])]


def _with_times_of(first: list[Column], block: list[Column]) -> list[Column]:
    """Return a block with its date and its time of day under the first block's headings for them."""
    texts = iter([column.text for column in first if column.heading.meaning == "time"])
    return [
        replace(column, text=next(texts, column.text)) if column.heading.meaning == "time" else column
        for column in block
    ]
