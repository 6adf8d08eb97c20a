"""Every family of product, through files and commands. Expected figures are the standards', or worked by hand."""

import math

import pytest

from tests.books import DEPOT

GAS_CONSTANT = 8.3144621


def site(product, meter='measures = "volume"', tank="", settings=""):
    """The depot with its diesel replaced by another product of the same name."""
    text = DEPOT.replace('family = "refined"\ndensity15_kg_m3 = 800', product).replace(
        'measures = "mass"', meter
    )
    return text.replace("[tanks.A]", f"[tanks.A]\n{tank}").replace("[site]", f"[site]\n{settings}")


def ticket(desk, *more, **columns):
    desk.load(
        f"ticket,time,meter,{','.join(columns)}\n1,2026-03-01,IN,{','.join(map(str, columns.values()))}",
        *more,
    )
    return desk.quantities()["1"]


def dip(desk, **columns):
    desk.load(f"time,tank,{','.join(columns)}\n2026-03-01 12:00,A,{','.join(map(str, columns.values()))}")
    return desk.quantities()["A@2026-03-01T12:00:00Z"]


@pytest.mark.parametrize(
    ("product", "density15", "temperature_c", "vcf", "named"),
    [
        ('family = "refined"\ntables = "1980"', 800, -40, 1.0502, "D1250-80"),  # Measurement Canada, jet fuel
        ('family = "lpg"', 451.09, 30.774, 0.93027, "11.2.4"),  # API MPMS 11.2.4, example 54/3
        ('family = "bitumen"', 1020, 150, 0.9177, "D4311"),
        ('family = "special"\nexpansion_per_c = 0.0009', 800, 35, 0.98192, "11.1-2004"),  # sample Table 54C
        (
            'family = "special"\nexpansion_per_c = 0.00114\nexpansion_rule = "linear"',
            794,
            25,
            0.9886,
            "linear",
        ),
    ],
)
def test_each_liquids_method_is_used_and_recorded(desk, product, density15, temperature_c, vcf, named):
    row = ticket(
        desk.init(site(product)), volume_m3=100, temperature_c=temperature_c, density15_kg_m3=density15
    )
    assert row["volume15_m3"] == pytest.approx(100 * vcf, abs=1e-6)
    assert row["mass_kg"] == pytest.approx(100 * vcf * density15, abs=1e-3)
    assert named in row["standard"]


@pytest.mark.parametrize(
    ("product", "columns", "named"),
    [
        ('family = "lpg"', {"temperature_c": 94, "density15_kg_m3": 560}, "-46 to 93"),
        ('family = "lpg"', {"temperature_c": 20, "density15_kg_m3": 800}, "687.8"),
        (
            'family = "lpg"',
            {"temperature_c": 20, "density15_kg_m3": 530, "pressure_kpag": 1500},
            "equilibrium_kpag",
        ),
        ('family = "bitumen"', {"temperature_c": 276, "density15_kg_m3": 1020}, "275"),
        ('family = "special"', {"temperature_c": 20, "density15_kg_m3": 800}, "expansion_per_c"),
        ('family = "solid"', {"temperature_c": 20}, "by weight"),
        ('family = "gas"', {"temperature_c": 20, "pressure_kpag": 100, "molar_mass_kg_kmol": 20}, "no z"),
    ],
)
def test_outside_a_methods_range_there_is_no_figure_and_the_limit_is_named(desk, product, columns, named):
    row = ticket(desk.init(site(product)), volume_m3=100, **columns)
    assert row["mass_kg"] is None
    assert named in row["problem"]


def test_lpg_is_compressed_only_above_its_vapour_pressure(desk):
    # The example of API MPMS 11.2.2M: relative density 0.530, 5 °C, 4,550 kPa above equilibrium.
    desk.init(site('family = "lpg"\nequilibrium_kpag = [[0, 400], [10, 500]]'))
    desk.load(
        "ticket,time,meter,volume_m3,temperature_c,pressure_kpag,density15_kg_m3\n1,2026-03-01,IN,100,5,5000,530.3\n2,2026-03-01,IN,100,5,,530.3"
    )
    pressed, saturated = desk.quantities().values()
    assert pressed["mass_kg"] / saturated["mass_kg"] == pytest.approx(1.0151, abs=1e-5)


def test_counting_lpg_vapour_removes_a_false_loss(desk):
    desk.init(site('family = "lpg"'), table="level_mm,volume_m3\n0,0\n1000,100")
    desk.load(
        """
        time,tank,volume_m3,temperature_c,density15_kg_m3,vapour_density_kg_m3
        2026-03-01 08:00,A,50,15,510,14
        2026-03-01 16:00,A,51,15,495,19.5
        2026-03-01 20:00,A,51,15,495,
        """
    )
    assert [row["mass_kg"] for row in desk.quantities().values()] == [26_200, 26_200.5, 25_245]
    assert (
        "Vapour is not counted at A"
        in desk.run("quantities", "--from", "2026-03-01", "--to", "2026-03-01").out
    )


def test_lpg_vapour_from_its_pressure(desk):
    desk.init(
        site(
            'family = "lpg"\nvapour_molar_mass_kg_kmol = 44.1\nvapour_z = 0.86',
            tank="total_volume_m3 = 10100",
        )
    )
    row = dip(desk, level_mm=100, temperature_c=15, density15_kg_m3=510, vapour_pressure_kpaa=730)
    vapour_kg_m3 = 730 * 44.1 / (0.86 * GAS_CONSTANT * 288.15)
    assert row["mass_kg"] == pytest.approx(51_000 + 10_000 * vapour_kg_m3)
    assert row["u_kg"] == pytest.approx(
        510 - vapour_kg_m3
    )  # a millimetre of liquid takes the place of vapour


@pytest.mark.parametrize(
    ("product", "settings", "mass_kg"),
    [
        ('family = "refined"\ndensity15_kg_m3 = 740', "", 90_132.7),  # Meškuotienė et al. 2025
        ('family = "refined"\ndensity15_kg_m3 = 740\nair_correction = "table56"', "", 90_000 * 740 / 738.9),
        ('family = "refined"\ndensity15_kg_m3 = 740\nair_correction = "none"', "", 90_000),
        (
            'family = "refined"\ndensity15_kg_m3 = 740',
            "air_density_kg_m3 = 1.0",
            90_000 * (1 - 1 / 8000) / (1 - 1 / 740),
        ),
        ('family = "refined"\ndensity15_kg_m3 = 740', "air = { temperature_c = 20 }", 90_132.6),
        ('family = "lpg"', "", 90_000),
        ('family = "lng"\nair_correction = "closed-vessel"', "", 89_986.5),
        ('family = "solid"\ndensity15_kg_m3 = 2070', "", 90_000 * 0.99985 / (1 - 1.2 / 2070)),
    ],
)
def test_the_air_corrections(desk, product, settings, mass_kg):
    desk.init(site(product, settings=settings))
    desk.load("ticket,time,scale,from,to,product,net_kg\n1,2026-03-01,WB,A,Buyer,diesel,90000")
    assert desk.quantities()["1"]["mass_kg"] == pytest.approx(mass_kg, abs=0.06)


def test_gas_by_the_gas_law_with_temperature_in_kelvin(desk):
    budget = '{ input = "temperature", random = "1 C" }, { input = "z", systematic = "0.4 %" }, '
    desk.init(site('family = "gas"').replace("meter = [", f"meter = [{budget}"))
    row = ticket(desk, volume_m3=1000, temperature_c=25, pressure_kpaa=400, molar_mass_kg_kmol=20, z=0.99)
    mass_kg = 1000 * 400 * 20 / (0.99 * GAS_CONSTANT * 298.15)
    assert row["mass_kg"] == pytest.approx(mass_kg, abs=1e-3)
    assert row["u_kg"] == pytest.approx(mass_kg * math.hypot(0.001, 1 / 298.15, 0.004))
    assert (row["volume15_m3"], row["gas_volume15_m3"]) == (
        None,
        pytest.approx(1000 * 400 / 101.325 * 288.15 / 298.15 / 0.99),
    )


def test_gas_from_its_analysis(desk):
    desk.init(site('family = "gas"'))
    row = ticket(
        desk,
        "sample,time,of,methane_mol_pct\nS,2026-02-28,IN,100",
        volume_m3=1,
        temperature_c=26.85,
        pressure_kpaa=10_000,
    )
    assert row["mass_kg"] == pytest.approx(
        75.175, rel=3e-4
    )  # methane at 300 K and 10 MPa, by Setzmann and Wagner
    assert row["energy_mj"] / row["mass_kg"] == pytest.approx(55.572, abs=1e-3)


def test_an_analysis_is_normalised_only_where_the_product_says_so(desk):
    sample = "sample,time,of,methane_mol_pct\nS,2026-02-28,IN,99.95"
    assert (
        "normalise_within_pct"
        in ticket(desk.init(site('family = "gas"', 'measures = "volume15"')), sample, volume15_m3=1000)[
            "problem"
        ]
    )
    desk.apply(site('family = "gas"\nnormalise_within_pct = 0.1', 'measures = "volume15"'), 1)
    assert desk.quantities()["1"]["mass_kg"] == pytest.approx(679.8, abs=0.1)


def test_api_gravity_barrels_and_long_tons(desk):
    desk.init(site('family = "crude"', 'measures = "volume60f"\nunit = "bbl"'))
    desk.load("ticket,time,meter,opening,closing,api_gravity\n1,2026-03-01,IN,5000,6000,34.89")
    row = desk.quantities(1, 1, "--base", "60F")["1"]
    assert row["density15_kg_m3"] == pytest.approx(850, abs=0.03)
    assert row["mass_kg"] == pytest.approx(158.987294928 * 141.5 * 999.016 / 166.39, rel=1e-8)
    assert (row["volume60f_bbl"], row["api_gravity"]) == (pytest.approx(1000), pytest.approx(34.89, abs=1e-5))
    assert row["long_tons_air"] == pytest.approx(row["mass_air_kg"] / 1016.0469088)


def test_the_base_of_20_degrees(desk):
    # API MPMS 11.1-2004, sample Table 59B: 827.3 kg/m³ at 35 °C is 838.0 at 20 °C.
    ticket(desk.init(site('family = "refined"')), mass_kg=8380, density_kg_m3=827.3, density_temperature_c=35)
    row = desk.quantities(1, 1, "--base", "20C")["1"]
    assert (row["density20_kg_m3"], row["volume20_m3"]) == (
        pytest.approx(838.0, abs=0.05),
        pytest.approx(10, abs=1e-3),
    )


def test_a_glass_hydrometer_reads_high_when_warm(depot):
    header = "ticket,time,meter,mass_kg,density_kg_m3,density_temperature_c,density_method"
    depot.load(f"{header}\n1,2026-03-01,IN,1,827.6,37.5,digital\n2,2026-03-01,IN,1,827.6,37.5,glass")
    digital, glass = (row["density15_kg_m3"] for row in depot.quantities().values())
    assert (digital, digital - glass) == (pytest.approx(843.6, abs=0.05), pytest.approx(0.43, abs=0.01))


def test_ullage_spot_temperatures_and_the_shell(desk):
    desk.init(
        site(
            'family = "refined"\ndensity15_kg_m3 = 800',
            tank='reference_height_mm = 12000\nshell = "mild-steel"\ntable_temperature_c = 5',
        )
    )
    row = dip(desk, ullage_mm=11000, temperature_upper_c=17, temperature_lower_c=13, ambient_c=-1)
    # The shell is at (7 × 15 - 1) / 8 = 13 °C, eight degrees above its table.
    assert row["volume15_m3"] == pytest.approx(1000 * round((1 + 11.2e-6 * 8) ** 2, 5))


@pytest.mark.parametrize(
    ("level_mm", "mass_kg"),
    [(1000, 800_000), (1900, None), (3000, 2_400_000 - 50_000 * 0.99985 / (1 - 1.2 / 800))],
)
def test_a_floating_roof_on_its_legs_in_its_critical_zone_and_afloat(desk, level_mm, mass_kg):
    desk.init(
        site(
            'family = "refined"', tank="roof = { weight_in_air_kg = 50000, critical_zone_mm = [1800, 2000] }"
        )
    )
    row = dip(desk, level_mm=level_mm, temperature_c=15, density15_kg_m3=800)
    assert row["mass_kg"] == pytest.approx(mass_kg)
    assert mass_kg or "critical zone" in row["problem"]


def test_a_roof_that_the_table_already_deducts(desk):
    # API MPMS 12.1.1, example C.1: 40.3 °API at 84 °F, against 35 °API at 24.59 bbl a degree, is -181.97 bbl.
    roof = "roof = { weight_in_air_kg = 551115, critical_zone_mm = [0, 10], reference_api = 35, m3_per_api = 3.9095 }"
    row = dip(
        desk.init(site('family = "crude"', tank=roof)), level_mm=5000, temperature_c=28.889, api_gravity=40.3
    )
    assert (row["volume15_m3"] / row["vcf"] - 5000) / 0.158987294928 == pytest.approx(-181.97, abs=0.01)
