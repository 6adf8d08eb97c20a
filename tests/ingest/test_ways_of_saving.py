"""The same measurements, saved in ways drawn at random, are the very same events; and no damage gives a traceback."""

import csv
import random
from contextlib import suppress
from datetime import datetime, timedelta
from decimal import Decimal

import pytest

from ingest.site.site_file import read_site
from ledger.errors import RefusedError
from tests.books import SCALE
from tests.ingest.saving import SITE, Bench, delimited, json_lines, ods, xls, xlsx

ROWS = 6
# For each unit of the ledger: other units, and what one of the ledger's is in them.
UNITS = {
    "kg": {"kg": 1, "t": Decimal("0.001"), "tonnes": Decimal("0.001"), "lb": 1 / Decimal("0.45359237")},
    "m3": {
        "m³": 1,
        "L": 1000,
        "bbl": 1 / Decimal("0.158987294928"),
        "US gal": 1 / Decimal("0.003785411784"),
        "imp gal": 1 / Decimal("0.00454609"),
    },
    "mm": {"mm": 1, "cm": Decimal("0.1"), "m": Decimal("0.001"), "in": 1 / Decimal("25.4")},
    "c": {"°C": 1, "°F": Decimal("1.8")},
    "kg_m3": {"kg/m3": 1, "kg/L": Decimal("0.001"), "g/cm³": Decimal("0.001")},
    "kpag": {"kPa": 1, "bar": Decimal("0.01"), "barg": Decimal("0.01")},
}
FIGURES = {
    "gross_kg": ("kg", 30_000, 40_000, "Gross", "Gross weight", "Bruttogewicht", "Poids brut"),
    "tare_kg": ("kg", 12_000, 15_000, "Tare", "TARE WT", "Leergewicht", "Tara"),
    "volume_m3": ("m3", 5, 40, "Volume", "Gross volume", "Volume ambiant"),
    "level_mm": ("mm", 2000, 9000, "Level", "Dip", "Füllhöhe", "ProductHeight"),
    "water_mm": ("mm", 10, 90, "Free water", "Water level"),
    "temperature_c": ("c", -5, 30, "Temp", "Température", "PRODUCT_TEMPERATURE"),
    "density15_kg_m3": ("kg_m3", 820, 850, "Density @ 15 C", "Dichte bei 15°C"),
    "pressure_kpag": ("kpag", 100, 900, "Pressure", "Line pressure"),
    "total": (None, 1000, 9000, "Totalizer", "Meter reading"),
    "quantity": (None, 10, 90, "Qty", "Quantity"),
    "uncertainty_pct": (None, 1, 5, "uncertainty_pct"),
    "error_pct": (None, -2, 2, "error_pct"),
}
WORDS = {
    "ticket": ("Ticket No.", "N° ticket", "TicketID"),
    "scale": ("Weighbridge", "Scale ID"),
    "meter": ("Meter", "Meter No"),
    "tank": ("Tank", "TANK_ID"),
    "from": ("From", "Source"),
    "to": ("To", "Destination"),
    "product": ("Grade", "Produit"),
    "sample": ("Sample No",),
    "document": ("B/L No", "Document"),
    "ship": ("Vessel",),
    "movement": ("Voyage",),
}
ROUTE = {"from": "T-1", "to": "Buyer", "product": "diesel"}
FIGURE = {"quantity": None, "unit": "t", "basis": "air"}
KINDS = {
    "weighing": {"ticket": "00#", "scale": "WB-1", **ROUTE, "gross_kg": None, "tare_kg": None},
    "meter_ticket": {
        "ticket": "00#",
        "meter": "FM-1",
        "volume_m3": None,
        "temperature_c": None,
        "pressure_kpag": None,
    },
    "meter_total": {"meter": "FM-1", "total": None, "temperature_c": None},
    "tank_dip": {
        "tank": "T-1",
        "level_mm": None,
        "water_mm": None,
        "temperature_c": None,
        "density15_kg_m3": None,
    },
    "ship_gauge": {
        "movement": "V#",
        "stage": "before",
        "ship": "Aurora",
        "tank": "1P",
        **ROUTE,
        "level_mm": None,
        "temperature_c": None,
    },
    "sample": {"sample": "S-#", "of": "T-1", "lab": "Main", "density15_kg_m3": None},
    "document": {"document": "0#", **ROUTE, **FIGURE},
    "transfer": {"transfer": "L#", "started": "2026-03-01 06:00", "from": "T-1", "to": "T-2"},
    "adjustment": {
        "adjustment": "A#",
        "from": "T-1",
        "product": "diesel",
        **FIGURE,
        "uncertainty_pct": None,
        "reason_code": "drain",
    },
    "declared_stock": {"place": "T-1", "product": "diesel", **FIGURE, "uncertainty_pct": None},
    "calibration": {"certificate": "C#", "instrument": "FM-1", "error_pct": None},
}
TIMES = (
    "%Y-%m-%dT%H:%M",
    "%d/%m/%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d.%m.%y %H:%M:%S",
    "%d %b %Y %H:%M",
    "%Y/%m/%d %H:%M",
)


def columns_of(kind):
    """The last decimal is never 0, and there are two, so every column shows its decimal mark."""
    rng = random.Random(kind)
    columns = {
        "time": [datetime.fromisoformat("2026-03-11 07:05") + timedelta(hours=29 * n) for n in range(ROWS)]
    }
    for name, value in KINDS[kind].items():
        columns[name] = [
            value.replace("#", str(n))
            if value
            else rng.randint(*FIGURES[name][1:3]) + Decimal(rng.randrange(1, 100, 2)) / 100
            for n in range(ROWS)
        ]
    return columns


def as_rows(columns):
    return [list(row) for row in zip(*([heading, *cells] for heading, cells in columns.items()), strict=True)]


def written(number, marks):
    return (
        number
        if marks is None
        else format(number, ",f").translate(str.maketrans({".": marks[0], ",": marks[1:]}))
    )


def figure_columns(rng, name, cells, marks, units_row):
    own, _, _, *words = FIGURES[name]
    word = rng.choice(words)
    if not own:
        return {word: [written(cell, marks) for cell in cells]}
    unit, factor = rng.choice(list(UNITS[own].items()))
    numbers = [Decimal(f"{cell * factor + 32 * (unit == '°F'):.15g}").normalize() for cell in cells]
    cells = [written(number, marks) for number in numbers]
    if units_row is not None:
        units_row[word] = unit
        return {word: cells}
    # Among a workbook's true numbers, nothing could settle whether "3.195 cm" is three or three thousand.
    numbers = [number if marks else number + Decimal("0.0000") for number in numbers]
    return rng.choice(
        [
            {f"{word} ({unit})": cells},
            {f"{word} [{unit}]": cells},
            {word: [f"{written(number, marks or '.')} {unit}" for number in numbers]},
            {word: cells, f"{word} unit": [unit] * ROWS},
        ]
    )


def time_columns(rng, times, native):
    form = rng.choice(TIMES)
    if native:
        return rng.choice(
            [{"Timestamp": times}, {"Date": [t.date() for t in times], "Time": [t.time() for t in times]}]
        )
    days, _, clocks = zip(
        *(t.strftime(form).replace("T", " ").partition(" 2026 " if "%b" in form else " ") for t in times),
        strict=True,
    )
    apart = {"Date": [day + " 2026" * ("%b" in form) for day in days], "Time": clocks}
    return rng.choice([{"Date/Time": [t.strftime(form) for t in times]}, apart])


def saved_somehow(kind, rng):
    container = rng.choice(["text", "text", "text", "json", xlsx, xls, ods])
    native = container != "text" and rng.random() < 0.7
    marks = None if native else rng.choice([".", ",", ".,", ",.", ",\xa0"])
    units_row = {} if container != "json" and rng.random() < 0.3 else None
    groups = []
    for name, cells in columns_of(kind).items():
        if name == "time":
            groups.append(time_columns(rng, cells, native))
        elif name in FIGURES:
            groups.append(figure_columns(rng, name, cells, marks, units_row))
        else:
            is_id = name in ("scale", "meter", "tank", "ship", "of", "lab", "place", "instrument", *ROUTE)
            cells = [
                rng.choice([cell, cell.lower(), f" {cell.upper()} "]) if is_id else cell for cell in cells
            ]
            groups.append({rng.choice([name, name.upper(), *WORDS.get(name, ())]): cells})
    groups.append({"Operator": ["Müller, A."] * ROWS})
    rng.shuffle(groups)
    head, *body = as_rows({heading: cells for group in groups for heading, cells in group.items()})
    body = body[:: rng.choice([1, -1])]
    if container == "json":
        return json_lines([head, *body], whole=rng.random() < 0.5)
    header = [head, [units_row.get(text, "") for text in head]] if units_row else [head]
    between = rng.choice([[], [[]], header, [["Page 1 of 2"], [], *header]])
    rows = [
        *rng.choice([[], [["Harbour depot"], ["Printed:", "2026-04-01"], []]]),
        *header,
        *body[:3],
        *between,
        *body[3:],
    ]
    if container != "text":
        return container(
            rng.choice([{}, {"Notes": [["See the next sheet"]]}]) | {"Data": rows}, corner=rng.randrange(3)
        )
    text = delimited(
        rows,
        rng.choice(",;\t|"),
        rng.choice(["\n", "\r\n", "\r"]),
        rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    return text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


@pytest.fixture(scope="module")
def booked(tmp_path_factory):
    bench = Bench(tmp_path_factory.mktemp("booked"))
    with bench.book:
        for kind in KINDS:
            assert bench.load(delimited(as_rows(columns_of(kind))), kind=kind).receipt.recorded == ROWS
        yield bench


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.long
def test_every_way_of_saving_gives_the_events_of_the_clean_file(booked, kind):
    seeds, asked = range(10 * SCALE), {}
    for seed in seeds:
        content = saved_somehow(kind, random.Random(f"{kind}{seed}"))
        try:
            receipt = booked.load(content, dry_run=True).receipt
        except RefusedError as refusal:
            # Now and then every figure of a column has three decimals, as in 593.657, and nothing settles it.
            asked[seed] = refusal.problems
            mark = "," if "," in refusal.problems[0].value else "."
            receipt = booked.load(content, dry_run=True, decimal_mark=mark).receipt
        assert (receipt.recorded, receipt.already_recorded) == (0, ROWS), seed
    assert all("--decimal-mark" in problem.message for problems in asked.values() for problem in problems)
    assert len(asked) <= len(seeds) // 30


SHRAPNEL = [*b"\"',;\t\n\r\0{}[]/-.:%\\9e ", *"é°½⎖٣²".encode()]


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5, 20])):
        at, length = rng.randrange(len(content) + 1), rng.choice([0, 1, 1, 3, 30])
        content[at : at + length] = rng.choice(
            [b"", bytes([rng.choice(SHRAPNEL)]), rng.randbytes(1), content[at : at + length] * 3]
        )
    return bytes(content)


ODD_CELLS = [
    *("", "-", "0", "1e999", "9" * 400, "-5", "1/0", "٣", "²", "12:00", "2026-03-01", "0000-00-00"),
    *("Total", "T-1", "kg", "time", "Bad", "'", "{x}", "99999.5", "Tank:", "5 t", "level_mm", "Unit"),
]


def scrambled(rows, rng):
    rows = [list(row) for row in rows[: rng.choice([1, 2, 3, 99, 99, 99])]]
    for _ in range(rng.choice([1, 2, 4, 12])):
        row = rng.choice(rows)
        at = rng.randrange(len(row) + 1)
        row[at : at + rng.choice([0, 1, 1, 1, 9])] = rng.choices(ODD_CELLS, k=rng.choice([0, 1, 1, 1]))
    return rng.choice([lambda: delimited(rows, rng.choice(",;")).encode(), lambda: xlsx({"Data": rows})])()


@pytest.mark.long
def test_damaged_measurements_are_read_or_refused(booked):
    seeds, refusals = range(160 * SCALE), {}
    for seed in seeds:
        rng = random.Random(seed)
        kind = rng.choice(list(KINDS))
        content = (
            damaged(saved_somehow(kind, rng), rng) if seed % 2 else scrambled(as_rows(columns_of(kind)), rng)
        )
        try:
            booked.load(content, dry_run=True)
        except RefusedError as refusal:
            refusals[seed] = [problem.file for problem in refusal.problems]
    assert [seed for seed, files in refusals.items() if not (files and all(files))] == []
    assert len(refusals) > len(seeds) / 2


def printed_somehow(levels_cm, litres, rng):
    unit, per_cm = rng.choice([("cm", 1), ("mm", 10), ("m", Decimal("0.01"))])
    pairs = [[level * per_cm, volume] for level, volume in zip(levels_cm, litres, strict=True)]
    head = [f"Level ({unit})", "Volume (L)"]
    steps = [[pair[0], pair[1] - before[1]] for before, pair in zip([[0, 0], *pairs], pairs, strict=False)]
    rows = rng.choice(
        [
            [head, *pairs[:: rng.choice([1, -1])]],
            [["Dip", "Capacity"], [unit, "litres"], *pairs],
            [head * 2, *(left + right for left, right in zip(pairs[:10], pairs[10:], strict=True))],
            [
                ["Volume in litres"],
                [head[0], *(n * per_cm for n in range(5))],
                *([pairs[n][0], *litres[n : n + 5]] for n in range(0, 20, 5)),
            ],
            [[head[0], "Increment (L)"], *steps],
        ]
    )
    rows = rng.choice([[], [["Calibration chart"], []]]) + rows
    if rng.random() < 0.5:
        return rows, rng.choice([xlsx, xls, ods])({"Empty": [], "Chart": rows}, corner=rng.randrange(2))
    marks = rng.choice([".", ",", ",."])
    text = delimited(
        [[cell if isinstance(cell, str) else written(Decimal(cell), marks) for cell in row] for row in rows],
        ";",
    )
    return rows, text.encode(rng.choice(["utf-8", "utf-16"]))


LEVELS_CM = range(20)
LITRES = [Decimal("12.5") + 400 * n + 3 * n * n for n in LEVELS_CM]


def test_every_way_of_printing_gives_the_same_table(tmp_path):
    (tmp_path / "site.toml").write_text(SITE, encoding="utf-8")
    for seed in range(30 * SCALE):
        (tmp_path / "table.csv").write_bytes(printed_somehow(LEVELS_CM, LITRES, random.Random(seed))[1])
        table = read_site(tmp_path / "site.toml").tanks["T-1"].table
        assert table.gauge_mm == tuple(10 * level for level in LEVELS_CM), seed
        assert table.volume_m3 == tuple(float(volume / 1000) for volume in LITRES), seed


@pytest.mark.long
def test_damaged_tables_and_site_files_are_read_or_refused(tmp_path):
    site = (
        SITE.split("[meters]")[0]
        + '[ships.S.tanks.1]\nvolumes_by_trim = { file = "table.csv", units = ["cm", "L"] }'
    )
    seeds, read = range(120 * SCALE), 0
    for seed in seeds:
        rng = random.Random(seed)
        rows, table = printed_somehow(LEVELS_CM, LITRES, rng)
        text = (SITE if seed % 2 else site).encode()
        (tmp_path / "table.csv").write_bytes([table, damaged(table, rng), scrambled(rows, rng)][seed % 3])
        (tmp_path / "site.toml").write_bytes(text if seed % 3 else damaged(text, rng))
        with suppress(RefusedError):
            read += bool(read_site(tmp_path / "site.toml"))
    assert 0 < read < len(seeds) / 2
