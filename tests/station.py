"""The station tank of CUMCM 2010, problem A, as a book."""

from tests.books import DEPOT
from tests.outside import outside_rows


def station(desk, table_column):
    """Loads the 603 readings, and returns the time of each serial number."""
    table = [
        f"{row['level_mm']},{float(row[table_column]) / 1e3}"
        for row in outside_rows("real/cumcm2010a/derived_capacity_tables.csv")
    ]
    site = (
        DEPOT.replace('"1 mm"', '"0.5 mm"').replace('"0.1 %"', '"0.1 % k=2"').replace('"mass"', '"volume15"')
    )
    desk.init(site, table="\n".join(["level_mm,volume_m3", *table]))
    rows = outside_rows("real/cumcm2010a/station_tank.csv")
    dips = [f"{row['time']},A,{row['level_mm']},15,800" for row in rows]
    tickets = [
        f"{row['serial']},{row['time']},{meter},{float(row[column]) / 1e3},800"
        for row in rows
        for meter, column in (("IN", "in_l"), ("OUT", "out_l"))
        if float(row[column] or 0)
    ]
    receipt = desk.load(
        "\n".join(["time,tank,level_mm,temperature_c,density15_kg_m3", *dips]),
        "\n".join(["ticket,time,meter,volume15_m3,density15_kg_m3", *tickets]),
    )
    assert receipt["recorded"] == 603 + len(tickets)
    return {int(row["serial"]): row["time"] for row in rows}
