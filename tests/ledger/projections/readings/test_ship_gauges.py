import csv
import math

import pytest

from tests.books import DEPOT
from tests.ledger.metrology.vectors import assert_case, lng_cases
from tests.outside import outside_file, outside_rows

SHIP = '\n[ships.S]\nbudget = "ship"\n{}\n'
BUDGET = 'ship = [{ input = "level", random = "5 mm" }, { input = "table", systematic = "0.1 %" }]\n'
TWO_TANKS = 'tanks.1.table = "table.csv"\ntanks.2.table = "table.csv"'
LNG = DEPOT.replace('family = "refined"\ndensity15_kg_m3 = 800', 'family = "lng"')
# A surveyor's report of a discharge, quoted second-hand: 426.0 kg/m³ at -159.3 °C.
ANALYSIS = (
    "sample,time,of,lab,methane_mol_pct,ethane_mol_pct,propane_mol_pct,isobutane_mol_pct,n_butane_mol_pct,nitrogen_mol_pct\n"
    "S1,2026-03-02 00:00,V,Lab,97.98,1.78,0.15,0.03,0.02,0.04"
)


def with_ship(keys, site=DEPOT):
    return site + BUDGET + SHIP.format(keys)


def gauges(columns, *rows, movement="V", day=1):
    """Each row starts with its stage and tank."""
    lines = [
        f"{movement},2026-03-{day:02} {'06' if row.startswith('before') else '18'}:00,S,Seller,A,diesel,{row}"
        for row in rows
    ]
    return "\n".join([f"movement,time,ship,from,to,product,stage,tank,{columns}", *lines])


def volume_m3(desk, columns, row):
    desk.load(
        gauges(f"{columns},volume_m3", f"before,1,{row},", f"after,1,{',' * (columns.count(',') - 1)},15,0")
    )
    [point] = desk.over("movements", 1)
    return point["volume_m3"] if point["problem"] is None else point["problem"]


def test_a_discharge_is_the_difference_and_its_uncertainty_is_given_three_ways(desk):
    desk.init(with_ship(TWO_TANKS))
    rows = [
        f"{stage},{tank},{level},15,800"
        for stage, level in (("before", 9000), ("after", 1000))
        for tank in (1, 2)
    ]
    desk.load(gauges("level_mm,temperature_c,density15_kg_m3", *rows))
    assert desk.balance(1)["site"]["purchases_kg"] == 12_800_000
    cargo = desk.json("cargo", "V")
    full, heel = math.hypot(5, 9), math.hypot(5, 1)
    assert cargo["u_volume_m3"] == pytest.approx(
        {
            "shared sources": math.hypot(16, 5 * 2),
            "tanks independent": math.hypot(full, full, heel, heel),
            "fully correlated": math.hypot(2 * full, 2 * heel),
        }
    )
    assert (cargo["loading"], cargo["on_board_m3"]) == (False, 2000)
    assert cargo["figures"]["mass_kg"]["u"] == pytest.approx(800 * math.hypot(16, 10))
    assert "Remaining on board: 2,000.000 m³" in desk.run("cargo", "V").out


@pytest.mark.parametrize("function", ["sphere_volume", "table_volume"])
@pytest.mark.long
def test_the_reference_uncertainties_of_one_gauging(desk, function):
    cases, site, tables = lng_cases(function), DEPOT, {}
    for n, given in enumerate(case["inputs"] for case in cases):
        tank = f"sphere_radius_m = {given['radius']}" if "radius" in given else f'table = "{n}.csv"'
        points = zip(given.get("levels", ()), given.get("volumes", ()), strict=True)
        tables[str(n)] = "\n".join(["level_mm,volume_m3", *(f"{1000 * h:.0f},{m3}" for h, m3 in points)])
        site += f'[[budgets.S{n}]]\ninput = "level"\nrandom = "{1000 * given["u_level"]} mm"\n'
        site += f'[[budgets.S{n}]]\ninput = "table"\nsystematic = "{given["u_table"]} m3"\n'
        site += f'[ships.S{n}]\nbudget = "S{n}"\ntanks.1.{tank}\n'
    desk.init(site, **tables)
    for n, case in enumerate(cases):
        given, row = case["inputs"], f"before,1,{1000 * case['inputs']['level']},15,800"
        desk.load(gauges("level_mm,temperature_c,density15_kg_m3", row, movement=n).replace(",S,", f",S{n},"))
        found = desk.quantities()[f"S{n}@2026-03-01T06:00:00Z"]
        u_m3 = found["u_kg"] / 800
        area_m2 = (u_m3**2 - given["u_table"] ** 2) ** 0.5 / given["u_level"]
        assert_case(case, {"volume": found["volume15_m3"], "area": area_m2, "u": u_m3})


def test_a_tank_gauged_only_once_gives_no_figure(desk):
    desk.init(with_ship(TWO_TANKS)).load(
        gauges("level_mm,temperature_c", "before,1,9000,15", "before,2,9000,15", "after,1,0,15")
    )
    assert desk.over("movements", 1)[0]["problem"] == "tank 2 was gauged only before"
    assert "gives no figure" in desk.run("cargo", "V").out


@pytest.mark.parametrize(
    ("keys", "columns", "row", "expected"),
    [
        ('tanks.1 = { table = "table.csv", trim_corrections = "mm.csv" }', "level_mm,trim_m", "5000,1", 4980),
        (
            'tables_stern_trim = "negative"\ntanks.1 = { table = "table.csv", trim_corrections = "mm.csv" }',
            "level_mm,trim_m",
            "5000,1",
            5015,
        ),
        ('tanks.1 = { table = "table.csv", list_volumes = "mm.csv" }', "level_mm,list_deg", "5000,2", 4960),
        ('tanks.1.volumes_by_trim = "m3.csv"', "level_mm,trim_m", "500,0.5", 515),
        (
            'tanks.1 = { table = "table.csv", temperature_corrections = "tape.csv" }',
            "level_mm,vapour_temperature_c",
            "5000,-10",
            4995,
        ),
        ('tanks.1 = { table = "table.csv", density_corrections = "float.csv" }', "level_mm", "5000", 5002),
        (
            'tanks.1 = { table = "table.csv", reference_height_mm = 12000 }',
            "ullage_mm,water_mm",
            "7000,100",
            4900,
        ),
        (
            'tanks.1 = { table = "table.csv", shell_expansion_per_c = 1.2e-5, table_temperature_c = 25 }',
            "level_mm",
            "5000",
            5000 * (1 - 1.2e-4) ** 3,
        ),
        ("tanks.1.sphere_radius_m = 10", "level_mm", "10000", 2 / 3 * math.pi * 1000),
        (
            'tanks.1.table = "table.csv"\ntanks.1.wedge = { between_perpendiculars_m = 200, tank_length_m = 30, '
            "tank_width_m = 16, gauge_height_m = 20, gauge_to_aft_bulkhead_m = 3 }",
            "level_mm,trim_m",
            "50,4",
            16 * 0.102**2 / (2 * 0.02),
        ),
    ],
)
@pytest.mark.long
def test_each_correction_of_a_ships_gauge(desk, keys, columns, row, expected):
    desk.init(
        with_ship(keys),
        mm="level_mm,-2,2\n0,30,-40\n10000,30,-40",
        m3="level_mm,0,1\n0,0,20\n1000,1000,1040",
        tape="temperature_c,correction_mm\n-20,-10\n0,0",
        float="density_kg_m3,correction_mm\n700,4\n900,0",
    )
    assert volume_m3(desk, f"{columns},temperature_c", f"{row},15") == pytest.approx(expected)


def test_trim_beyond_the_table_is_not_extrapolated(desk):
    desk.init(with_ship('tanks.1.volumes_by_trim = "m3.csv"'), m3="level_mm,0,1\n0,0,20\n1000,1000,1040")
    assert "trim from 0 to 1 m" in volume_m3(desk, "level_mm,trim_m,temperature_c", "500,1.5,15")


@pytest.mark.long
def test_the_experience_factor_comes_from_the_ledgers_own_voyages(desk):
    site = with_ship(TWO_TANKS)
    # One gross error and one outlier drop out, and the rest give 380,430 over 380,000.
    history = [
        (100100, 100000),
        (50080, 50000),
        (80040, 80000),
        (60120, 60000),
        (90090, 90000),
        (70600, 70000),
        (103000, 100000),
        (50000, 50000),
    ]
    files, tickets = [], ["ticket,time,meter,volume15_m3,movement"]
    for day, (ship, shore) in enumerate(history, 1):
        files.append(
            gauges(
                "volume_m3,temperature_c", f"before,1,{ship},15", "after,1,0,15", movement=f"V{day}", day=day
            )
        )
        tickets.append(f"{day},2026-03-{day:02} 17:00,IN,{shore},V{day}")
    desk.init(site).load(*files, "\n".join(tickets))
    assert desk.json("cargo", "V8")["experience"]["factor"] == 1.0011
    assert desk.json("cargo", "V5")["experience"]["factor"] is None
    desk.apply(site + "experience_factor = 1.0011", 8)
    assert desk.json("cargo", "V8")["figures"]["volume_m3"]["value"] == pytest.approx(50_000 / 1.0011)


@pytest.mark.parametrize("loading", [False, True])
def test_lng_is_net_of_displaced_vapour_and_engine_gas(desk, loading):
    empty, full = ("before", "after") if loading else ("after", "before")
    desk.init(with_ship(TWO_TANKS, LNG)).load(
        ANALYSIS,
        gauges(
            "level_mm,temperature_c,vapour_temperature_c,vapour_pressure_kpaa,engine_gas_kg",
            f"{full},1,9500,-159.2,-150,115,",
            f"{full},2,9500,-159.4,-150,115,",
            f"{empty},1,500,-140,-130,112,8000",
            f"{empty},2,500,-140,-130,112,8000",
        ),
    )
    [point], figures = desk.over("movements", 1), desk.json("cargo", "V")["figures"]
    density, calorific = figures["density_kg_m3"]["value"], figures["gross_mj_kg"]["value"]
    assert density == pytest.approx(426.0, abs=0.05)
    # By hand from the molar heats of ISO 6976: 906.08 kJ/mol over 16.360 kg/kmol.
    assert calorific == pytest.approx(55.383, abs=0.002)
    ideal_m3, engine_kg = 18_000 * 288.15 / 143.15 * 112 / 101.325, 8000 if loading else -8000
    assert point["volume_m3"] == pytest.approx(18_000)
    assert point["energy_mj"] == pytest.approx(
        18_000 * density * calorific - 37.7 * ideal_m3 + 55.575 * engine_kg
    )
    assert point["mass_kg"] == pytest.approx(18_000 * density - 0.67848 * ideal_m3 + engine_kg)
    assert (point["volume15_m3"], point["gas_volume15_m3"]) == (
        None,
        pytest.approx(point["mass_kg"] / 0.6933, rel=1e-3),
    )
    assert figures["energy_mmbtu"]["value"] == pytest.approx(point["energy_mj"] / 1055.05585262)
    # The table's 0.1 %, four levels of 5 m³, the density method's 0.05 %, and 0.02 % in the standard's heats.
    relative = math.hypot(1e-3, 10 / 18_000, 5e-4, 2.05e-4)
    assert figures["energy_mj"]["u"] == pytest.approx(relative * point["energy_mj"], rel=0.005)
    assert "Gas-equivalent volume" in desk.run("cargo", "V").out


def test_a_heavier_analysis_raises_density_and_lowers_heat_so_their_errors_partly_cancel(desk):
    site = LNG.replace('"lng"', '"lng"\ndensity_model_pct = 0').replace(
        "exact = []", 'exact = [{ input = "composition", random = "20 %" }]'
    )
    desk.init(site + "ship = []\n" + SHIP.format(TWO_TANKS))
    desk.load(ANALYSIS, gauges("level_mm,temperature_c", "before,1,9000,-159.3", "after,1,0,-159.3"))
    relative = {
        name: figure["u"] / (figure["value"] or 1)
        for name, figure in desk.json("cargo", "V")["figures"].items()
    }
    assert relative["gross_wobbe_mj_m3"] > 0
    assert relative["energy_mj"] < relative["density_kg_m3"]


def test_a_contract_may_bring_its_own_density_tables(desk):
    tables = 'density_tables = { molar_volumes = "v.csv", k1 = "k.csv", k2 = "k.csv" }'
    desk.init(
        LNG.replace('"lng"', f'"lng"\n{tables}'),
        v="kelvin,methane\n110,0.0380\n120,0.0390",
        k="molar_mass,110,120\n16,0.1,0.1\n17,0.1,0.1",
    )
    desk.load(
        "sample,time,of,methane_mol_pct\nS,2026-03-01 00:00,A,100",
        "time,tank,level_mm,temperature_c\n2026-03-01 12:00,A,1000,-158.15",
    )
    [row] = desk.quantities().values()
    assert row["mass_kg"] == pytest.approx(1000 * 16.04246 / (0.0385 - 0.0001))
    assert "tables of v.csv" in row["standard"]


def real_tanker(desk):
    """The tanker's own tables, split by tank, as a ship of the depot."""
    with outside_file("real/tanker_ullage/ullage_tables.csv").open(encoding="utf-8") as file:
        ullages = list(csv.reader(file))[4:]
    with outside_file("real/tanker_ullage/trim_corrections.csv").open(encoding="utf-8") as file:
        _, heading, *trims = csv.reader(file)
    voyage = outside_rows("real/tanker_ullage/voyage_2026_01_tanks.csv")
    # Its row for 14 °C has a letter for a digit, and is rightly refused; the voyage needs only 19 °C.
    shell = outside_file("real/tanker_ullage/thermal_correction.csv").read_text().splitlines()
    files = {"shell": "\n".join([shell[0], *shell[16:]])}
    keys = ['tables_stern_trim = "negative"']
    for n, name in enumerate(row["TANK_ID"] for row in voyage):
        points = {row[2 * n]: row[2 * n + 1] for row in ullages if row[2 * n] and row[2 * n + 1]}
        files[name] = "\n".join(["ullage_mm,volume_m3", *map(",".join, points.items())])
        keys.append(f'tanks.{name} = {{ table = "{name}.csv", shell_factors = "shell.csv" }}')
    files["trim"] = "\n".join(
        ",".join(row)
        for row in [["ullage_mm", *heading[1:11]], *(row[:11] for row in trims if row[0].isdigit())]
    )
    keys[1] = keys[1].replace(" }", ', trim_corrections = "trim.csv" }')
    desk.init(
        with_ship("\n".join(keys), DEPOT.replace("density15_kg_m3 = 800", 'tables = "1980-unrounded"')),
        **files,
    )
    return voyage


@pytest.mark.long
def test_a_real_tankers_voyage(desk):
    loaded = [row for row in real_tanker(desk) if row["ULLAGE"]]
    full = [
        f"before,{row['TANK_ID']},{float(row['ULLAGE']) * 10},,{row['TEMP']},{float(row['DENSITY_VAC']) * 1e3}"
        for row in loaded
    ]
    desk.load(
        gauges(
            "ullage_mm,volume_m3,temperature_c,density15_kg_m3",
            *full,
            *(f"after,{row['TANK_ID']},,0,19," for row in loaded),
        )
    )
    cargo = desk.json("cargo", "V")
    for tank, row in zip(
        sorted(cargo["tanks"][:17], key=lambda tank: tank["tank"]),
        sorted(loaded, key=lambda row: row["TANK_ID"]),
        strict=True,
    ):
        assert tank["volume_m3"] / 0.999967 == pytest.approx(float(row["TOV"]), abs=0.001)
    found = {name: figure["value"] for name, figure in cargo["figures"].items()}
    assert found["volume_m3"] / 0.999967 == pytest.approx(21_102.060, abs=0.001)
    assert (found["volume15_m3"], found["mass_kg"]) == pytest.approx((21_009.744, 16_166_103), rel=1e-5)
    desk.apply(
        (desk.folder / "site.toml").read_text().replace("tables = ", 'air_correction = "table56"\ntables = '),
        1,
    )
    assert desk.json("cargo", "V")["figures"]["mass_air_kg"]["value"] == pytest.approx(16_142_992, rel=1e-5)


def test_the_real_tankers_tank_1p_by_the_stern(desk):
    real_tanker(desk)
    desk.load(
        gauges(
            "ullage_mm,volume_m3,trim_m,temperature_c,density15_kg_m3",
            "before,1P,1040,,0.25,19,737.7",
            "after,1P,,0,0,19,",
        )
    )
    tank = desk.json("cargo", "V")["tanks"][0]
    assert tank["volume_m3"] / 0.999967 == pytest.approx(778.936, abs=0.001)
    assert (tank["volume15_m3"], tank["mass_kg"] / 1e3) == pytest.approx((775.068, 571.768), abs=0.001)


@pytest.mark.parametrize(("column", "reading"), [("level_mm", 3010), ("ullage_mm", 14_600)])
def test_a_real_sounding_table_with_a_volume_for_each_trim(desk, column, reading):
    rows = outside_rows("real/ship_sounding/MGO_TK_P.csv")

    def table(columns):
        lines = [[f"{float(row['GAUG']) * 10}", *(row[name] for name in columns.values())] for row in rows]
        return "\n".join(map(",".join, [["level_mm", *columns], *lines]))

    trims = {name.removeprefix("tr="): name for name in rows[0] if name.startswith("tr=")}
    heels = {
        f"{'-' * (side == 'P')}{degrees}": f"HC{degrees}{side}" for side in "PS" for degrees in (1, 2, 3)
    }
    keys = 'tables_stern_trim = "negative"\n[ships.S.tanks.1]\n'
    keys += 'volumes_by_trim = "trim.csv"\nlist_volumes = "heel.csv"\nreference_height_mm = 17610'
    desk.init(with_ship(keys), trim=table(trims), heel=table(heels))
    assert volume_m3(
        desk, f"{column},trim_m,list_deg,temperature_c", f"{reading},0.75,1,15"
    ) == pytest.approx(60.33, abs=0.005)


@pytest.mark.parametrize(("petrol_mm", "mass_kg"), [(5001, 6_400_000 - 750), (6000, None)])
def test_a_parcel_that_moves_backwards_is_noise_or_gives_no_figure(desk, petrol_mm, mass_kg):
    desk.init(with_ship(TWO_TANKS))
    columns = "level_mm,temperature_c"
    petrol = gauges(columns, "before,2,5000,15", f"after,2,{petrol_mm},15").replace("diesel", "petrol")
    desk.load(gauges(columns, "before,1,9000,15", "after,1,1000,15"), petrol)
    cargo = desk.json("cargo", "V")
    assert cargo["figures"].get("mass_kg", {}).get("value") == mass_kg
    assert bool(cargo["problem"]) == (mass_kg is None)


@pytest.mark.parametrize(
    ("density", "sample", "named"),
    [
        ("450,-160", "", []),
        ("450,-160", "95,5", ["ISO 6976"]),
        (",", "95,5", ["Klosek", "ISO 6976"]),
    ],
)
def test_a_cargo_of_lng_names_only_the_methods_that_it_used(desk, density, sample, named):
    desk.init(DEPOT + '[products.lng]\nfamily = "lng"\n[ships.S.tanks.1]\ntable = "table.csv"\n')
    gauges = (
        f"V,{stage},2026-03-02 {hour}:00,S,1,Seller,A,lng,{level_mm},-160,-140,110,{density}"
        for stage, hour, level_mm in (("before", 10, 5000), ("after", 16, 1000))
    )
    columns = (
        "level_mm,temperature_c,vapour_temperature_c,vapour_pressure_kpaa,density_kg_m3,density_temperature_c"
    )
    desk.load("\n".join([f"movement,stage,time,ship,tank,from,to,product,{columns}", *gauges]))
    if sample:
        desk.load(f"sample,time,of,methane_mol_pct,ethane_mol_pct\nS1,2026-03-02 12:00,V,{sample}")
    [methods] = desk.json("cargo", "V")["standards"]
    assert [name for name in ("Klosek", "ISO 6976") if name in methods] == named
