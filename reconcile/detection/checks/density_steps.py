"""The check for a density that is mistyped, or a sample that is not of what the tank holds."""

from collections.abc import Iterator

from reconcile.detection.checks.unexplained import Unexplained
from reconcile.detection.findings.formatting import format_mass
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day

# A sample from a layered tank can be a few kg/m³ out. This share of the density is a slip, or another product.
_ALARM_SHARE = 0.01


def density_steps(day: Day, unexplained: Unexplained) -> Iterator[CheckResult]:
    """Yield a result for each step in a tank's density."""
    for tank, loss_kg, density, step, sample in day.density_steps:
        if tank in unexplained.explained:
            continue
        unexplained.allow_for(tank, loss_kg)
        source = f"Sample {sample}" if sample else "Its closing dip"
        text = (
            f"The mass of {tank} is {format_mass(loss_kg)} {'short' if loss_kg > 0 else 'over'} on {day.day}, but its "
            f"volume balances, so only its density has changed. {source} gives {density:.1f} kg/m³, which is "
            f"{abs(step):.1f} {'more' if step > 0 else 'less'} than the earlier density and the receipts imply. "
            "Check both densities, and amend or void the wrong one."
        )
        severity = Severity.ALARM if abs(step) > _ALARM_SHARE * density else Severity.NOTICE
        refs = (sample,) if sample else ()
        yield CheckResult("density_step", tank, day.scope_of(tank), (tank,), text, severity, refs=refs)
