"""The site as a diagram: places in columns from supplier to customer, joined by bands as wide as their flow."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from matplotlib.patches import PathPatch, Rectangle
from matplotlib.path import Path

from api.reports.charts import BLUE, INK, PALE, RED, drawing
from api.text.numbers import number

Route = tuple[str, str, float]
_MOST_ROUTES = 60
_BAR, _GAP = 0.035, 0.034


def _columns(routes: Sequence[Route]) -> dict[str, int]:
    """Each place comes after all that feed it. Routes that would close a loop, the smallest first, do not count."""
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


def flow_diagram(routes: Sequence[Route], verdicts: Mapping[str, str]) -> str:
    """`routes` are from, to and kg. A place whose verdict is a loss or a gain says so beside its name."""
    routes = sorted((route for route in routes if route[2] > 0), key=lambda route: -route[2])[:_MOST_ROUTES]
    column = _columns(routes)
    size = {
        place: max(sum(route[2] for route in routes if route[end] == place) for end in (0, 1))
        for place in column
    }
    stacks = [
        [place for place in sorted(column) if column[place] == n]
        for n in range(max(column.values(), default=0) + 1)
    ]
    scale = 0.75 / max((sum(size[place] for place in stack) for stack in stacks if stack), default=1)
    height = max(sum(size[place] * scale + _GAP for place in stack) for stack in stacks) or 1
    top: dict[str, float] = {}
    for stack in stacks:
        # Ordering by where their flows come from keeps bands from crossing.
        def pull(place: str) -> float:
            sources = [
                (top[source], kg) for source, target, kg in routes if target == place and source in top
            ]
            return sum(y * kg for y, kg in sources) / sum(kg for _, kg in sources) if sources else 0

        y = (height - sum(size[place] * scale + _GAP for place in stack)) / 2
        for place in sorted(stack, key=pull):
            top[place], y = y, y + size[place] * scale + _GAP
    with drawing(11, 1 + 3.6 * height) as (figure, svg):
        axes = figure.add_axes((0.005, 0.01, 0.99, 0.98), xlim=(0, len(stacks) - 0.1), ylim=(height, -_GAP))
        axes.set_axis_off()
        leaves, enters = dict(top), dict(top)
        for source, target, kg in sorted(routes, key=lambda route: (top[route[0]], top[route[1]])):
            axes.add_patch(
                _band(column[source] + _BAR, leaves[source], column[target], enters[target], kg * scale)
            )
            leaves[source] += kg * scale
            enters[target] += kg * scale
        for place, x in column.items():
            flagged = verdicts.get(place) in ("loss", "gain")
            axes.add_patch(
                Rectangle(
                    (x, top[place]),
                    _BAR,
                    max(size[place] * scale, 0.003),
                    color=RED if flagged else BLUE,
                    linewidth=0,
                )
            )
            label = f"{place.strip()}  {number(size[place] / 1e3)} t" + (
                f"  ({verdicts[place]})" if flagged else ""
            )
            middle = top[place] + size[place] * scale / 2
            axes.text(
                x + 1.5 * _BAR,
                middle,
                label,
                va="center",
                color=RED if flagged else INK,
                weight="bold" if flagged else None,
            )
        return svg()


def _band(x0: float, y0: float, x1: float, y1: float, width: float) -> PathPatch:
    width, bend = max(width, 0.0015), (x0 + x1) / 2
    upper = [(x0, y0), (bend, y0), (bend, y1), (x1, y1)]
    outline = [*upper, *((x, y + width) for x, y in reversed(upper)), (x0, y0)]
    codes = [Path.MOVETO, *[Path.CURVE4] * 3, Path.LINETO, *[Path.CURVE4] * 3, Path.CLOSEPOLY]
    return PathPatch(Path(outline, codes), facecolor=PALE, edgecolor="white", linewidth=0.3, alpha=0.8)
