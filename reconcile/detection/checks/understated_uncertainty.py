"""Report where a monitor's tests show that the readings contradict their stated uncertainties."""

from collections.abc import Iterator

from ledger.uncertainty.sources import Source, SourceId
from reconcile.detection.findings.formatting import join_names
from reconcile.detection.findings.types import CheckResult, Severity
from reconcile.detection.inputs.day import Day
from reconcile.statistics.sequential.monitor import MonitorReport

# Where more nodes than this scatter too much, one result stands for them all.
_MAX_SEPARATE_NODES = 2


def check_stated_uncertainty(day: Day, report: MonitorReport, part: int) -> Iterator[CheckResult]:
    """Yield results for excess scatter, for a bias beyond its budget, and for imbalances that nothing can test.

    `part` is the number of the part of the site that the report is about.
    """
    # While a fault is young its size and start are rough, and its misfit would show here as a second finding.
    unsettled_nodes = {
        node
        for fault in report.faults
        if fault.number not in report.doubtful and not fault.settled
        for node in report.effects[fault.episode.hypothesis]
    }
    yield from _excess_scatter(day, report, part, unsettled_nodes)
    if not unsettled_nodes:
        yield from _excess_bias(day, report, part)
    for node in report.contradicted:
        text = f"{node} does not balance, yet its budgets state no uncertainty that could test it. Complete them."
        yield CheckResult("untestable_imbalance", node, day.scope_of(node), (node,), text)


def _excess_scatter(
    day: Day, report: MonitorReport, part: int, unsettled_nodes: set[str]
) -> Iterator[CheckResult]:
    """Yield a result for each node that scatters too much if they are few, and otherwise for the first failed test.

    The first test is that of the whole part.
    """
    failed = [test for test in report.scatter if test.is_notice]
    of_nodes = [test for test in failed if test.node]
    for test in of_nodes if 0 < len(of_nodes) <= _MAX_SEPARATE_NODES else failed[:1]:
        if test.node in unsettled_nodes or (test.node is None and unsettled_nodes and not report.doubtful):
            continue
        text = (
            f"The daily balances of {test.node or 'the site'} scatter {test.ratio:.1f} times as much as the error "
            "budgets allow, so their stated uncertainty is too small and alarms come too easily. Check how and "
            "when the readings are taken, or widen the random errors in those budgets."
        )
        yield CheckResult(
            kind="optimistic_budget",
            subject=test.node or f"part {part}",
            scope=day.scope_of(test.node),
            suspects=(test.node,) if test.node else tuple(other.node for other in of_nodes if other.node),
            text=text,
            severity=Severity.ALARM if test.is_alarm else Severity.NOTICE,
            evidence={"ratio": round(test.ratio, 2), "observations": test.observations},
        )


def _excess_bias(day: Day, report: MonitorReport, part: int) -> Iterator[CheckResult]:
    """Yield one result for all the persistent errors that are beyond their budgets, led by the most significant."""
    failed = [test for test in report.biases if test.is_notice and SourceId.parse(test.source).persists]
    if not failed:
        return
    sources = [SourceId.parse(test.source).source for test in failed]
    devices = tuple(dict.fromkeys(map(_device_id, sources)))
    text = (
        f"The balances close only if the {sources[0].input} of {devices[0]} is out by "
        f"{abs(failed[0].estimate):.1f} times its stated standard uncertainty. Check {join_names(devices)}; if "
        "nothing is wrong there, a steady loss may have been running since before the first day."
    )
    severity = Severity.ALARM if failed[0].is_alarm else Severity.NOTICE
    yield CheckResult("instrument_bias", f"part {part}", day.scope_of(devices[0]), devices, text, severity)


def _device_id(source: Source) -> str:
    """Return the source's device as the site names it: "FM-1" for "meter:FM-1"."""
    return source.device.partition(":")[2] or source.device
