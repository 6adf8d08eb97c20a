"""Cut a printed report into cells by where its figures stand, so that a blank cell moves nothing."""

import re

Span = tuple[int, int]

# Beyond this it is an export and no printed report, and too slow to go through line by line.
_MOST_LINES = 200_000
_CELL = re.compile(r"\S+(?: \S+)*")
_FIGURE = re.compile(r"[-+]?[\d.,]*\d[\d.,]*$")
_RULER = re.compile(r"[-=_* ]*$")


def with_tabs(text: str) -> str | None:
    """Return the text with tabs between its cells, or None where splitting it at runs of blanks does as well."""
    if text.count("\n") > _MOST_LINES or "\t" in text:
        return None
    lines = text.split("\n")
    cells = {n: list(_CELL.finditer(line)) for n, line in enumerate(lines)}
    data = {
        n: found
        for n, found in cells.items()
        if len(found) > 2 and sum(bool(_FIGURE.match(c[0])) for c in found) > 1
    }
    columns = _merged([cell.span() for found in data.values() for cell in found])
    # Where cells of one line share a column, the lines are not aligned.
    if not data or any(
        len({_column_of(cell.span(), columns) for cell in found}) < len(found) for found in data.values()
    ):
        return None
    headers = [n for first in data if first - 1 not in data for n in _lines_above(lines, first, len(columns))]
    if all(len(cells[n]) == len(columns) for n in (*data, *headers)):
        return None
    figures = {
        _column_of(cell.span(), columns)
        for found in data.values()
        for cell in found
        if _FIGURE.match(cell[0])
    }
    cut = {n: [(_column_of(cell.span(), columns), cell[0]) for cell in found] for n, found in data.items()}
    cut |= {n: _headings(lines[n], columns, figures) for n in headers if n not in data}
    return "\n".join(
        "\t".join(" ".join(text for at, text in cut[n] if at == column) for column in range(len(columns)))
        if n in cut
        else "\t".join(cell[0] for cell in found)
        for n, found in cells.items()
    )


def _merged(spans: list[Span]) -> list[Span]:
    """Return the stretches that the spans cover, from left to right."""
    merged: list[Span] = []
    for start, end in sorted(set(spans)):
        if merged and start < merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], end)
        else:
            merged.append((start, end))
    return merged


def _column_of(span: Span, columns: list[Span]) -> int:
    """Return the column that a span overlaps most, or else is nearest to."""
    return max(range(len(columns)), key=lambda n: min(span[1], columns[n][1]) - max(span[0], columns[n][0]))


def _lines_above(lines: list[str], first: int, count: int) -> list[int]:
    """Return the one or two lines of headings above a line of figures, passing over blank lines and rulers."""
    above = [n for n in range(first - 1, max(first - 5, -1), -1) if not _RULER.match(lines[n])]
    wordy = [n for n in above[:2] if 2 * len(lines[n].split()) >= count and ":" not in lines[n]]
    return [n for n in wordy if n == above[0] or (above[0] in wordy and n == above[0] - 1)]


def _headings(line: str, columns: list[Span], figures: set[int]) -> list[tuple[int, str]]:
    """Return each word of a heading line with its column.

    Figures align right, so a word that starts beyond a column of them belongs to the next. A unit stays with its word.
    """
    words: list[tuple[int, str]] = []
    for word in re.finditer(r"\S+", line):
        column = _column_of(word.span(), columns)
        if word[0][0] in "([" and words:
            column = words[-1][0]
        elif (
            word.start() >= columns[column][1] and column in figures and any(at == column for at, _ in words)
        ):
            column = min(column + 1, len(columns) - 1)
        words.append((column, word[0]))
    return words
