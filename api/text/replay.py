"""The result of a replay in words."""

from api.text.numbers import counted, listed
from reconcile.audit.replay import Difference, Replay
from reconcile.runs.methods.corrections import CORRECTIONS

_CAUSES = {
    "unexplained": "DIFFERS",
    "corrected method": "differs only where the method has since been corrected",
    "newer method": "was recorded by a newer Gaugebook, and cannot be checked with this one",
}


def outcome(result: Replay) -> str:
    """Return the sentence that says how much was replayed, and whether it came out the same."""
    verdict = (
        f"{len(result.differences):,} did not come out the same"
        if result.differences
        else "all came out as recorded"
    )
    return f"Replayed {counted(result.runs, 'run')} and {counted(result.closes, 'close')}: {verdict}."


def differences(result: Replay) -> list[str]:
    """Return a sentence on each record that differs. Faults come first, so that corrected runs cannot hide one."""
    return list(
        map(_described, sorted(result.differences, key=lambda each: each.cause == "corrected method"))
    )


def corrections(result: Replay) -> list[str]:
    """Return a sentence on each correction of the method that accounts for a difference."""
    named = {name for each in result.differences for name in each.corrections}
    return [
        f"{each.name} (version {each.version}): {each.text}." for each in CORRECTIONS if each.name in named
    ]


def _described(difference: Difference) -> str:
    """Return a sentence on a record that differs. One of an older method has each correction with its scopes."""
    details = difference.details
    if difference.cause == "corrected method":
        scopes: dict[str, dict[str, None]] = {name: {} for name in difference.corrections}
        for figure in difference.figures:
            for name in figure.corrections:
                scopes[name]["site" if figure.path == ["verdict"] else figure.path[0]] = None
        details = [f"{name} ({listed(found, 4)})" for name, found in scopes.items()]
    return f"At position {difference.position}, {difference.what} {_CAUSES[difference.cause]}: {'; '.join(details)}."
