"""Charts, as SVG. Nothing in them depends on colour alone."""

import io
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import date
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, DayLocator, date2num
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from api.reports.plots import BLUE, INK, MUTED, PALE, RED, RULE
from api.text.numbers import number
from api.text.statement import SITE_ACCOUNT, BalanceRow

_STYLE: dict[Any, Any] = {
    "svg.fonttype": "none",
    "svg.hashsalt": "gaugebook",
    "text.parse_math": False,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "font.size": 8.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": RULE,
    "axes.axisbelow": True,
    "grid.color": "#eceff2",
    **dict.fromkeys(("xtick.color", "ytick.color", "axes.labelcolor"), MUTED),
    "text.color": INK,
}
_ACCOUNTED_FOR = {
    "unchecked": "Not checked",
    "located": "Located losses",
    "traced": "Traced elsewhere",
    "allowance": "Expected evaporation",
    "instruments": "Within uncertainty",
}
# Matplotlib's settings are global.
_LOCK = threading.Lock()


@contextmanager
def drawing(width_in: float, height_in: float) -> Iterator[tuple[Figure, Callable[[], str]]]:
    """Yield a figure in the house style, and a function that returns its SVG. One thread draws at a time."""

    def svg() -> str:
        text = io.StringIO()
        figure.savefig(text, format="svg", metadata=dict.fromkeys(("Date", "Creator", "Format", "Type")))
        return text.getvalue()

    with _LOCK, matplotlib.rc_context(_STYLE):
        figure = Figure((width_in, height_in))
        yield figure, svg


def _tonnes_axis(axes: Axes) -> None:
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    axes.grid(axis="y")
    axes.tick_params(length=0)
    axes.set_ylabel("t in vacuum")


def waterfall(site: BalanceRow, split: Sequence[BalanceRow]) -> str:
    """Return the SVG of the steps from purchases to the loss, and of that loss by what accounts for it.

    `site` is the site's row of balances, and `split` its paper losses. The second chart has a scale of its
    own.
    """
    parts = [("Loss", site["loss_kg"])]
    parts += [
        (_ACCOUNTED_FOR[row["part"]], -row["mass_kg"]) for row in split if row["part"] in _ACCOUNTED_FOR
    ]
    drawn_kg = site["opening_kg"] - site["closing_kg"]
    lines = [line for line in SITE_ACCOUNT if line.sign and line.name not in ("opening", "closing")]
    steps = [(line.label, line.sign * site.get(f"{line.name}_kg", 0)) for line in lines]
    steps = [
        (label, kg)
        for label, kg in (*steps, ("From stock" if drawn_kg > 0 else "Into stock", drawn_kg))
        if kg
    ]
    with drawing(11, 2.9) as (figure, svg):
        whole, zoomed = figure.subplots(1, 2, width_ratios=[len(steps) + 1, len(parts) + 1])
        figure.subplots_adjust(0.075, 0.17, 0.995, 0.9, wspace=0.17)
        _draw_waterfall(whole, steps, "Loss", 0)
        _draw_waterfall(zoomed, parts, "Unexplained", 1)
        whole.set_title("From purchases to the loss", loc="left", fontsize=9.5)
        zoomed.set_title("The loss, on its own scale", loc="left", fontsize=9.5)
        return svg()


def _draw_waterfall(axes: Axes, steps: Sequence[tuple[str, float]], result: str, decimals: int) -> None:
    """Draw each step, given as a label and signed kg, as a floating bar; and their sum as a bar named `result`."""
    sizes_t = np.array([kg for _, kg in steps]) / 1e3
    levels_t = np.concatenate([[0], np.cumsum(sizes_t)])
    labels = [label.replace(" ", "\n", 1) for label, _ in steps]
    colours = [BLUE if size_t > 0 else PALE for size_t in sizes_t]
    axes.bar(
        range(len(steps) + 1), [*sizes_t, levels_t[-1]], 0.62, [*levels_t[:-1], 0], color=[*colours, RED]
    )
    axes.hlines(
        levels_t[1:], np.arange(len(steps)) - 0.31, np.arange(len(steps)) + 1.31, MUTED, linewidth=0.5
    )
    tops = [*np.maximum(levels_t[:-1], levels_t[1:]), max(levels_t[-1], 0)]
    texts = [*(f"{size_t:+,.{decimals}f}" for size_t in sizes_t), number(levels_t[-1], 1)]
    for n, (top, text) in enumerate(zip(tops, texts, strict=True)):
        axes.annotate(text, (n, top), (0, 3), textcoords="offset points", ha="center")
    axes.set_xticks(range(len(steps) + 1), [*labels, result])
    axes.use_sticky_edges = False
    axes.margins(y=0.12)
    _tonnes_axis(axes)


def losses(days: Sequence[date], series: Mapping[str, Sequence[Any]]) -> str:
    """Return the SVG of the daily and the cumulative loss, each with its uncertainty.

    `series` has the columns of `loss_trend`, with a value for each day.
    """
    day_numbers, checked = date2num(days), np.array(series["checked"], dtype=bool)  # type: ignore[no-untyped-call]
    loss_t, margin_t, total_t, total_margin_t = (
        np.array(series[name]) / 1e3 for name in ("loss_kg", "margin_kg", "total_kg", "total_margin_kg")
    )
    outside = checked & (np.abs(loss_t) > margin_t)
    with drawing(11, 2.7) as (figure, svg):
        daily, running = figure.subplots(1, 2)
        figure.subplots_adjust(0.075, 0.13, 0.995, 0.89, wspace=0.17)
        daily.use_sticky_edges = False
        daily.bar(
            day_numbers,
            2 * margin_t * checked,
            1,
            -margin_t * checked,
            color=PALE,
            linewidth=0,
            label="uncertainty",
        )
        for chosen, marker, colour, label in (
            (checked & ~outside, "o", BLUE, None),
            (outside, "D", RED, "outside it"),
            (~checked, "x", MUTED, "unchecked"),
        ):
            if chosen.any():
                daily.plot(
                    day_numbers[chosen], loss_t[chosen], marker, color=colour, markersize=3.6, label=label
                )
        since = np.concatenate([[day_numbers[0] - 1], day_numbers])
        running.fill_between(since, [0, *-total_margin_t], [0, *total_margin_t], color=PALE, linewidth=0)
        running.plot(since, [0, *total_t], color=INK, linewidth=1.4)
        daily.legend(
            loc="lower right",
            bbox_to_anchor=(1, 0.99),
            ncols=3,
            frameon=False,
            handlelength=1,
            borderpad=0,
            columnspacing=1,
        )
        for axes, title in ((daily, "Loss each day"), (running, "Cumulative loss, with its uncertainty")):
            locator = DayLocator() if len(days) < 8 else AutoDateLocator(maxticks=9)  # type: ignore[no-untyped-call]
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))  # type: ignore[no-untyped-call]
            axes.axhline(0, color=MUTED, linewidth=0.6)
            axes.set_title(title, loc="left", fontsize=9.5)
            axes.use_sticky_edges = False
            _tonnes_axis(axes)
        return svg()
