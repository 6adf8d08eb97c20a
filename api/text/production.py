"""Yields, blends and the loss statement as tables of text, for the terminal and the pages alike."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any, Literal, NamedTuple

from api.text.numbers import NONE, listed, margin, number, tonnes
from ledger.events.times import Calendar, to_us

# A row of a command's JSON.
Row = Mapping[str, Any]
# Below this chance in the network's global test, readers are warned off the reconciled figures.
_DOUBTFUL_P_VALUE = 0.01
# What floats leave of an uncertainty that cancels.
_EXACT_PCT = 1e-5


class Line(NamedTuple):
    """A row of a table. A `total` is ruled off, and an `aside` only informs."""

    cells: list[str]
    style: Literal["", "total", "aside"] = ""


class Table(NamedTuple):
    """A table with its title and notes. A heading that starts with ">" is of figures."""

    title: str
    headings: list[str]
    lines: list[Line]
    notes: list[str]


def points(u_pct: float | None, coverage: float, decimals: int = 2) -> str:
    """Return the standard uncertainty of a per cent as "±" and percentage points, expanded by k.

    A per cent that is exact, as a whole's of itself is, has none. Any other is never shown as zero.
    """
    if u_pct is None:
        return NONE
    return f"±{number(max(u_pct * coverage, 10**-decimals), decimals)}" if u_pct > _EXACT_PCT else ""


def yield_tables(rows: Sequence[Row], coverage: float, junctions: bool = False) -> list[Table]:
    """Return a table for each unit among the rows of `yields`; for junctions and headers, only if asked."""
    units = [list(lines) for _, lines in groupby(rows, key=lambda row: row["unit"])]
    return [_yield_table(lines, coverage) for lines in units if junctions or not lines[0]["junction"]]


def junctions_left_out(rows: Sequence[Row]) -> list[str]:
    """Return a sentence that names the junctions and headers, if there are any."""
    names = dict.fromkeys(row["unit"] for row in rows if row["junction"])
    return [f"Left out as junctions or blend headers: {listed(names)}."] if names else []


def _yield_table(rows: Sequence[Row], coverage: float) -> Table:
    unit, lines = rows[0], list[Line]()
    headings = ["", ">t", ">±", ">% of feed", ">±", ">m³", ">Vol. %", ">Reconciled t", ">Reconciled %", ">±"]
    headings += [">Month t", ">Month %", ">±"]

    def mass_only(label: str, kg: float | None, month_kg: float | None, style: Any = "aside") -> Line:
        of_feed = [
            number(100 * mass_kg / feed_kg, 2) if feed_kg and mass_kg is not None else NONE
            for mass_kg, feed_kg in ((kg, unit["unit_feed_kg"]), (month_kg, unit["mtd_unit_feed_kg"]))
        ]
        month = ["", ""] if month_kg is None else [tonnes(month_kg), of_feed[1]]
        return Line([label, tonnes(kg), "", of_feed[0], *[""] * 6, *month, ""], style)

    for direction in ("feed", "product"):
        chosen = [row for row in rows if row["direction"] == direction]
        for row in sorted(chosen, key=lambda row: -row["mtd_mass_kg"]):
            lines.append(Line(_yield_cells(row, coverage)))
            for name, label in (
                ("own_use_kg", "own fuel"),
                ("flare_kg", "flare"),
                ("known_kg", "adjustments"),
            ):
                lines += [mass_only(f"  of which {label}", row[name], None)] if row[name] else []
            lines += [mass_only("  besides recycle", row["recycle_kg"], None)] if row["recycle_kg"] else []
        if direction == "feed" and len(chosen) > 1:
            lines.append(mass_only("Fresh feed", unit["unit_feed_kg"], unit["mtd_unit_feed_kg"], "total"))
    if any(changes_kg := (unit["unit_stock_change_kg"], unit["mtd_unit_stock_change_kg"])):
        lines.append(mass_only("Rise in hold-up", *changes_kg, ""))
    loss = [tonnes(unit["unit_loss_kg"]), margin(unit["unit_loss_u_kg"], coverage)]
    loss += [number(unit["unit_loss_pct"], 2), points(unit["unit_loss_u_pct"], coverage), *[""] * 5]
    loss += [tonnes(unit["mtd_unit_loss_kg"]), number(unit["mtd_unit_loss_pct"], 2)]
    lines.append(Line(["Loss", *loss, points(unit["mtd_unit_loss_u_pct"], coverage)], "total"))
    return Table(f"Unit {unit['unit']}", headings, lines, list(_yield_notes(rows)))


def _yield_cells(row: Row, coverage: float) -> list[str]:
    is_liquid = row["volume15_m3"] != 0
    return [
        f"{'Feed: ' * (row['direction'] == 'feed')}{row['product'] or 'not named'}",
        tonnes(row["mass_kg"]),
        margin(row["u_kg"], coverage),
        number(row["pct_of_feed"], 2),
        points(row["u_pct"], coverage),
        number(row["volume15_m3"]) if is_liquid else "",
        number(row["volume_pct_of_feed"], 2) if is_liquid else "",
        tonnes(row["reconciled_kg"]),
        number(row["reconciled_pct_of_feed"], 2),
        points(row["u_reconciled_pct"], coverage),
        tonnes(row["mtd_mass_kg"]),
        number(row["mtd_pct_of_feed"], 2),
        points(row["mtd_u_pct"], coverage),
    ]


def _yield_notes(rows: Sequence[Row]) -> Iterator[str]:
    for row in rows:
        if because := row["incomplete_because"] or row["mtd_incomplete_because"]:
            when = "" if row["incomplete_because"] else " for the month"
            yield f"The {row['direction']} {row['product'] or 'not named'} is incomplete{when}. {because}."
    if rows[0]["unit_verdict"] in ("loss", "gain"):
        yield f"The unit's {rows[0]['unit_verdict']} is more than its instruments can explain."
    elif rows[0]["unit_verdict"] == "unchecked":
        yield "The unit's balance is unchecked, so its loss proves nothing."


def yields_basis(rows: Sequence[Row], coverage: float) -> str:
    """Return the sentences that say how to read the tables of yields."""
    month = f" The month to date is from {rows[0]['mtd_from']}, as measured." if rows else ""
    return (
        f"Tonnes in vacuum, m³ at 15 °C, and per cent of fresh feed; ± is the expanded uncertainty (k = {coverage:g})."
        f" Reconciled figures make every balance close; the books keep the measured ones.{month}"
    )


def yields_warning(rows: Sequence[Row]) -> str | None:
    """Return a warning against the reconciled figures, if the network failed its global test."""
    p_value = rows[0]["network_p_value"] if rows else None
    if p_value is None or p_value >= _DOUBTFUL_P_VALUE:
        return None
    return (
        "This period's imbalances are more than the instruments can explain. Reconciled figures spread that over "
        "sound streams, so their ± may be too narrow."
    )


def blend_tables(rows: Sequence[Row], coverage: float, calendar: Calendar) -> list[Table]:
    """Return a table for each blend among the rows of `blends`."""
    blends = groupby(rows, key=lambda row: (row["blend"], row["to"], row["through"]))
    return [_blend_table(list(components), coverage, calendar) for _, components in blends]


def _blend_table(rows: Sequence[Row], coverage: float, calendar: Calendar) -> Table:
    blend, lines = rows[0], list[Line]()
    basis = blend["recipe_basis"]
    headings = ["Component", "From", ">t", ">±", ">Mass %", ">±", ">m³", ">Vol. %", ">kg/m³"]
    headings += [f">Recipe, {basis} %", ">Off by"] if basis else []
    seen: set[str | None] = set()
    for row in rows:
        cells = [row["component"] or NONE, row["from"] or NONE, tonnes(row["mass_kg"])]
        cells += [
            margin(row["u_kg"], coverage),
            number(row["pct_of_mass"], 2),
            points(row["u_pct"], coverage),
        ]
        cells += [
            number(row["volume15_m3"]),
            number(row["pct_of_volume"], 2),
            number(row["density15_kg_m3"], 1),
        ]
        # A recipe is by product, so a second tank of one has no figures of its own.
        recipe = [number(row["recipe_pct"], 2), number(row["off_recipe_pct"], 2)]
        lines.append(Line(cells + (["", ""] if row["component"] in seen else recipe) * bool(basis)))
        seen.add(row["component"])
    total = ["Blend", "", tonnes(blend["blend_mass_kg"]), margin(blend["blend_u_kg"], coverage), "", ""]
    total += [number(blend["blend_volume15_m3"]), "", number(blend["blend_density15_kg_m3"], 1)]
    lines.append(Line(total + ["", ""] * bool(basis), "total"))
    started, ended = (calendar.wall_clock(to_us(blend[name])) for name in ("started", "ended"))
    name = "" if blend["blend"].endswith(f"@{started}") else f"Blend {blend['blend']}: "
    through = f" through {blend['through']}" if blend["through"] else ""
    title = f"{name}{blend['product']} into {listed(blend['to'])}{through}, {started} to {ended}"
    notes = [
        f"What came from {row['from']} has no figure. {row['incomplete_because']}."
        for row in rows
        if row["incomplete_because"]
    ]
    return Table(title, headings, lines, notes)


def blends_basis(coverage: float) -> str:
    """Return the sentences that say how to read the tables of blends."""
    return (
        f"Tonnes in vacuum; m³ and kg/m³ at 15 °C; ± is the expanded uncertainty (k = {coverage:g}). A blend is "
        "shown whole, on the day that it ends. Its density is that of its components, without the tank's heel."
    )


_SIGNS = {"output": "- ", "own_fuel": "- ", "stock_change": "- ", "total_loss": "= "}
_ITEMS = ("flare", "known_loss", "evaporation")


def loss_table(rows: Sequence[Row], coverage: float) -> Table:
    """Return the rows of `loss-statement` as a table."""
    lines = [
        Line(
            [
                ("  " if row["line"] in _ITEMS else _SIGNS.get(row["line"], "")) + row["label"],
                tonnes(row["mass_kg"]),
                margin(row["u_kg"], coverage),
                number(row["pct_of_intake"], 3),
                points(row["u_pct"], coverage, 3),
            ],
            "total" if row["line"] in ("total_loss", "unidentified") else "",
        )
        for row in rows
    ]
    notes = ["The balance's loss is the unidentified loss and the evaporation allowance together."]
    if because := rows[0]["unchecked_because"]:
        notes.insert(0, f"These figures are incomplete, and the losses prove nothing, because {because}.")
    if rows[0]["pct_of_intake"] is None:
        notes.append("Nothing was taken in, so there are no per cents. Ask for a longer period.")
    return Table("", ["", ">t", ">±", ">% of intake", ">±"], lines, notes)


def loss_basis(coverage: float) -> str:
    """Return the sentence that says how to read the loss statement."""
    return f"Tonnes in vacuum. A positive loss is missing product; ± is the expanded uncertainty (k = {coverage:g})."
