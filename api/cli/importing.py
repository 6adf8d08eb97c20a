"""The command that brings measurement files into a book."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, author_of, open_book
from api.cli.output import progress
from api.text.remedies import on_command_line
from ledger.errors import RefusedError

app = typer.Typer()


def _repeatable(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"{text} May be repeated.")


Columns = Annotated[
    list[str] | None, _repeatable("--column", "HEADING=FIELD", "What a column is, or `ignore`.")
]
Units = Annotated[list[str] | None, _repeatable("--unit", "HEADING=UNIT", "A column's unit.")]
Constants = Annotated[
    list[str] | None, _repeatable("--set", "FIELD=VALUE", "For every row; {HEADING} is its cell.")
]
Only = Annotated[list[str] | None, _repeatable("--only", "HEADING=VALUE", "Book only such rows.")]
Unless = Annotated[list[str] | None, _repeatable("--unless", "HEADING=VALUE", "Book no such row.")]
Identity = Annotated[
    list[str] | None, _repeatable("--identity", "HEADING", "Stands in for a ticket's number.")
]
Sheets = Annotated[list[str] | None, _repeatable("--sheet", "NAME", "Read only this sheet.")]
FromTitle = Annotated[
    list[str] | None,
    _repeatable("--from-title", "FIELD=LABEL", "It follows that label in a title, or is the `sheet`."),
]
KindOption = Annotated[str | None, typer.Option(help="The kind of measurement, if the columns do not say.")]
Why = Annotated[str | None, typer.Option(help="Why rows are corrected, or added to a closed period.")]
Reinstate = Annotated[
    bool,
    typer.Option("--reinstate", help="With --amend: also bring back values that were amended or voided."),
]
DryRun = Annotated[
    bool, typer.Option("--dry-run", help="Show how each column is understood, and record nothing.")
]
SkipBadRows = Annotated[
    bool, typer.Option("--skip-bad-rows", help="Book the good rows, and write out the rest with reasons.")
]
LeftOutFolder = Annotated[
    Path | None,
    typer.Option("--left-out", metavar="DIR", help="Where they go. By default, beside the first file."),
]
LayoutOption = Annotated[
    str | None, typer.Option(metavar="NAME|FILE.toml", help="How to read the files; or `none`.")
]
SaveLayout = Annotated[
    str | None, typer.Option(metavar="NAME", help="Keep these options, for files with the same headings.")
]
DateFormat = Annotated[str | None, typer.Option(help="Such as %y-%m-%d %H:%M; or excel, or excel-1904.")]
Overnight = Annotated[
    Literal["date-in", "date-out"] | None,
    typer.Option(help="Whose day the date is, where midnight lies between the times in and out."),
]
DayOnly = Annotated[
    Literal["opens", "closes"] | None,
    typer.Option(help="Whether a dip or total with only a date opens or closes that day."),
]


@app.command("import")
def import_(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...")],
    kind: KindOption = None,
    amend: Annotated[bool, typer.Option("--amend", help="Accept changed rows, as corrections.")] = False,
    reinstate: Reinstate = False,
    reason: Why = None,
    dry_run: DryRun = False,
    skip_bad_rows: SkipBadRows = False,
    left_out: LeftOutFolder = None,
    trust: Annotated[bool, typer.Option("--trust", help="Accept readings that look implausible.")] = False,
    layout: LayoutOption = None,
    save_layout: SaveLayout = None,
    column: Columns = None,
    unit: Units = None,
    set_: Constants = None,
    only: Only = None,
    unless: Unless = None,
    identity: Identity = None,
    sheet: Sheets = None,
    header_row: Annotated[int | None, typer.Option(help="The header's row; 0 if there is none.")] = None,
    encoding: Annotated[str | None, typer.Option(help="The code page of a file that is not Unicode.")] = None,
    decimal_mark: Annotated[Literal[".", ","] | None, typer.Option(help="As in 1.5 or 1,5.")] = None,
    gallon: Annotated[Literal["US", "imperial"] | None, typer.Option(case_sensitive=False)] = None,
    date_order: Annotated[Literal["day-first", "month-first"] | None, typer.Option()] = None,
    date_format: DateFormat = None,
    timezone: Annotated[str | None, typer.Option(help="Of times with no offset, if not the site's.")] = None,
    overnight: Overnight = None,
    day_only: DayOnly = None,
    good: Annotated[
        list[str] | None, _repeatable("--good", "HEADING=CODE", "A quality code that is good.")
    ] = None,
    fill_down: Annotated[
        list[str] | None, _repeatable("--fill-down", "HEADING", "A blank is as above.")
    ] = None,
    from_title: FromTitle = None,
    shift: Annotated[list[str] | None, _repeatable("--shift", "NAME=06:00-18:00", "A shift's hours.")] = None,
    nearest: Annotated[
        str | None, typer.Option(help="How far apart in time one reading's tags may be.")
    ] = None,
    distinct: Annotated[bool, typer.Option("--distinct", help="Book rows that look like repeats.")] = False,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Append measurement files: all of them, or nothing."""
    from api.cli.tables.importing import print_imported, print_previews
    from ingest.import_files import ImportRefusedError, Options, import_files
    from ingest.layouts import model
    from ledger.events.measurements import kind_named
    from ledger.recording import amendment_from_options

    keys: dict[str, Any] = {"columns": _pairs(column), "units": _pairs(unit), "set": _pairs(set_)}
    keys |= {"only": _lists(only), "unless": _lists(unless), "identity": identity or (), "sheet": sheet or ()}
    keys |= {"header_row": header_row, "encoding": encoding, "decimal_mark": decimal_mark, "gallon": gallon}
    keys |= {"date_order": date_order, "date_format": date_format, "timezone": timezone}
    keys |= {"good": _lists(good), "fill_down": fill_down or (), "from_title": _pairs(from_title)}
    keys |= {"shifts": _pairs(shift), "nearest": nearest}
    options = Options(
        kind=kind_named(kind) if kind else None,
        amend=amendment_from_options(amend, reason, reinstate),
        layout=model.read_layout(Path(layout)) if layout and layout.lower().endswith(".toml") else layout,
        from_options=model.layout_of(keys | {"overnight": overnight, "day_only": day_only}),
        dry_run=dry_run,
        skip_bad_rows=skip_bad_rows,
        trust=trust,
        distinct=distinct,
        save_layout=save_layout,
        wording=on_command_line,
    )
    try:
        with open_book(book) as opened, progress("Importing"):
            imported = import_files(opened, files, author_of(author), options)
    except ImportRefusedError as error:
        print_previews(error.previews if dry_run and not as_json else [])
        raise
    folders = () if dry_run else (left_out or files[0].parent, book)
    print_imported(imported, [rows.write_to(folders) for rows in imported.left_out], dry_run, as_json)


def _pairs(settings: list[str] | None) -> dict[str, str]:
    """Return NAME=VALUE settings by name. Of a repeated name, the last value counts."""
    return {name: values[-1] for name, values in _lists(settings).items()}


def _lists(settings: list[str] | None) -> dict[str, list[str]]:
    """Return all the values of NAME=VALUE settings, by name."""
    found: dict[str, list[str]] = {}
    for setting in settings or ():
        name, equals, value = setting.rpartition("=")
        if not (equals and name.strip()):
            raise RefusedError(f"Expected NAME=VALUE, but found {setting!r}.")
        found.setdefault(name.strip(), []).append(value.strip())
    return found
