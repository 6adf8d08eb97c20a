"""What an import did, or would do, for the terminal."""

import sys
from pathlib import Path
from typing import Any

from api.cli.output import print_json, print_table
from api.text.numbers import NONE, counted
from ingest.import_files import Imported
from ingest.import_preview import Understood


def print_imported(imported: Imported, written: list[Path | None], dry_run: bool, as_json: bool) -> None:
    receipt = imported.receipt
    for note in imported.notes:
        print(note, file=sys.stderr)
    for rows, path in zip(imported.left_out, written, strict=True):
        where = f"Mend and import {path}." if path else rows.content.decode("utf-8-sig")
        print(f"{rows.file}: {counted(rows.rows, 'row')} left out. {where}", file=sys.stderr)
    if as_json:
        more: dict[str, Any] = {
            "left_out": sum(rows.rows for rows in imported.left_out),
            "left_out_files": [str(path) for path in written if path],
            "understood": list(map(_as_json, imported.understood)) if dry_run else None,
        }
        print_json(imported.as_document() | {key: value for key, value in more.items() if value})
        return
    amended = f", {'amend' if dry_run else 'amended'} {receipt.amended:,}" if receipt.amended else ""
    counts = f"{counted(receipt.recorded, 'measurement')}{amended}; {receipt.already_recorded:,} were already there"
    if dry_run:
        print_understood(imported.understood)
        for layout in dict.fromkeys(each.layout for each in imported.understood):
            print("\nTo read such files this way from now on, import with --save-layout NAME; or put this in")
            print(f"NAME.toml, edit it, and run `gaugebook layout save NAME.toml`:\n\n{layout}")
        print(f"Would record {counts}. Nothing was written.")
    else:
        print(f"Recorded {counts}. The ledger is at position {receipt.position}.")


def _as_json(understood: Understood) -> dict[str, Any]:
    columns = [dict(zip(("heading", "field", "read"), column, strict=True)) for column in understood.columns]
    return vars(understood) | {"columns": columns, "preview": understood.preview.to_dicts()}


def print_understood(files: list[Understood]) -> None:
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
