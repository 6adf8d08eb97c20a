"""Commands that prove a meter, and judge a Coriolis meter's zero."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from api.cli.options import HERE, AsJson, Author, BookFolder, NoBook, author_of, open_book
from api.cli.output import CHECK_FAILED, print_json, print_notes, print_table, print_text
from api.text.numbers import counted, number
from ledger.errors import RefusedError

if TYPE_CHECKING:
    from ledger.events.times import Calendar
    from ledger.meter_proving.acceptance import ProvingAssessment
    from ledger.recording import Receipt

app = typer.Typer()


@app.command()
def prove(
    file: Annotated[Path, typer.Argument(metavar="RUNS.csv")],
    meter: Annotated[str, typer.Option(metavar="ID", help="The meter under test.")],
    time: Annotated[
        str,
        typer.Option(
            "--time", metavar="DAY|TIME", help="When the proving ended. Its factor holds from then."
        ),
    ],
    product: Annotated[str | None, typer.Option(help="If not the meter's usual one.")] = None,
    pipe_m3: Annotated[
        float, typer.Option(help="The pipe's volume between the meter and its reference.")
    ] = 0,
    master: Annotated[
        Literal["upstream", "downstream"], typer.Option(help="Where a master meter stands.")
    ] = "downstream",
    repeatability_pct: Annotated[float, typer.Option(help="The widest range of errors at one flow.")] = 0.05,
    reference_uncertainty: Annotated[
        str | None, typer.Option(metavar="SIZE", help='Of the scale or master, such as "0.04 % k=2".')
    ] = None,
    zero_offset: Annotated[
        list[float] | None, typer.Option(help="A Coriolis meter's offset at no flow; give three or more.")
    ] = None,
    zero_limit: Annotated[float, typer.Option(help="The maker's limit on those offsets.")] = 0,
    certificate: Annotated[
        str | None,
        typer.Option("--accept", metavar="NUMBER", help="If it passes, record it as this certificate."),
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="DAY|TIME", help="When the certificate runs out.")
    ] = None,
    reason: Annotated[str | None, typer.Option(help="Why it is added to a closed period.")] = None,
    book: BookFolder = HERE,
    author: Author = None,
    as_json: AsJson = False,
) -> None:
    """Work out a meter's factor from proving runs, and record it as its next calibration."""
    from ingest.proving_runs import read_runs
    from ledger.meter_proving.acceptance import Criteria, Validity, accept, assess
    from ledger.meter_proving.runs import Rig
    from ledger.meter_proving.zeros import check_zero

    if certificate is None and (until or reason):
        raise RefusedError("--until and --reason go with --accept.")
    sheet, receipt = read_runs(file), None
    zero_check = check_zero(zero_offset or [], zero_limit) if zero_offset or zero_limit else None
    with open_book(book) as opened:
        snapshot = opened.at()
        since_us = _instant_us(time, snapshot.site_history.calendar, closes=False)
        until_us = _instant_us(until, snapshot.site_history.calendar, closes=True) if until else None
        rig = Rig(meter, product, pipe_m3, master == "upstream")
        criteria = Criteria(repeatability_pct, reference_uncertainty, zero_check)
        proved = assess(snapshot, sheet, rig, criteria, since_us)
        if certificate is not None and not proved.failures:
            validity = Validity(certificate, since_us, until_us)
            receipt = accept(opened, sheet, proved, validity, author_of(author), reason)
    if as_json:
        print_json(asdict(proved) | {"passed": not proved.failures, "receipt": receipt and asdict(receipt)})
    else:
        _print_proving(proved)
        print_text(_outcome_text(proved, certificate, receipt))
    if proved.failures:
        raise typer.Exit(CHECK_FAILED)


def _outcome_text(proved: "ProvingAssessment", certificate: str | None, receipt: "Receipt | None") -> str:
    """Return a sentence on whether the proving passed, and whether it was recorded."""
    if receipt:
        state = "Recorded" if receipt.recorded else "The ledger already holds"
        points = counted(len(proved.points), "point")
        return f"{state} calibration {certificate} ({points}). The ledger is at position {receipt.position}."
    if proved.failures:
        return "The proving fails, and nothing was recorded."
    return "The proving passes. Nothing was recorded: to make it the calibration, add --accept NUMBER."


def _instant_us(text: str, calendar: "Calendar", closes: bool) -> int:
    """Return a time in microseconds since 1970. A day means its start, or with `closes` its end."""
    from datetime import datetime

    from ledger.events.times import day_or_time, to_us

    moment = day_or_time(text, calendar)
    if isinstance(moment, datetime):
        return to_us(moment)
    return calendar.end_us(moment) if closes else calendar.start_us(moment)


def _print_proving(proved: "ProvingAssessment") -> None:
    """Print each run, then the factor and its uncertainty at each flow rate, then any failures."""
    flow = f">{proved.unit}/h"
    runs: Sequence[Mapping[str, Any]] = proved.runs
    run_columns = {
        "flow_per_hour": (flow, 1),
        "body_factor": (">Body factor", 6),
        "meter_kg": (">Meter, kg", 3),
        "vented_kg": (">Vented", 3),
        "pipe_gain_kg": (">Pipe's gain", 3),
        "reference_kg": (">Reference, kg", 3),
        "error_pct": (">Error, %", 3),
    }
    print_table(
        f"{proved.rig.meter} against a {proved.runs[0]['reference']}, following the method of ISO 21903",
        ["Run", "Point", *(heading for heading, _ in run_columns.values())],
        (
            [
                run["run"],
                run["point"],
                *(number(run[name], decimals) for name, (_, decimals) in run_columns.items()),
            ]
            for run in runs
        ),
    )
    point_columns = {
        "flow_per_hour": (flow, 1),
        "runs": (">Runs", 0),
        "mean_error_pct": (">Error, %", 3),
        "range_pct": (">Range, %", 3),
        "sd_pct": (">s, %", 4),
        "factor": (">Factor", 6),
        "factor_before": (">Was", 6),
        "type_a_pct": (">Type A u, %", 4),
        "type_a_95_pct": (">at 95 %", 4),
        "u_pct": (">u with reference, %", 4),
    }
    print_table(
        f"By flow rate. The range may be {proved.criteria.repeatability_pct:g} % at most",
        [heading for heading, _ in point_columns.values()],
        (
            [number(getattr(point, name), decimals) for name, (_, decimals) in point_columns.items()]
            for point in proved.points
        ),
    )
    print()
    zero_check = proved.criteria.zero
    unreferenced = "No --reference-uncertainty was given, so u is the Type A part alone."
    print_notes(
        [
            *([zero_check.advice] if zero_check and zero_check.verdict == "ok" else []),
            *([] if proved.criteria.reference else [unreferenced]),
            *proved.failures,
        ]
    )


# A negative reading must not be taken for an option.
@app.command(context_settings={"ignore_unknown_options": True})
def zero(
    readings: Annotated[list[float], typer.Argument(metavar="READING...", help="Offsets read at no flow.")],
    limit: Annotated[float, typer.Option(help="The maker's zero offset limit, in the same unit.")],
    adjusted: Annotated[
        bool, typer.Option("--adjusted", help="The readings are the zeros that adjustments stored.")
    ] = False,
    book: NoBook = None,
    as_json: AsJson = False,
) -> None:
    """Judge a Coriolis meter's zero verification or adjustment. Needs no book."""
    from ledger.meter_proving.zeros import check_zero

    found = check_zero(readings, limit, adjusted)
    if as_json:
        print_json(asdict(found))
    else:
        print_text(
            f"Zero {found.check}: {found.verdict}. The spread is {found.spread:g}, and the limit {limit:g}."
        )
        print_text(found.advice)
    if found.verdict != "ok":
        raise typer.Exit(CHECK_FAILED)
