"""The workbook's sheets of losses, yields and blends, as frames whose column names are the headings."""

import polars as pl

from api.reports.period import PeriodView
from ledger.events.times import days_between
from reconcile.reports.yields import unit_yields

col = pl.col

# By a column of the JSON, its heading. Kilograms are shown as tonnes, and uncertainties are expanded.
_LOSSES = {
    "label": "Line",
    "mass_kg": "t",
    "u_kg": "± t",
    "pct_of_intake": "% of intake",
    "u_pct": "± %",
    "unchecked_because": "Incomplete because",
}
_MEASURED = {
    "unit": "Unit",
    "direction": "Direction",
    "product": "Product",
    "mass_kg": "t",
    "u_kg": "± t",
    "pct_of_feed": "% of feed",
    "u_pct": "± %",
    "volume15_m3": "m³ at 15 °C",
    "volume_pct_of_feed": "% of feed by volume",
    "recycle_kg": "Recycle, t",
}
_RECONCILED = {
    "reconciled_kg": "Reconciled, t",
    "u_reconciled_kg": "Reconciled, ± t",
    "reconciled_pct_of_feed": "Reconciled, % of feed",
    "u_reconciled_pct": "Reconciled, ± %",
    "mtd_mass_kg": "Month to date, t",
    "mtd_pct_of_feed": "Month to date, % of feed",
}
_BLENDS = {
    "blend": "Blend",
    "product": "Product",
    "to": "To",
    "started": "Started",
    "ended": "Ended",
    "component": "Component",
    "from": "From",
    "mass_kg": "t",
    "u_kg": "± t",
    "pct_of_mass": "% by mass",
    "u_pct": "± %",
    "volume15_m3": "m³ at 15 °C",
    "pct_of_volume": "% by volume",
    "density15_kg_m3": "kg/m³ at 15 °C",
    "recipe_basis": "Recipe by",
    "recipe_pct": "Recipe, %",
    "off_recipe_pct": "Off recipe, %",
    "blend_density15_kg_m3": "Blend, kg/m³ at 15 °C",
}
_INCOMPLETE = {"incomplete_because": "Incomplete because"}


def production_sheets(view: PeriodView) -> dict[str, pl.DataFrame]:
    """Return each sheet's rows by its name. Junctions are left out, and times are on the site's clock."""

    def shown(rows: pl.DataFrame, headings: dict[str, str]) -> pl.DataFrame:
        return (
            rows.with_columns(col("^u_.*$") * view.coverage)
            .with_columns(col("^.*_kg$") / 1e3)
            .select(col(name).alias(heading) for name, heading in headings.items())
        )

    zone, days = view.snapshot.site_history.calendar.zone, days_between(view.first, view.last)
    junctions = view.yields.filter("junction")["unit"].implode()
    daily = unit_yields(view.daily, reconciled=False)
    daily = daily.with_columns(day=pl.Series(days).gather(daily["period"])).filter(
        ~col("unit").is_in(junctions)
    )
    blends = view.blends.with_columns(
        col("to").list.join(", "),
        *(zone.wall_clocks(view.blends[name]) for name in ("started", "ended")),
    )
    yields = _with_losses(view.yields.filter(~col("junction")), "unit")
    return {
        "Loss statement": shown(view.loss_statement, _LOSSES),
        "Yields": shown(yields, _MEASURED | _RECONCILED | _INCOMPLETE),
        "Yields by day": shown(_with_losses(daily, "day", "unit"), {"day": "Day"} | _MEASURED | _INCOMPLETE),
        "Blends": shown(blends, _BLENDS | _INCOMPLETE),
    }


def _with_losses(yields: pl.DataFrame, *unit: str) -> pl.DataFrame:
    """Return the yields with rows for each unit's hold-up and loss, so that the per cents of its make add up to 100."""
    units = yields.unique(unit, maintain_order=True)
    sides = ["", "mtd_"] if "mtd_from" in yields else [""]

    def line(direction: str, kg: str, **more: str) -> pl.DataFrame:
        return units.select(
            *unit,
            *(col(f"{side}{kg}").alias(f"{side}mass_kg") for side in sides),
            *(
                pl.when((feed_kg := col(f"{side}unit_feed_kg")) > 0)
                .then(100 * col(f"{side}{kg}") / feed_kg)
                .alias(f"{side}pct_of_feed")
                for side in sides
            ),
            direction=pl.lit(direction),
            **more,
        )

    hold_up = line("rise in hold-up", "unit_stock_change_kg").filter(
        pl.any_horizontal(col("^.*mass_kg$") != 0)
    )
    loss = line("loss", "unit_loss_kg", u_kg="unit_loss_u_kg", u_pct="unit_loss_u_pct")
    return pl.concat([yields, hold_up, loss], how="diagonal").sort(unit, maintain_order=True)
