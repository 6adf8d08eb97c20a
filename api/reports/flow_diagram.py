"""The site as a diagram: places in columns from supplier to customer, joined by bands as wide as their flow."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from api.reports.charts import drawing
from api.reports.plots import BLUE, INK, PALE, RED
from api.text.numbers import number
from reconcile.balance.scopes import Verdict

Route = tuple[str, str, float]
_MOST_ROUTES = 60
_BAR_WIDTH, _GAP = 0.035, 0.034


class Place(NamedTuple):
    """A place's bar. `mass_kg` is what it took in or gave out, whichever is more, on all the routes, drawn or not."""

    name: str
    mass_kg: float
    column: int
    top: float
    height: float


class Band(NamedTuple):
    """A route's band, whose upper edge runs from `y0` in the column `x0` to `y1` in the column `x1`."""

    source: str
    target: str
    mass_kg: float
    x0: int
    y0: float
    x1: int
    y1: float
    width: float


class Layout(NamedTuple):
    """Where everything lies. The fullest column's bars add up to a height of 0.75."""

    places: list[Place]
    bands: list[Band]
    columns: int
    height: float


def _columns(routes: Sequence[Route]) -> dict[str, int]:
    """Return each place's column, counting from 0, so that a place comes after all that feed it.

    `routes` come largest first, and one that would close a loop does not count. Places that send nothing go
    last.
    """
    feeds: dict[str, set[str]] = defaultdict(set)

    def upstream(place: str) -> set[str]:
        found, front = {place}, {place}
        while front := {source for each in front for source in feeds[each]} - found:
            found |= front
        return found

    for source, target, _ in routes:
        if target not in upstream(source):
            feeds[target].add(source)
    column: dict[str, int] = {}
    for place in sorted(
        {end for route in routes for end in route[:2]}, key=lambda name: (len(upstream(name)), name)
    ):
        column[place] = max((column[source] + 1 for source in feeds[place]), default=0)
    sending = {source for source, _, _ in routes}
    return {place: number if place in sending else max(column.values()) for place, number in column.items()}


def _stack(
    stacks: Sequence[Sequence[str]], bar_height: Mapping[str, float], routes: Sequence[Route]
) -> tuple[dict[str, float], float]:
    """Return the top of each place's bar, and the height of the whole diagram. Each column is centred."""
    height = max(sum(bar_height[place] + _GAP for place in stack) for stack in stacks) or 1
    top: dict[str, float] = {}

    def mean_source_top(place: str) -> float:
        sources = [(top[source], kg) for source, target, kg in routes if target == place and source in top]
        return sum(y * kg for y, kg in sources) / sum(kg for _, kg in sources) if sources else 0

    for stack in stacks:
        y = (height - sum(bar_height[place] + _GAP for place in stack)) / 2
        # Ordering by where their flows come from keeps bands from crossing.
        for place in sorted(stack, key=mean_source_top):
            top[place], y = y, y + bar_height[place] + _GAP
    return top, height


def lay_out(routes: Sequence[Route]) -> Layout:
    """Return the layout of the largest routes, each given as source, destination and kg."""
    sent_kg, received_kg = defaultdict[str, float](float), defaultdict[str, float](float)
    for source, target, kg in routes:
        sent_kg[source] += kg
        received_kg[target] += kg
    routes = sorted((route for route in routes if route[2] > 0), key=lambda route: -route[2])[:_MOST_ROUTES]
    column = _columns(routes)
    size_kg = {
        place: max(sum(route[2] for route in routes if route[end] == place) for end in (0, 1))
        for place in column
    }
    stacks = [
        [place for place in sorted(column) if column[place] == n]
        for n in range(max(column.values(), default=0) + 1)
    ]
    height_per_kg = 0.75 / max(
        (sum(size_kg[place] for place in stack) for stack in stacks if stack), default=1
    )
    top, height = _stack(stacks, {place: kg * height_per_kg for place, kg in size_kg.items()}, routes)
    leaves, enters, bands = dict(top), dict(top), []
    for source, target, kg in sorted(routes, key=lambda route: (top[route[0]], top[route[1]])):
        width = kg * height_per_kg
        bands.append(
            Band(source, target, kg, column[source], leaves[source], column[target], enters[target], width)
        )
        leaves[source] += width
        enters[target] += width
    places = [
        Place(name, max(sent_kg[name], received_kg[name]), x, top[name], size_kg[name] * height_per_kg)
        for name, x in column.items()
    ]
    return Layout(places, bands, len(stacks), height)


def flow_diagram(routes: Sequence[Route], verdicts: Mapping[str, str]) -> str:
    """Return the SVG of the largest routes, each given as source, destination and kg.

    A place whose verdict is a loss or a gain says so beside its name.
    """
    places, bands, columns, height = lay_out(routes)
    with drawing(11, 1 + 3.6 * height) as (figure, svg):
        axes = figure.add_axes((0.005, 0.01, 0.99, 0.98), xlim=(0, columns - 0.1), ylim=(height, -_GAP))
        axes.set_axis_off()
        for band in bands:
            axes.add_patch(_band(band.x0 + _BAR_WIDTH, band.y0, band.x1, band.y1, band.width))
        for name, mass_kg, x, top, bar_height in places:
            flagged = verdicts.get(name) in (Verdict.LOSS, Verdict.GAIN)
            axes.add_patch(
                Rectangle(
                    (x, top), _BAR_WIDTH, max(bar_height, 0.003), color=RED if flagged else BLUE, linewidth=0
                )
            )
            axes.text(
                x + 1.5 * _BAR_WIDTH,
                top + bar_height / 2,
                f"{name.strip()}  {number(mass_kg / 1e3)} t" + (f"  ({verdicts[name]})" if flagged else ""),
                va="center",
                color=RED if flagged else INK,
                weight="bold" if flagged else None,
            )
        return svg()


def _band(x0: float, y0: float, x1: float, y1: float, width: float) -> PathPatch:
    """Return a curved band whose upper edge runs from (x0, y0) to (x1, y1)."""
    width, bend = max(width, 0.0015), (x0 + x1) / 2
    upper = [(x0, y0), (bend, y0), (bend, y1), (x1, y1)]
    outline = [*upper, *((x, y + width) for x, y in reversed(upper)), (x0, y0)]
    codes = [Path.MOVETO, *[Path.CURVE4] * 3, Path.LINETO, *[Path.CURVE4] * 3, Path.CLOSEPOLY]
    return PathPatch(Path(outline, codes), facecolor=PALE, edgecolor="white", linewidth=0.3, alpha=0.8)
