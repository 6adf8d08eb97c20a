"""Charts that zoom, as the JSON that Plotly's script draws. Nothing in them depends on colour alone."""

import html
from collections.abc import Sequence
from typing import Any

import polars as pl

from api.text.numbers import margin, number, tonnes

col = pl.col

Chart = dict[str, Any]
INK, MUTED, RULE, BLUE, PALE, RED = "#1d2733", "#5b6775", "#d9dee4", "#2f5d8a", "#c9d8e8", "#b3362b"
_MARKS: dict[str, Chart] = {
    "within its ±": {"symbol": "circle", "color": BLUE},
    "outside it": {"symbol": "diamond", "color": RED},
    "unchecked": {"symbol": "x-thin", "color": MUTED, "line": {"width": 1.5, "color": MUTED}},
}


def _chart(title: str, traces: Sequence[Chart], **layout: Any) -> Chart:
    axis = {"gridcolor": "#eceff2", "zerolinecolor": MUTED, "automargin": True}
    return {
        "title": title,
        "data": traces,
        "layout": {
            "height": 270,
            "margin": {"l": 44, "r": 8, "t": 8, "b": 28},
            "font": {"family": "system-ui, sans-serif", "size": 11, "color": MUTED},
            "xaxis": axis | {"type": "date", "showgrid": False, "linecolor": RULE},
            "yaxis": axis | {"tickformat": ",~f"},
            "hovermode": "closest",
            "hoverlabel": {"bgcolor": "#fff", "bordercolor": RULE, "font": {"color": INK}},
            "showlegend": False,
            "legend": {"orientation": "h", "x": 1, "xanchor": "right", "y": 1, "yanchor": "bottom"},
        }
        | layout,
    }


def _points(rows: pl.DataFrame, y: str, **style: Any) -> Chart:
    """Return a trace of rows that have `when`, the `text` to show on hovering, and the `link` to follow."""
    return {
        "x": rows["when"].cast(pl.String).to_list(),
        "y": rows[y].to_list(),
        # Plotly reads tags in text, and names are users' own.
        "hovertext": [html.escape(text, quote=False).replace("\n", "<br>") for text in rows["text"]],
        "hoverinfo": "text",
        "meta": {"links": rows["link"].to_list()},
        **style,
    }


def _judged(rows: pl.DataFrame, y: str, within: str) -> list[Chart]:
    """Return a trace each for the rows that are within their margin, outside it, and not `checked`, with error bars."""
    inside, outside, unchecked = map(pl.lit, _MARKS)
    marked = rows.with_columns(
        mark=pl.when(~col("checked"))
        .then(unchecked)
        .when(col(y).abs() > col(within))
        .then(outside)
        .otherwise(inside)
    )
    return [
        _points(
            part,
            y,
            name=name,
            mode="markers",
            marker={"size": 7, **mark},
            error_y={
                "array": part[within].to_list(),
                "color": PALE,
                "thickness": 5,
                "width": 0,
                "visible": name != "unchecked",
            },
        )
        for name, mark in _MARKS.items()
        if (part := marked.filter(mark=name)).height
    ]


def losses(trend: pl.DataFrame, period: str) -> list[Chart]:
    """Return the charts of the loss in each `period`, "day" or "month", and of its running total.

    `trend` has the columns of `loss_trend`, and for each row `when` it is, its `label` and its `link`.
    """

    def described(mass: str, within: str, words: str, checked: pl.Expr) -> pl.DataFrame:
        rows = trend.select("label", mass, within, checked).iter_rows()
        texts = [
            f"{words}{label}\n{tonnes(kg)} t {margin(margin_kg, 1)} t{'' if sound else ', not all checked'}"
            for label, kg, margin_kg, sound in rows
        ]
        return trend.with_columns(
            text=pl.Series(texts, dtype=pl.String), t=col(mass) / 1e3, margin_t=col(within) / 1e3
        )

    each = described("loss_kg", "margin_kg", "", col("checked"))
    total = described("total_kg", "total_margin_kg", "Up to ", (~col("checked")).cum_sum() == 0)
    edge = {
        "x": total["when"].cast(pl.String).to_list(),
        "mode": "lines",
        "line": {"width": 0},
        "hoverinfo": "skip",
    }
    band = [
        edge | {"y": (-total["margin_t"]).to_list()},
        edge | {"y": total["margin_t"].to_list(), "fill": "tonexty", "fillcolor": PALE},
    ]
    line = _points(total, "t", mode="lines+markers", line={"color": INK, "width": 1.5}, marker={"size": 4})
    charts = [
        _chart(f"Loss each {period}, t", _judged(each, "t", "margin_t"), showlegend=True),
        _chart("Cumulative loss, t, against its uncertainty", [*band, line]),
    ]
    for chart in charts:
        if period == "month":
            chart["layout"]["xaxis"] |= {"dtick": "M1", "tickformat": "%b\n%Y"}
        elif trend.height < 8:
            chart["layout"]["xaxis"] |= {"dtick": 86_400_000, "tickformat": "%-d %b"}
    return charts


def series(title: str, rows: pl.DataFrame, unit: str, decimals: int, falling: bool = False) -> Chart:
    """Return the chart of rows with a `value`, `when` it was read, and a `link`. A `falling` axis has 0 at the top."""
    texts = [
        f"{when}\n{number(value, decimals)} {unit}"
        for when, value in rows.select("when", "value").iter_rows()
    ]
    mode = "lines+markers" if rows.height <= 200 else "lines"
    rows = rows.with_columns(text=pl.Series(texts, dtype=pl.String))
    chart = _chart(
        f"{title}, {unit}", [_points(rows, "value", mode=mode, line={"color": BLUE, "width": 1.5})]
    )
    if falling:
        chart["layout"]["yaxis"]["autorange"] = "reversed"
    return chart


def checks(against: str, rows: pl.DataFrame) -> Chart:
    """Return the chart of an instrument against one check, from rows of `against_checks` with `when` and a `link`."""
    texts = [
        f"{row['when']}, {row['subject']}\n{tonnes(row['own_kg'])} t against {tonnes(row['other_kg'])} t\n"
        f"{row['difference_pct']:+.3f} % ±{row['margin_pct']:.3f} %"
        for row in rows.iter_rows(named=True)
    ]
    rows = rows.with_columns(text=pl.Series(texts), checked=True)
    return _chart(
        f"{against[:1].upper()}{against[1:]}, %",
        _judged(rows, "difference_pct", "margin_pct"),
        showlegend=True,
    )
