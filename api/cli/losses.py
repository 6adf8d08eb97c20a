"""Commands that look behind one period's balance: its reconciled flows, its paper losses, and what it could miss."""

from typing import Annotated

import typer

from api.cli.options import HERE, AsJson, AsOf, BookFolder, First, Last, period_of, reading
from api.cli.output import print_json, print_notes, print_table
from api.text.numbers import NONE, device_name, margin, number, tonnes

app = typer.Typer()


@app.command()
def flows(
    first: First,
    last: Last,
    faults: Annotated[
        bool, typer.Option("--faults", help="Only the tests and the ranked explanations.")
    ] = False,
    as_of: AsOf = None,
    book: BookFolder = HERE,
    as_json: AsJson = False,
) -> None:
    """Show every stream and stock, as measured and as reconciled, and what could explain their imbalance."""
    from api.text.flows import finding_notes, flow_notes, stream_note
    from reconcile.balance.balances import summary_balance
    from reconcile.runs.period_flows import period_flows

    with reading(book, as_of) as snapshot:
        balances = summary_balance(snapshot, period_of(snapshot, first, last))
        found, coverage = period_flows(snapshot, balances), balances.rows["coverage"][0]
    if as_json:
        return print_json(found.faults if faults else found.flows.streams.to_dicts())
    print_notes(finding_notes(found))
    if not faults:
        print_table(
            f"Flows, {first} to {last}, t in vacuum (k = {coverage:g}). The books keep the measured figures",
            [
                "Stream",
                "From",
                "To",
                ">Measured",
                ">±",
                ">Reconciled",
                ">±",
                ">Detectability",
                ">Smallest fault seen",
                "Note",
            ],
            (
                [
                    *(row[name] or NONE for name in ("stream", "from", "to")),
                    tonnes(row["measured_kg"]),
                    margin(row["u_kg"], coverage),
                    tonnes(row["reconciled_kg"]),
                    margin(row["u_reconciled_kg"], coverage),
                    number(row["detectability"], 2),
                    tonnes(row["detectable_kg"]),
                    stream_note(row),
                ]
                for row in found.flows.streams.to_dicts()
            ),
            break_before=["Measured"],
        )
    return print_notes(flow_notes(found, coverage))


@app.command()
def losses(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Split the imbalance as invoiced into convention, evaporation, instrument error and what is left."""
    from api.text.statement import scope_name
    from reconcile.closing.alarms import paper_losses_with_alarms

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        found = paper_losses_with_alarms(snapshot, period)
    if as_json:
        return print_json(found.rows)
    currency = snapshot.site_history.at(period.end_us).settings.currency or "Value"
    rows: list[list[str] | None] = []
    for scope in dict.fromkeys(row["scope"] for row in found.rows):
        parts = found.of(scope)
        for row in parts if scope == "site" or any(row["mass_kg"] for row in parts) else ():
            label = (
                f"{scope_name(scope)}: imbalance as invoiced"
                if row["part"] == "invoiced"
                else f"  {row['label']}"
            )
            rows += [None] * (row["part"] == "invoiced" and scope != "site")
            rows.append([label, tonnes(row["mass_kg"]), number(row["value"]), number(row["value_per_year"])])
    print_table(
        f"What accounts for the imbalance, {first} to {last}. Positive is a loss",
        ["", ">t", f">{currency}", ">A year at this rate"],
        rows,
    )
    return print_notes(
        [*found.notes, "A loss in one tank can hide within these margins. `gaugebook findings` names those."]
    )


@app.command()
def sensitivity(
    first: First, last: Last, as_of: AsOf = None, book: BookFolder = HERE, as_json: AsJson = False
) -> None:
    """Show the smallest loss that each balance would have caught, and which instrument to improve."""
    from api.text.statement import scope_name, shown_verdict
    from reconcile.balance.accounts import list_balances
    from reconcile.balance.balances import summary_balance
    from reconcile.detection.detector import ALARM_LIMIT_MEMBERS
    from reconcile.runs.daily_runs import with_alarm_limits

    with reading(book, as_of) as snapshot:
        period = period_of(snapshot, first, last)
        rows = list_balances(summary_balance(snapshot, period).rows).to_dicts()
        rows = with_alarm_limits(snapshot, snapshot.site_history.calendar.day_of(period.end_us), rows)
    if as_json:
        names = ("scope", "verdict", "u_kg", "detectable_kg", "inconclusive", "upgrade", "upgraded_u_kg")
        return print_json([{name: row[name] for name in (*names, *ALARM_LIMIT_MEMBERS)} for row in rows])
    return print_table(
        f"The smallest loss that the balance of {first} to {last} catches 95 times in 100, t.\n"
        "Beside it, what the last day's run would have raised: lost once, or each day for a month",
        [
            "Scope",
            ">Smallest loss",
            ">±",
            "Verdict",
            "Largest source of error",
            ">± without it",
            ">Alarm: once",
            ">Alarm: a day",
        ],
        (
            [
                scope_name(row["scope"]),
                tonnes(row["detectable_kg"]),
                margin(row["checked_u_kg"], row["coverage"]),
                shown_verdict(row),
                device_name(row["upgrade"] or NONE),
                margin(row["upgraded_u_kg"], row["coverage"]),
                *(tonnes(row[name]) for name in ALARM_LIMIT_MEMBERS),
            ]
            for row in rows
        ),
    )
