"""The command that reads days from the feeds."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, First, Last, author_of, open_book
from api.cli.output import CHECK_FAILED, print_json, print_notes, print_table, print_text, print_warning
from api.text.numbers import counted
from ledger.errors import NotFoundError, RefusedError, one_of

if TYPE_CHECKING:
    from ingest.feeds.pull import Pulled

app = typer.Typer()

_MOST_SHOWN = 20


@app.command("pull")
def pull_feeds(
    first: First,
    last: Last,
    feed: Annotated[str | None, typer.Argument(help="A feed in service.toml. By default, every one.")] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show what would be booked, and record nothing.")
    ] = False,
    reason: Annotated[
        str | None,
        typer.Option(help="Why rows may change a closed period, or come back after `void import`."),
    ] = None,
    trust: Annotated[bool, typer.Option("--trust", help="Accept readings that are implausible.")] = False,
    author: Author = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Read days from the plant's databases and historians. The exit status is 1 if a feed failed or held rows back."""
    from api.nightly.feed_health import HealthRecords
    from api.nightly.feed_step import for_a_feed
    from api.nightly.settings import FILE, read_settings
    from ingest.feeds.pull import PullOptions, pull
    from ledger.events.times import parse_day, to_us
    from ledger.recording import required_reason

    days = parse_day(first), parse_day(last)
    if days[0] > days[1]:
        raise RefusedError(f"--from {first} is after --to {last}.")
    options = PullOptions(dry_run, None if reason is None else required_reason(reason), trust, for_a_feed)
    with open_book(book) as opened:
        feeds, outcomes = read_settings(opened.folder).feeds, []
        if not feeds:
            raise NotFoundError(f"There is no feed: {opened.folder / FILE} has no [feeds.NAME].")
        if feed is not None and feed not in feeds:
            raise NotFoundError(f"{FILE} has no feed {feed!r}; {one_of(feed, feeds)}")
        for name in [feed] if feed else feeds:
            now = opened.store.clock()
            outcomes.append(pulled := pull(opened, name, feeds[name], days, author_of(author), now, options))
            if not dry_run:
                HealthRecords(opened).note(pulled, to_us(now))
            for failure in pulled.failures:
                print_warning(f"The feed {name} failed: {failure}")
            if not as_json and (pulled.newest or not pulled.failures):
                _print_outcome(pulled, dry_run)
        position = opened.store.head()
    if as_json:
        counts = {
            count: sum(getattr(each, count) for each in outcomes)
            for count in ("recorded", "already_recorded", "amended")
        }
        print_json(counts | {"position": position, "feeds": list(map(asdict, outcomes))})
    raise typer.Exit(CHECK_FAILED if any(each.failures or each.held_back for each in outcomes) else 0)


def _print_outcome(pulled: "Pulled", dry_run: bool) -> None:
    from ingest.feeds.booking import differences

    record, amend = ("would record", "amend") if dry_run else ("recorded", "amended")
    print_text(
        f"{pulled.feed}: {record} {counted(pulled.recorded, 'measurement')} and {amend} {pulled.amended:,}; "
        f"{pulled.already_recorded:,} already recorded."
    )
    print_notes(_remarks(pulled))
    if pulled.would_book:
        # Amendments first: they are the few that need a look.
        shown = sorted(pulled.would_book, key=lambda row: not row["was"])[:_MOST_SHOWN]
        title = f"Would book ({len(shown)} of {len(pulled.would_book):,}; --json lists all)"
        rows = [
            [
                row["kind"],
                row["ref"],
                row["change"],
                differences(row) or ", ".join(f"{name} {value}" for name, value in row["values"].items()),
            ]
            for row in shown
        ]
        print_table(title, ["Kind", "Reference", "Change", "Values"], rows)


def _remarks(pulled: "Pulled") -> Iterator[str]:
    from api.nightly.feed_step import void_command

    yield from pulled.warnings
    for label, lines in (
        ("Not booked", pulled.held_back),
        ("Gone from its source. To void it", list(map(void_command, pulled.proposed_voids))),
        ("Gap", pulled.gaps),
    ):
        yield from (f"{label}: {line}" for line in lines[:_MOST_SHOWN])
        if len(lines) > _MOST_SHOWN:
            yield f"And {len(lines) - _MOST_SHOWN:,} more like that; --json lists all."
    yield from pulled.notes
