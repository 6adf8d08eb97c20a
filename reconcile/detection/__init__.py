"""From each day's balances to its findings.

    inputs/       gathers what one day's data say into a `Day`, with no memory of other days
    checks/       simple checks, each of which gives a `CheckResult` when it fails
    at_rest/      finds steps and slopes in the readings of tanks that stand still
    screening     runs the checks that name a fault outright, and keeps those faults from the monitor
    findings/     turns failed checks and the monitor's faults into `FindingUpdate`s, and words them
    detector      takes the days in turn, and runs the checks and the sequential monitor; the entry point
    saved_state   what the detector carries from day to day, as JSON

A node is a tank or a process unit. A period is a day's index within the stretch of days that was balanced together.
The monitor itself is `reconcile.statistics.sequential`.
"""
