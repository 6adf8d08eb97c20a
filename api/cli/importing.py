"""The command that brings measurement files into a book."""

import sys
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, author_of, open_book
from api.cli.output import print_json, print_table, progress
from api.figures import NONE, counted
from ledger.errors import RefusedError

if TYPE_CHECKING:
    from ingest.left_out import LeftOut
    from ingest.measurements import Imported
    from ingest.understanding import Understood

app = typer.Typer()


def _many(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"{text} May be repeated.")


Columns = Annotated[list[str] | None, _many("--column", "HEADING=FIELD", "What a column is, or `ignore`.")]
Units = Annotated[list[str] | None, _many("--unit", "HEADING=UNIT", "A column's unit.")]
Constants = Annotated[
    list[str] | None, _many("--set", "FIELD=VALUE", "For every row; {HEADING} is its cell.")
]
Only = Annotated[list[str] | None, _many("--only", "HEADING=VALUE", "Book only such rows.")]
Unless = Annotated[list[str] | None, _many("--unless", "HEADING=VALUE", "Book no such row.")]
Identity = Annotated[list[str] | None, _many("--identity", "HEADING", "Stands in for a ticket's number.")]
Sheets = Annotated[list[str] | None, _many("--sheet", "NAME", "Read only this sheet.")]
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
LayoutOption = Annotated[str | None, typer.Option(metavar="NAME|FILE.toml", help="How to read the files.")]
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
    kind: Annotated[
        str | None, typer.Option(help="The kind of measurement, if the columns do not say.")
    ] = None,
    amend: Annotated[bool, typer.Option("--amend", help="Accept changed rows, as corrections.")] = False,
    reinstate: Reinstate = False,
    reason: Annotated[
        str | None, typer.Option(help="Why rows are corrected, or added to a closed period.")
    ] = None,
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
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Append measurement files: all of them, or nothing."""
    from ingest import layouts
    from ingest.measurements import Options, UnreadError, import_files
    from ledger.events.measurements import kind_named
    from ledger.recording import Amendment, stated

    if reinstate and not amend:
        raise RefusedError("--reinstate goes with --amend.")
    keys: dict[str, Any] = {
        "columns": _pairs(column),
        "units": _pairs(unit),
        "set": _pairs(set_),
        "identity": identity or (),
    }
    keys |= {"only": _lists(only), "unless": _lists(unless), "sheet": sheet or ()}
    said = {"header_row": header_row, "encoding": encoding, "decimal_mark": decimal_mark, "gallon": gallon}
    said |= {
        "date_order": date_order,
        "date_format": date_format,
        "timezone": timezone,
        "overnight": overnight,
    }
    options = Options(
        kind=kind_named(kind) if kind else None,
        amend=Amendment(stated(reason), reinstate, amend) if amend or reason else None,
        layout=layouts.read_layout(Path(layout)) if layout and layout.lower().endswith(".toml") else layout,
        told=layouts.layout_of(keys | said | {"day_only": day_only}),
        dry_run=dry_run,
        skip_bad_rows=skip_bad_rows,
        trust=trust,
        save_layout=save_layout,
    )
    try:
        with open_book(book) as opened, progress("Importing"):
            imported = import_files(opened, files, author_of(author), options)
    except UnreadError as error:
        _print_understood(error.understood if dry_run and not as_json else [])
        raise
    _report(
        imported,
        [_write(rows, left_out or files[0].parent, book, dry_run) for rows in imported.left_out],
        dry_run,
        as_json,
    )


def _pairs(settings: list[str] | None) -> dict[str, str]:
    return {name: values[-1] for name, values in _lists(settings).items()}


def _lists(settings: list[str] | None) -> dict[str, list[str]]:
    found: dict[str, list[str]] = {}
    for setting in settings or ():
        name, equals, value = setting.rpartition("=")
        if not (equals and name.strip()):
            raise RefusedError(f"Expected NAME=VALUE, but found {setting!r}.")
        found.setdefault(name.strip(), []).append(value.strip())
    return found


def _write(rows: "LeftOut", folder: Path, book: Path, dry_run: bool) -> Path | None:
    """Under a new name where one is taken, since that file may be half mended. The book's folder is the last resort."""
    for place in () if dry_run else (folder, book):
        for turn in range(1, 1000):
            path = place / (rows.name if turn == 1 else rows.name.replace(".left-out", f".left-out-{turn}"))
            try:
                with path.open("xb") as file:
                    file.write(rows.content)
            except FileExistsError:
                if not path.is_file() or path.read_bytes() != rows.content:
                    continue
            except OSError:
                break
            return path
    return None


def _report(imported: "Imported", written: list[Path | None], dry_run: bool, as_json: bool) -> None:
    receipt = imported.receipt
    for note in imported.notes:
        print(note, file=sys.stderr)
    for rows, path in zip(imported.left_out, written, strict=True):
        where = f"Mend and import {path}." if path else rows.content.decode("utf-8-sig")
        print(f"{rows.file}: {counted(rows.rows, 'row')} left out. {where}", file=sys.stderr)
    if as_json:
        more: dict[str, Any] = {
            "gaps": list(map(asdict, imported.gaps)),
            "left_out": sum(rows.rows for rows in imported.left_out),
            "left_out_files": [str(path) for path in written if path],
            "understood": list(map(_as_json, imported.understood)) if dry_run else None,
        }
        print_json(asdict(receipt) | {key: value for key, value in more.items() if value})
        return
    amended = f", {'amend' if dry_run else 'amended'} {receipt.amended:,}" if receipt.amended else ""
    counts = f"{counted(receipt.recorded, 'measurement')}{amended}; {receipt.already_recorded:,} were already there"
    if dry_run:
        _print_understood(imported.understood)
        for layout in dict.fromkeys(each.layout for each in imported.understood):
            print("\nTo read such files this way from now on, import with --save-layout NAME; or put this in")
            print(f"NAME.toml, edit it, and run `gaugebook layout save NAME.toml`:\n\n{layout}")
        print(f"Would record {counts}. Nothing was written.")
    else:
        print(f"Recorded {counts}. The ledger is at position {receipt.position}.")


def _as_json(understood: "Understood") -> dict[str, Any]:
    columns = [dict(zip(("heading", "field", "read"), column, strict=True)) for column in understood.columns]
    return vars(understood) | {"columns": columns, "preview": understood.preview.to_dicts()}


def _print_understood(files: "list[Understood]") -> None:
    for each in files:
        print_table(
            f"{each.file}: {counted(each.rows, 'row')} of {each.kind}",
            ["Column", "Is", "Read"],
            [[heading, name or NONE, phrase] for heading, name, phrase in each.columns],
        )
        if each.preview.width:
            lines = [
                [NONE if cell is None else str(cell) for cell in row] for row in each.preview.iter_rows()
            ]
            print_table("The first rows, as the ledger would keep them", each.preview.columns, lines)
