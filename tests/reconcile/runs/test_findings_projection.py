"""A finding keeps its id, and so its answers, while runs revise it."""

from dataclasses import replace
from datetime import date

from reconcile.detection.findings.types import Severity
from reconcile.detection.findings.updates import FindingCleared, FindingDescribed, FindingMerged
from reconcile.runs.findings_projection import FindingsProjection

MONDAY, TUESDAY, WEDNESDAY = date(2026, 3, 2), date(2026, 3, 3), date(2026, 3, 4)
GAP = FindingDescribed(
    key="gap|Monday",
    kind="ticket_gap",
    severity=Severity.NOTICE,
    scope="site",
    suspects=("WB-1",),
    first_day=MONDAY,
    last_day=MONDAY,
    loss_kg=None,
    u_kg=None,
    value=None,
    text="Ticket 14 is missing.",
    evidence={"refs": ["14"]},
)


def after(*batches):
    projection = FindingsProjection()
    for batch in batches:
        projection.apply(batch)
    return dict(projection.findings())


def test_a_finding_is_raised_on_the_first_day_of_its_present_severity():
    alarm = replace(GAP, severity=Severity.ALARM)
    [state] = after({MONDAY: [GAP], TUESDAY: [alarm], WEDNESDAY: [alarm]}).values()
    assert state.raised_on == TUESDAY


def test_a_rerun_that_withdraws_a_finding_clears_it_and_one_that_restores_it_keeps_its_id():
    first = after({MONDAY: [GAP]})
    withdrawn = after({MONDAY: [GAP]}, {MONDAY: []})
    assert withdrawn.keys() == first.keys()
    assert all(state.cleared_because for state in withdrawn.values())
    assert after({MONDAY: [GAP]}, {MONDAY: []}, {MONDAY: [GAP]}) == first


def test_a_new_key_inherits_the_id_only_of_the_same_problem():
    moved = replace(GAP, key="gap|Tuesday", first_day=TUESDAY)
    other = replace(moved, evidence={"refs": ["99"]})
    assert after({MONDAY: [GAP]}, {MONDAY: [], TUESDAY: [moved]}).keys() == after({MONDAY: [GAP]}).keys()
    assert len(after({MONDAY: [GAP]}, {MONDAY: [], TUESDAY: [other]})) == 2


def test_a_merged_finding_names_the_others_id_and_a_cleared_one_its_reason():
    other = replace(GAP, key="other")
    updates = [FindingMerged(GAP.key, other.key), FindingCleared(other.key, "the sign has faded")]
    (_, merged), (other_id, cleared) = after({MONDAY: [GAP, other], TUESDAY: updates}).items()
    assert (merged.is_merged, merged.merged_into) == (True, other_id)
    assert (cleared.is_merged, cleared.cleared_because) == (False, "the sign has faded")
