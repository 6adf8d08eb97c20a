"""Budgets that need no declaring: one for each kind of device, and named classes that any instrument may use.

docs/uncertainty.md gives the grounds for each figure.
"""

from functools import cache

from ledger.metrology.permissible_errors import R106_PCT, R117_PCT
from ledger.uncertainty.budget_lines import BudgetLine, Input

# Input, systematic size, random size.
_Lines = list[tuple[Input, str | None, str | None]]

_WATER: _Lines = [("water", None, "0.025 points limit")]
_DENSITY_AND_WATER: _Lines = [("density", None, "0.5 kg/m3 limit"), *_WATER]
_GAS: _Lines = [("molar_mass", "0.5 % limit", "0.5 % limit"), ("z", "0.3 % limit", None)]
_LINE_CONDITIONS: _Lines = [
    ("temperature", "0.1 C limit", "0.1 C"),
    ("pressure", "0.5 % limit", None),
    ("density", "0.5 kg/m3 limit", "0.1 kg/m3"),
    ("vcf", "0.05 % limit", None),
    *_WATER,
    *_GAS,
]
_TANK: _Lines = [
    ("table", "0.2 % limit", None),
    ("reading", None, "0.05 % limit"),
    ("vcf", "0.05 % limit", None),
    ("vapour", "3 % limit", "1 % limit"),
    *_WATER,
]
_AUTOMATIC_GAUGE: _Lines = [
    ("level", "4 mm limit", "0.5 mm limit"),
    ("temperature", "0.5 C limit", "0.1 C"),
    ("density", None, "0.6 kg/m3 limit"),
    *_TANK,
]
_HAND_DIP: _Lines = [
    ("level", "2 mm limit", "2 mm limit"),
    ("temperature", "0.3 C limit", "0.3 C limit"),
    ("density", None, "0.5 kg/m3 limit"),
    *_TANK,
]
# Not knowing how a tank is gauged, take the worse of each.
_ANY_GAUGE: _Lines = [
    ("level", "4 mm limit", "2 mm limit"),
    ("temperature", "0.5 C limit", "0.3 C limit"),
    ("density", None, "0.6 kg/m3 limit"),
    *_TANK,
]

_BY_DEVICE: dict[str, _Lines] = {
    "scale": [("reading", "0.05 % limit", "20 kg limit"), *_DENSITY_AND_WATER],
    "meter": [("reading", "0.3 % limit", "0.05 %"), *_LINE_CONDITIONS],
    "tank": _ANY_GAUGE,
    "ship": [("level", "5 mm limit", "5 mm limit"), *_ANY_GAUGE[1:]],
    "lab": [
        ("density", "0.3 kg/m3 limit", "0.5 kg/m3 limit"),
        ("composition", "0.2 %", "0.3 %"),
        *_WATER,
        *_GAS,
    ],
    "documents": [("reading", None, "0.3 % limit"), *_DENSITY_AND_WATER],
    # Adjustments and declared stocks state their own uncertainty.
    "estimate": [],
    # A product's default is a guess about every parcel of it.
    "product": [("density", "2 % limit", None), ("molar_mass", "10 % limit", None), ("z", "2 % limit", None)],
}
# The budgets that an instrument may name, each with the OIML class that an "mpe" in them refers to.
CLASSES: dict[str, tuple[_Lines, float | None]] = {
    "hand-dip": (_HAND_DIP, None),
    "automatic-gauge": (_AUTOMATIC_GAUGE, None),
    "fiscal-meter": ([("reading", "0.15 % k=2", "0.027 % k=2"), *_LINE_CONDITIONS], None),
    # Also the built-in budget of a meter that has an `orifice`.
    "orifice": (
        [
            ("reading", "1.5 % k=2", "0.2 %"),
            ("differential", "0.1 % limit", None),
            ("temperature", "1 C limit", "0.1 C"),
            *_LINE_CONDITIONS[1:],
        ],
        None,
    ),
    # Mostly an orifice, on a gas whose composition changes between analyses.
    "fuel-gas": ([("reading", "3 % k=2", "1 %"), *_LINE_CONDITIONS], None),
    # A wide pipe, a flow that is mostly near the bottom of the range, and a gas that is seldom known.
    "flare": ([("reading", "15 % k=2", "5 %"), *_LINE_CONDITIONS], None),
    "oiml-r76": ([("reading", "1 mpe limit", "0.5 interval limit"), *_DENSITY_AND_WATER], None),
    **{
        f"oiml-r106-{oiml_class:g}": (
            [("reading", "0.5 mpe limit", "1 mpe limit"), *_DENSITY_AND_WATER],
            oiml_class,
        )
        for oiml_class in R106_PCT
    },
    **{
        f"oiml-r117-{oiml_class:g}": (
            [("reading", "1 mpe limit", "0.2 mpe limit"), *_LINE_CONDITIONS],
            oiml_class,
        )
        for oiml_class in R117_PCT
    },
}
# What wanders, by budget: the input, the size, and the time or height that it takes.
_DRIFTS: dict[str, tuple[Input, str, str]] = {
    **dict.fromkeys(("tank", "hand-dip", "automatic-gauge"), ("table", "0.05 % limit", "1.5 m")),
    "meter": ("reading", "0.1 % limit", "30 d"),
    "fiscal-meter": ("reading", "0.05 % limit", "30 d"),
    "orifice": ("reading", "1 % k=2", "30 d"),
    "fuel-gas": ("reading", "2 % k=2", "10 d"),
    "flare": ("reading", "10 % k=2", "10 d"),
}


@cache
def budget_class(name: str) -> tuple[BudgetLine, ...]:
    """Return the lines of a built-in budget. `name` is one of `CLASSES`, or a kind of device such as "meter"."""
    lines, oiml_class = CLASSES.get(name) or (_BY_DEVICE[name], None)
    drifts = {_DRIFTS[name][0]: _DRIFTS[name][1:]} if name in _DRIFTS else {}
    return tuple(
        BudgetLine(
            input=input_, systematic=systematic, random=random, drift=drift, over=over, oiml_class=oiml_class
        )
        for input_, systematic, random in lines
        for drift, over in [drifts.get(input_, (None, None))]
    )
