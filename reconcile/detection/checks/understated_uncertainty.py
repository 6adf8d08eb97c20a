"""Where the readings contradict the stated uncertainties."""

from collections.abc import Iterator

from reconcile.detection.findings.types import ALARM, NOTICE, CheckResult, Evidence, in_words
from reconcile.detection.inputs.day import Day
from reconcile.detection.inputs.shared_error_sources import persists, source_named
from reconcile.statistics.sequential.monitor import Report


def doubts(day: Day, report: Report, part: int) -> Iterator[CheckResult]:
    # While a fault is young its size and start are rough, and its misfit would show here as a second finding.
    unsettled = {
        node
        for fault in report.faults
        if fault.number not in report.doubtful and not fault.settled
        for node in report.effects[fault.episode.name]
    }
    wide = [each for each in report.scatter if each.notice]
    of_nodes = [each for each in wide if each.node]
    for each in of_nodes if 0 < len(of_nodes) <= 2 else wide[:1]:
        if each.node in unsettled or (each.node is None and unsettled and not report.doubtful):
            continue
        nodes = [each.node] if each.node else [other.node for other in of_nodes if other.node]
        text = (
            f"The daily balances of {each.node or 'the site'} scatter {each.ratio:.1f} times as much as the error "
            "budgets allow, so their stated uncertainty is too small and alarms come too easily. Check how and "
            "when the readings are taken, or widen the random errors in those budgets."
        )
        evidence: Evidence = {"ratio": round(each.ratio, 2), "observations": each.observations}
        subject, severity = each.node or f"part {part}", ALARM if each.alarm else NOTICE
        yield CheckResult(
            "optimistic_budget",
            subject,
            day.scope(each.node),
            tuple(nodes),
            text,
            severity,
            evidence=evidence,
        )
    strained = [each for each in report.biases if each.notice and persists(each.source)]
    if strained and not unsettled:
        sources = [source_named(each.source) for each in strained]
        names = tuple(dict.fromkeys(source.device.partition(":")[2] or source.device for source in sources))
        text = (
            f"The balances close only if the {sources[0].input} of {names[0]} is out by "
            f"{abs(strained[0].estimate):.1f} times its stated standard uncertainty. Check {in_words(names)}; if "
            "nothing is wrong there, a steady loss may have been running since before the first day."
        )
        severity = ALARM if strained[0].alarm else NOTICE
        yield CheckResult("instrument_bias", f"part {part}", day.scope(names[0]), names, text, severity)
    for node in report.contradicted:
        text = f"{node} does not balance, yet its budgets state no uncertainty that could test it. Complete them."
        yield CheckResult("untestable_imbalance", node, day.scope(node), (node,), text)
