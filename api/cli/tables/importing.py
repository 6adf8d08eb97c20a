"""What an import did, or would do, for the terminal."""

import sys
from pathlib import Path
from typing import Any

from api.cli.output import print_json, print_table, print_text, print_warning
from api.text.numbers import NONE, counted
from api.text.remedies import on_command_line
from ingest.import_files import Imported
from ingest.import_preview import ImportPreview


def print_imported(imported: Imported, written: list[Path | None], dry_run: bool, as_json: bool) -> None:
    """Print an import's counts, or a dry run's preview, with the notes on standard error.

    `written` has the path of each file of rejected rows; one that could not be written is printed.
    """
    receipt = imported.receipt
    for note in imported.notes:
        print_warning(note.worded(on_command_line))
    for rows, path in zip(imported.left_out, written, strict=True):
        count = f"{rows.file}: {counted(rows.rows, 'row')} left out."
        if path:
            print_warning(f"{count} Mend and import {path}.")
        else:
            print(count, rows.content.decode("utf-8-sig"), file=sys.stderr)
    if as_json:
        more: dict[str, Any] = {
            "left_out": sum(rows.rows for rows in imported.left_out),
            "left_out_files": [str(path) for path in written if path],
            "understood": list(map(_as_json, imported.previews)) if dry_run else None,
        }
        print_json(
            imported.as_document(on_command_line) | {key: value for key, value in more.items() if value}
        )
        return
    amended = f", {'amend' if dry_run else 'amended'} {receipt.amended:,}" if receipt.amended else ""
    counts = f"{counted(receipt.recorded, 'measurement')}{amended}; {receipt.already_recorded:,} were already there"
    if dry_run:
        print_previews(imported.previews)
        for layout in dict.fromkeys(each.layout_toml for each in imported.previews):
            print_text(
                "\nTo read such files this way from now on, import with --save-layout NAME; or put this in "
                "NAME.toml, edit it, and run `gaugebook layout save NAME.toml`:"
            )
            print(f"\n{layout}")
        print_text(f"Would record {counts}. Nothing was written.")
    else:
        print_text(f"Recorded {counts}. The ledger is at position {receipt.position}.")


def _as_json(preview: ImportPreview) -> dict[str, Any]:
    return {
        "file": preview.file,
        "kind": preview.kind,
        "rows": preview.rows,
        "columns": [column._asdict() for column in preview.columns],
        "preview": preview.first_rows.to_dicts(),
        "layout": preview.layout_toml,
    }


def print_previews(files: list[ImportPreview]) -> None:
    """Print how each file's columns were read, and its first rows."""
    for each in files:
        print_table(
            f"{each.file}: {counted(each.rows, 'row')} of {each.kind}",
            ["Column", "Is", "Read"],
            [[heading, name or NONE, phrase] for heading, name, phrase in each.columns],
        )
        if each.first_rows.width:
            lines = [
                [NONE if cell is None else str(cell) for cell in row] for row in each.first_rows.iter_rows()
            ]
            print_table("The first rows, as the ledger would keep them", each.first_rows.columns, lines)
