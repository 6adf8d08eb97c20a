"""Report where the monitors' tests show that the readings contradict their stated uncertainties."""

import math
from collections.abc import Iterator, Sequence

from ledger.uncertainty.sources import Source, SourceId
from reconcile.balance.scopes import SITE
from reconcile.detection.findings.formatting import join_names
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.variance_components import Scatter, ScatterKind
from reconcile.statistics.sequential import tuning
from reconcile.statistics.sequential.monitor import MonitorReport

# The notice's text gives the lines for so many nodes, the worst first. Its evidence has them all.
_MAX_LINES_IN_TEXT = 4


def check_stated_uncertainty(day: Day, reports: Sequence[MonitorReport]) -> Iterator[CheckResult]:
    """Yield results for excess scatter, for a bias beyond its budget, and for imbalances that nothing can test.

    `reports` has one report for each part of the site.
    """
    yield from _excess_scatter(day, reports)
    for part, report in enumerate(reports):
        # While a fault is young its size and start are rough, and its misfit would show here as a second finding.
        if all(fault.settled or fault.number in report.doubtful for fault in report.faults):
            yield from _excess_bias(day, report, part)
        for node in report.contradicted:
            text = f"{node} does not balance, yet its budgets state no uncertainty that could test it. Complete them."
            yield CheckResult("untestable_imbalance", node, day.scope_of(node), (node,), text)


def _excess_scatter(day: Day, reports: Sequence[MonitorReport]) -> Iterator[CheckResult]:
    """Yield one notice for the whole site, on a day when the scatter has been fitted, with the lines that would fit."""
    scattered = [
        (node, each, report.scatter.sizes[each.main_component].sd)
        for report in reports
        for node, each in report.scatter.nodes.items()
        if each.ratio >= tuning.REPORTED_SCATTER_RATIO and each.days >= tuning.REPORTED_SCATTER_DAYS
    ]
    if not scattered or all(report.scatter.day != report.day for report in reports):
        return
    scattered.sort(key=lambda each: (-each[1].ratio, each[0]))
    nodes, worst = [node for node, _, _ in scattered], scattered[0][1]
    lines = list(
        dict.fromkeys(budget_line(Scatter.parse(each.main_component), sd) for _, each, sd in scattered)
    )
    text = (
        f"The daily balances of {join_names(nodes)} scatter {'up to ' * (len(nodes) > 1)}{worst.ratio:.1f} times as "
        "much as the error budgets allow, so their stated ± is too small. The alarms already allow for that. Check "
        f"how and when the readings are taken, or add to the site file: {'; '.join(lines[:_MAX_LINES_IN_TEXT])}."
    )
    yield CheckResult(
        kind="optimistic_budget",
        subject="site",
        scope=day.scope_of(nodes[0]) if len(nodes) == 1 else SITE,
        suspects=tuple(nodes),
        text=text,
        evidence={"ratio": round(worst.ratio, 2), "observations": worst.days, "budget_lines": lines},
    )


def budget_line(scatter: Scatter, sd: float) -> str:
    """Return where in the site file a learned size belongs, and the line that states it."""
    kind, subject = scatter
    size = f"{sd:.{max(1 - math.floor(math.log10(sd)), 0)}f}"
    weeks = f'over = "{tuning.DRIFT_DAYS} d"'
    match kind:
        case ScatterKind.HOLD_UP | ScatterKind.SLOW_HOLD_UP:
            return f"for unit {subject}, holdup_t = {size}"
        case ScatterKind.IMBALANCE:
            line = f'input = "reading", random = "{sd * 1e3:.0f} kg"'
            return f"for an instrument of {subject} that is read once a day, {{ {line} }}"
        case ScatterKind.READING:
            line = f'input = "reading", drift = "{size} %", over = "12 h"'
        case ScatterKind.DRIFT:
            line = f'input = "reading", drift = "{size} %", {weeks}'
        case ScatterKind.DENSITY:
            line = f'input = "density", drift = "{size} %", over = "{tuning.STREAM_DENSITY_DAYS} d"'
            return f"unless {subject} is sampled more often, in its lab's budget, {{ {line} }}"
        case ScatterKind.LEVEL:
            line = f'input = "level", random = "{size} mm"'
        case ScatterKind.VOLUME:
            line = f'input = "reading", random = "{size} m3"'
        case ScatterKind.TABLE:
            line = f'input = "table", drift = "{size} mm", over = "{tuning.TABLE_ERROR_MM / 1e3} m"'
        case ScatterKind.TEMPERATURE:
            line = f'input = "temperature", drift = "{size} C", {weeks}'
    return f"in the budget of {subject}, {{ {line} }}"


def _excess_bias(day: Day, report: MonitorReport, part: int) -> Iterator[CheckResult]:
    """Yield one result for all the persistent errors that are beyond their budgets, led by the most significant."""
    failed = [test for test in report.biases if test.is_notice and SourceId.parse(test.source).persists]
    # An estimate that lies within its budget says nothing against it, however sure it is.
    failed = [test for test in failed if abs(test.estimate) > day.site.settings.coverage]
    if not failed:
        return
    sources = [SourceId.parse(test.source).source for test in failed]
    devices = tuple(dict.fromkeys(map(_device_id, sources)))
    text = (
        f"The balances close only if the {sources[0].input} of {devices[0]} is out by "
        f"{abs(failed[0].estimate):.1f} times its stated standard uncertainty. Check {join_names(devices)}; if "
        "nothing is wrong there, a steady loss may have been running since before the first day."
    )
    severity = Severity.ALARM if failed[0].is_alarm and report.scatter.budgets_hold else Severity.NOTICE
    yield CheckResult("instrument_bias", f"part {part}", day.scope_of(devices[0]), devices, text, severity)


def _device_id(source: Source) -> str:
    """Return the source's device as the site names it: "FM-1" for "meter:FM-1"."""
    return source.device.partition(":")[2] or source.device
