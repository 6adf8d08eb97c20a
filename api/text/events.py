"""Events of the ledger as an auditor reads them: a line for each, and what it changed."""

from typing import Any

from api.text.numbers import NONE, counted, listed
from ledger.events.administrative import DayReconciled, DetectorStateSaved, FindingsReported, SiteChanged
from ledger.events.administrative.signatures import CheckpointSigned
from ledger.events.envelope import ENVELOPE_MEMBERS, LINEAGE_MEMBERS, StoredEvent
from ledger.history import what_changed

# What the runs record by themselves, several times a day.
RUN_INTERNALS = tuple(
    model.kind for model in (DayReconciled, FindingsReported, DetectorStateSaved, CheckpointSigned)
)
_LONGEST_SUMMARY = 170
_LABELS = {
    "import_void": "import withdrawn",
    "clock_correction": "clock corrected",
    "left_out": "rows left out",
    "run_memory": "run's memory",
    "run_findings": "run's findings",
    "back_dating_approval": "back-dating approved",
}


def kind_label(kind: str) -> str:
    """Return a kind of event in words, whether or not this release knows it."""
    return _LABELS.get(kind, kind.replace("_", " "))


def own_members(event: StoredEvent) -> dict[str, Any]:
    """Return what an event says, without how it was recorded."""
    return {name: value for name, value in event.items() if name not in (*ENVELOPE_MEMBERS, *LINEAGE_MEMBERS)}


def summary(event: StoredEvent) -> str:
    """Return one short line on what an event did. For a kind with no words of its own, that is its members."""
    text = _in_words(event) or ", ".join(
        f"{name} {_briefly(value)}" for name, value in own_members(event).items() if value is not None
    )
    return text if len(text) <= _LONGEST_SUMMARY else text[:_LONGEST_SUMMARY] + "…"


def value_text(value: Any) -> str:
    """Return a field's value in a few words. A table or another nested value is named, not listed."""
    if isinstance(value, dict):
        if isinstance(value.get("gauge_mm"), list):  # two capacity tables often have the same file name
            return f"{value['name']} ({len(value['gauge_mm'])} rows, to {max(value['volume_m3']):,} m³)"
        return str(
            value.get("name") or ", ".join(f"{key} {value_text(v)}" for key, v in value.items()) or "present"
        )
    if isinstance(value, list):
        return "; ".join(map(value_text, value)) or "none"
    return NONE if value is None else f"{value:.15g}" if isinstance(value, float) else str(value)


def _briefly(value: Any) -> str:
    if isinstance(value, list) and not any(isinstance(each, dict | list) for each in value):
        return listed(map(str, value), 4) or "none"
    return f"({counted(len(value), 'item')})" if isinstance(value, dict | list) else str(value)


def _in_words(event: StoredEvent) -> str | None:
    match event:
        case {"kind": "site_change", "position": 1}:
            return "Described the site"
        case {"kind": "site_change"}:
            change = SiteChanged.from_stored(event)
            # Renames and the rules of the zone hold on every day.
            since = f", from {change.holds_from}" if change.facts and change.holds_from.year > 1 else ""
            return f"{'Changed ' if change.facts or not change.renames else ''}{what_changed(change)}{since}"
        case {"kind": "import", "events": count, "of_kind": of_kind}:
            return f"{count:,} × {kind_label(of_kind)}, from {event.get('file') or 'a form or a program'}"
        case {"kind": "import_void", "sources": sources, "events": count}:
            return f"Withdrew the import at position {_briefly(sources)}, undoing {counted(count, 'measurement')}"
        case {"kind": "clock_correction", "first": first, "last": last}:
            return f"Events {first} to {last} were stamped by a clock that was ahead"
        case {"kind": "left_out", "rows": rows, "file": file, "why": why}:
            return f"Left {counted(len(rows), 'row')} of {file} out, as {why}"
        case {"kind": "layout", "name": name}:
            return f"{'Saved' if event.get('layout') else 'Withdrew'} the layout {name}"
        case {"kind": "void", "key": key, "replaces": replaces}:
            return f"Voided {' '.join(key.split('|')).strip()}, recorded at position {replaces}"
        case {"kind": "finding_answer", "finding": finding, "status": status}:
            return f"Marked finding {finding} as {status}"
        case {"kind": "close", "first": first, "last": last, "fingerprint": fingerprint}:
            return f"Signed off {first} to {last}, with the fingerprint {fingerprint}"
        case {"kind": "close_approval" | "adjustment_approval" as kind, "approves": approves}:
            return f"Approved the {kind.removesuffix('_approval')} at position {approves}"
        case {"kind": "back_dating_approval", "entries": entries}:
            return f"Approved what was back-dated at position {_briefly(entries)}"
        case {"kind": "reopening_request", "first": first, "last": last}:
            return f"Asked to reopen {first} to {last}"
        case {"kind": "reopening", "first": first, "last": last}:
            asked = f", as asked at position {event['approves']}" if event.get("approves") else ""
            return f"Reopened {first} to {last}{asked}"
        case {"kind": "run", "day": day, "verdict": verdict}:
            return f"Reconciled {day}: {verdict}"
        case {"kind": "checkpoint", "size": size}:
            return f"Signed the first {counted(size, 'event')}"
    return None
