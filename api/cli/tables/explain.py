"""Explanations and differences, as tables for the terminal."""

from collections.abc import Iterator, Sequence
from datetime import datetime
from itertools import chain, groupby
from typing import Any

import polars as pl

from api.cli.output import print_notes, print_table, print_text
from api.text.numbers import (
    NONE,
    as_figure,
    counted,
    figure_name,
    margin,
    number,
    significant,
    source_name,
    tonnes,
)
from api.text.parts import sized_by
from api.text.statement import ESTIMATED_LOSS, envelope_note, scope_name, shown_verdict
from ledger.events.times import Calendar, to_us
from ledger.frames import detached
from ledger.store.spool import Spool
from reconcile.audit.diff import PeriodDiff
from reconcile.audit.explain import BalanceExplanation

_MOST_ON_A_LINE = 12
_MOST_SOURCES = 12
_MOST_PARTS = 24


def _print_budget(budget: Sequence[dict[str, Any]]) -> None:
    """Print the largest error sources, and the others as one line."""
    lines = [
        [source_name(row), row["nature"], number(row["u_kg"], 1), number(100 * row["share"], 1)]
        for row in budget[:_MOST_SOURCES]
    ]
    if rest := budget[_MOST_SOURCES:]:
        u_kg = sum(row["u_kg"] ** 2 for row in rest) ** 0.5
        lines.append(
            [
                f"{len(rest)} smaller sources",
                "",
                number(u_kg, 1),
                number(100 * sum(row["share"] for row in rest), 1),
            ]
        )
    if lines:
        print_table(
            "Uncertainty, largest source first", ["Source", "", ">Standard, kg", ">% of variance"], lines
        )


def print_balance(explained: BalanceExplanation, calendar: Calendar, every: bool) -> None:
    """Print a balance's loss, its measurements and its budget. Unless `every`, a long line shows only its total."""
    row, measurements = explained["balance"], explained["measurements"]
    if finding := explained.get("finding"):
        print_notes([f"{finding['id']}: {finding['text']}"])
    print_text(
        f"{scope_name(row['scope'])}: loss {tonnes(row['loss_kg'])} t "
        f"{margin(row['u_kg'], row['coverage'])} t, {shown_verdict(row)}"
    )
    if row["checked_with"]:
        print_notes([envelope_note(row)])
    if finding and finding["loss_kg"] is not None:
        print_notes([ESTIMATED_LOSS])
    print_table(
        "Measurements. `explain position N` shows one; --line lists a whole line",
        ["Line", "Time", "Kind", "Number", "Route", ">Share", ">t counted", ">Position"],
        _measurement_lines(measurements, calendar, every),
    )
    cut = pl.concat(
        detached(rows.drop_nulls("sizing")) for rows in chain([measurements.empty], measurements.frames())
    ).unique(["position", "started", "from", "to"], maintain_order=True)
    if every or len(cut) <= _MOST_PARTS:
        _print_parts(cut.with_columns(mass_kg=pl.col("counted_kg").abs()).to_dicts(), calendar)
    else:
        print_notes([f"{len(cut):,} parts of flows were sized here. --line lists them, with their readings."])
    _print_budget(explained["budget"])


def _print_parts(parts: Sequence[dict[str, Any]], calendar: Calendar) -> None:
    """Print how each part of a flow was sized, if there are any."""

    def clock(time: datetime) -> str:
        return calendar.wall_clock(to_us(time))

    if parts:
        print_table(
            "Parts, and what sized them",
            ["Number", "Route", "From", "Until", ">t", "Sized by"],
            (
                [
                    part["ref"].partition("@")[0],
                    f"{part['from'] or NONE} → {part['to'] or NONE}",
                    *map(clock, (part["started"], part["time"])),
                    tonnes(part["mass_kg"]),
                    sized_by(part, clock),
                ]
                for part in parts
            ),
        )


def _measurement_lines(measurements: Spool, calendar: Calendar, every: bool) -> Iterator[list[str] | None]:
    """Yield the table's rows for each line of the balance: its measurements, their total, and None for a rule."""
    parts = (part for rows in measurements.frames() for part in rows.partition_by("line"))
    for line, of_line in groupby(parts, lambda rows: rows["line"][0]):
        listed, count, counted_g, first_few = 0, 0, 0, []
        for rows in of_line:
            listed += len(rows)
            count += int(rows["loads"].sum()) if "loads" in rows else len(rows)
            counted_g += int((rows["counted_kg"] * 1e3).round().cast(pl.Int64).sum())
            if every:
                yield from (_measurement_line(row, calendar) for row in rows.iter_rows(named=True))
            elif listed <= _MOST_ON_A_LINE:
                first_few += rows.to_dicts()
        if listed == count <= _MOST_ON_A_LINE:
            yield from (_measurement_line(row, calendar) for row in first_few)
        if count > 1:
            yield [line, "", counted(count, "measurement"), "", "", "", tonnes(counted_g / 1e3), ""]
        yield None


def _measurement_line(row: dict[str, Any], calendar: Calendar) -> list[str]:
    return [
        row["line"],
        calendar.wall_clock(to_us(row["time"])),
        row["kind"],
        row["ref"].partition("@")[0],
        f"{row['from'] or NONE} → {row['to'] or NONE}" if row["from"] or row["to"] else "",
        "" if abs(row["share"] - 1) < 1e-9 else number(row["share"], 3),
        tonnes(row["counted_kg"]),
        str(row["position"]),
    ]


def print_measurement(explained: dict[str, Any], coverage: float, calendar: Calendar) -> None:
    """Print what `explain_measurement` returned. `coverage` is the k of the ±."""
    source, quantity = explained["source"], explained["quantity"]
    print_text(f"{explained['kind']} {explained['ref']}, at position {explained['position']}")
    if source["file"]:
        print_text(f"From {source['file']}, row {source['row']} (SHA-256 {source['sha256']})")
    print_table(
        "Versions",
        [">Position", "Recorded", "By", "Reason", "As read"],
        (
            [
                str(each["position"]),
                each["recorded_at"][:19] + "Z",
                each["author"],
                each["reason"] or "",
                ", ".join(f"{name} {value}" for name, value in each["as_read"].items()) or "voided",
            ]
            for each in explained["versions"]
        ),
    )
    if explained["in_force"]:
        print_table(
            "In force",
            ["", "", ">Position"],
            ([row["what"], row["which"], str(row["position"] or "")] for row in explained["in_force"]),
        )
    if explained["steps"]:
        print_table(
            "Steps",
            ["", ">", ""],
            ([row["step"], significant(row["value"]), row["unit"]] for row in explained["steps"]),
        )
    _print_parts(explained["parts"], calendar)
    _print_budget(explained["budget"])
    if quantity:
        print_text()
        result = f"{tonnes(quantity['mass_kg'])} t {margin(quantity['u_kg'], coverage)} t (k = {coverage:g})."
        notes = [
            f"No figure: {quantity['problem']}." if quantity["problem"] else result,
            quantity["standard"] and f"Follows the method of {quantity['standard']}.",
            quantity["notice"] and f"Note: {quantity['notice']}.",
            quantity["booked"] is False and "It is compared, not booked.",
            explained["replaced_at"]
            and (
                f"This version was {'voided' if explained['voided'] else 'replaced'} at position "
                f"{explained['replaced_at']}."
            ),
        ]
        print_notes(note for note in notes if note)


def print_diff(found: PeriodDiff, calendar: Calendar) -> None:
    """Print the balances and measurements that changed, and the events that did it."""
    if not (found["balances"] or found["measurements"]):
        print_text(
            f"Nothing in this period changed between positions {found['before']} and {found['after']}."
        )
        return

    print_table(
        f"Balances, from position {found['before']} to {found['after']}; masses in t",
        ["Scope", "Figure", ">Before", ">After"],
        (
            [
                row["scope"],
                figure_name(row["figure"]),
                *(as_figure(row[side], row["figure"]) for side in ("before", "after")),
            ]
            for row in found["balances"]
        ),
    )
    print_table(
        "Measurements",
        ["Time", "Kind", "Number", "Change", ">t before", ">t after"],
        (
            [
                calendar.wall_clock(to_us(row["time"])),
                row["kind"],
                row["ref"].partition("@")[0],
                row["change"],
                tonnes(row["before_kg"]),
                tonnes(row["after_kg"]),
            ]
            for row in found["measurements"]
        ),
    )
    print_table(
        "Events that did it",
        [">Position", "Recorded", "By", "What", "Why"],
        (
            [
                str(row["position"]),
                row["recorded_at"][:19] + "Z",
                row["author"],
                row["what"],
                row["reason"] or "",
            ]
            for row in found["events"]
        ),
    )
