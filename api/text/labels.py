"""What the trade calls each field and each kind of measurement, for forms and pages."""

from ledger.events.fields import FIELDS

# Any other field is labelled by its own name, in words.
_LABELS = {
    "ticket": "Ticket number",
    "sample": "Sample number",
    "document": "Document number",
    "transfer": "Log number",
    "adjustment": "Adjustment number",
    "certificate": "Certificate number",
    "of": "Sample of",
    "point": "Measuring point",
    "until": "Valid until",
    "reason_code": "Cause",
    "gross_kg": "Gross weight, kg",
    "tare_kg": "Tare, kg",
    "net_kg": "Net weight, kg",
    "mass_kg": "Mass, kg",
    "volume_m3": "Observed volume, m³",
    "volume15_m3": "Volume at 15 °C, m³",
    "volume20_m3": "Volume at 20 °C, m³",
    "volume60f_m3": "Volume at 60 °F, m³",
    "total": "Totalizer",
    "opening": "Opening register",
    "closing": "Closing register",
    "rate_m3_h": "Rate, m³/h",
    "rate_kg_h": "Rate, kg/h",
    "flow_per_hour": "Flow rate, per hour",
    "level_mm": "Level, mm",
    "ullage_mm": "Ullage, mm",
    "water_mm": "Free water, mm",
    "water_m3": "Free water, m³",
    "water_pct": "Sediment and water, %",
    "stated_net_m3": "Printed net volume, m³",
    "stated_net_basis": "Printed net volume at",
    "temperature_c": "Temperature, °C",
    "temperature_upper_c": "Upper temperature, °C",
    "temperature_middle_c": "Middle temperature, °C",
    "temperature_lower_c": "Lower temperature, °C",
    "ambient_c": "Air temperature, °C",
    "pressure_kpag": "Pressure, kPa gauge",
    "pressure_kpaa": "Pressure, kPa absolute",
    "equilibrium_kpag": "Equilibrium pressure, kPa gauge",
    "density15_kg_m3": "Density at 15 °C, kg/m³",
    "density20_kg_m3": "Density at 20 °C, kg/m³",
    "density_kg_m3": "Observed density, kg/m³",
    "density_temperature_c": "Observed at, °C",
    "api_gravity": "API gravity",
    "molar_mass_kg_kmol": "Molar mass, kg/kmol",
    "z": "Compressibility, Z",
    "vapour_temperature_c": "Vapour temperature, °C",
    "vapour_pressure_kpaa": "Vapour pressure, kPa absolute",
    "vapour_density_kg_m3": "Vapour density, kg/m³",
    "trim_m": "Trim, m",
    "list_deg": "List, degrees",
    "engine_gas_kg": "Engine gas, kg",
    "uncertainty_pct": "Uncertainty, %",
    "uncertainty_kg": "Uncertainty, kg",
    "factor": "Meter factor",
    "error_pct": "Error, %",
    "error_kg": "Error, kg",
    "load_kg": "Load, kg",
}
_KIND_LABELS = {
    "weighing": "Weighbridge ticket",
    "meter_total": "Totalizer reading",
    "meter_rate": "Flow rate",
    "ship_gauge": "Ship's gauge",
    "sample": "Lab sample",
    "transfer": "Movement log entry",
}


def field_label(name: str, kind: str | None = None) -> str:
    """Return a field's label with its unit, such as "Level, mm". Text that names no field is returned as it is."""
    if name not in FIELDS:
        return name
    if (kind, name) == ("transfer", "time"):
        return "Ended"
    return _LABELS.get(name) or name.replace("_mol_pct", ", mol %").replace("_", " ").capitalize()


def kind_label(name: str) -> str:
    """Return what a kind of measurement is called, such as "Weighbridge ticket"."""
    return _KIND_LABELS.get(name) or name.replace("_", " ").capitalize()
