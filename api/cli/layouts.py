"""Commands for the shape of files: saved layouts, and blank files to fill in."""

from pathlib import Path
from typing import Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, Author, BookFolder, author_of, open_book, reading
from api.cli.output import print_json, print_table, print_text
from api.text.numbers import NONE

app = typer.Typer()
layout_app = typer.Typer(help="How each source's files are read.", no_args_is_help=True)
app.add_typer(layout_app, name="layout")


@app.command()
def template(
    kind: Annotated[str, typer.Argument(help="A kind of measurement, or `table` for a capacity table.")],
    file: Annotated[
        Path | None, typer.Argument(help="Where to write it. By default, KIND.csv; - prints it.")
    ] = None,
    every: Annotated[bool, typer.Option("--all", help="With every optional column.")] = False,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Write a blank file to fill in."""
    from ingest.templates import template_columns, write_new

    columns = template_columns(kind, every)
    header, path = ",".join(columns) + "\n", file or Path(f"{kind}.csv")
    if str(path) != "-":
        write_new({path: header})
    if as_json:
        print_json({"file": str(path), "columns": list(columns)})
    elif str(path) == "-":
        print(header, end="")
    else:
        print_table(
            f"Wrote {path}, with the header {header.strip()}", ["Column", "Holds"], list(columns.items())
        )


@layout_app.command()
def save(
    file: Annotated[Path, typer.Argument(metavar="LAYOUT.toml")],
    name: Annotated[str | None, typer.Option(help="By default, its `name`, or else the file's.")] = None,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Record a layout. It then applies by itself to files with its name pattern or its headings."""
    from ingest.layouts.model import read_layout
    from ingest.layouts.saved import save_layout

    layout = read_layout(file)
    name = name or layout.name or file.stem
    with open_book(book) as opened:
        position = save_layout(opened, name, layout, author_of(author))
    if as_json:
        print_json({"name": name, "position": position})
    else:
        print_text(f"Saved the layout {name}. The ledger is at position {position}.")
        if not layout.files and not layout.matches_headings(layout.required_headings):
            print_text(f"It has neither `files` nor `headings`, so it applies only with --layout {name}.")


@layout_app.command("list")
def list_(book: BookFolder = HERE, as_of: AsOf = None, as_json: AsJson = False) -> None:
    """List the saved layouts."""
    from ingest.layouts.saved import saved_layouts

    with reading(book, as_of) as snapshot:
        saved = saved_layouts(snapshot.log, snapshot.position)
    if as_json:
        print_json([layout.stated_keys for layout in saved.values()])
    else:
        rows = [
            [name, each.kind or NONE, ", ".join(each.files or dict.fromkeys(each.required_headings)) or NONE]
            for name, each in saved.items()
        ]
        print_table("Layouts", ["Name", "Kind", "For files or headings"], rows)


@layout_app.command()
def show(name: str, book: BookFolder = HERE, as_of: AsOf = None, as_json: AsJson = False) -> None:
    """Print a saved layout, to edit and save again."""
    from ingest.import_preview import as_toml
    from ingest.layouts.saved import layout_named, saved_layouts

    with reading(book, as_of) as snapshot:
        keys = layout_named(name, saved_layouts(snapshot.log, snapshot.position)).stated_keys
    if as_json:
        print_json(keys)
    else:
        print(as_toml(keys), end="")


@layout_app.command()
def drop(name: str, book: BookFolder = HERE, author: Author = None, as_json: AsJson = False) -> None:
    """Stop using a layout. What was imported with it stays as it is."""
    from ingest.layouts.saved import save_layout

    with open_book(book) as opened:
        position = save_layout(opened, name, None, author_of(author))
    if as_json:
        print_json({"name": name, "position": position})
    else:
        print_text(f"Dropped the layout {name}. The ledger is at position {position}.")
