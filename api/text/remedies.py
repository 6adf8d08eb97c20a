"""Remedies in the words of each way in: a flag, a query parameter, a control on a page.

Each function that takes a remedy is a `Wording`, to be passed to `worded` of a refusal, a problem or a note. Where
a way in has no control for a remedy, its wording says what can be done instead. Python's is
`ledger.remedies.as_keyword`.
"""

import json
import shlex
from dataclasses import asdict
from typing import Any

from ledger.errors import RefusedError
from ledger.remedies import Action, Instruction, Remedy, as_keyword, with_remedies

# The flags that are not named as their actions are.
_FLAGS = {Action.COLUMNS: "--column", Action.UNITS: "--unit", Action.SHIFTS: "--shift"}
_LAYOUT_KEYS = (
    Action.KIND,
    Action.COLUMNS,
    Action.UNITS,
    Action.SET,
    Action.UNLESS,
    Action.IDENTITY,
    Action.HEADER_ROW,
    Action.ENCODING,
    Action.DECIMAL_MARK,
    Action.GALLON,
    Action.DATE_ORDER,
    Action.DATE_FORMAT,
    Action.OVERNIGHT,
    Action.DAY_ONLY,
    Action.GOOD,
    Action.SHIFTS,
    Action.FILL_DOWN,
    Action.FROM_TITLE,
    Action.NEAREST,
)
_IMPORT_OPTIONS = (Action.LAYOUT, Action.TRUST, Action.DISTINCT, Action.AMEND, Action.REASON)
_QUERY_PARAMETERS = (Action.KIND, Action.LAYOUT, Action.DAY_ONLY, Action.REASON)
# The labels are those of pages/upload.html and pages/enter.html.
_UPLOAD_CONTROLS = {
    Action.KIND: Instruction("choose", "under “Kind of measurement”"),
    Action.DATE_ORDER: Instruction("choose", "under “Date order”"),
    Action.DECIMAL_MARK: Instruction("choose", "under “Decimal mark”"),
    Action.GALLON: Instruction("choose", "under “Gallons”"),
    Action.DAY_ONLY: Instruction("choose", "under “A dip with only a date”"),
    Action.HEADER_ROW: Instruction("fill in", "“Row of the headings”"),
    Action.DISTINCT: Instruction("tick", "“Book rows that look like repeats”"),
    Action.TRUST: Instruction("tick", "“Accept implausible readings”"),
    Action.AMEND: Instruction("tick", "“Accept changed rows” and fill in “Reason”"),
    Action.REASON: Instruction("fill in", "“Reason”"),
}
_ENTRY_CONTROLS = {
    Action.TRUST: Instruction("tick", "“Trust it”"),
    Action.AMEND: Instruction("tick", "“Bring it back” and fill in “Reason”"),
    Action.REASON: Instruction("fill in", "“Reason”"),
}


def on_command_line(remedy: Remedy) -> Instruction:
    """Return the remedy as a flag or a command, quoted for a shell."""
    action = remedy.action
    if action is Action.RUN:
        return Instruction("run", f"`gaugebook {remedy.subject}`")
    if action is Action.SITE_CONVENTION:
        return as_keyword(remedy)
    if action is Action.AMEND:
        return Instruction("give", "--amend with --reason")
    flag = _FLAGS.get(action) or "--" + action.replace("_", "-")
    # A heading is always shown in quotes, since most need them, and so is a lone point or comma.
    quote = (
        _quoted
        if action in (Action.COLUMNS, Action.UNITS, Action.UNLESS, Action.DECIMAL_MARK)
        else shlex.quote
    )
    values = [quote(f"{remedy.subject}={value}" if remedy.subject else value) for value in remedy.values]
    return Instruction("give", f"{flag} {' or '.join(values)}".rstrip())


def over_http(remedy: Remedy) -> Instruction:
    """Return the remedy as a query parameter; where there is none, as a saved layout or a command."""
    action = remedy.action
    if action in (Action.TRUST, Action.DISTINCT):
        return Instruction("send", f"`{action}=true` in the query")
    if action is Action.AMEND:
        return Instruction("send", "`amend=true` with a `reason` in the query")
    if action in _QUERY_PARAMETERS:
        settings = " or ".join(f"`{action}={value}`" for value in remedy.values) or f"`{action}`"
        return Instruction("send", f"{settings} in the query")
    if action in _LAYOUT_KEYS:
        return Instruction("name", f"in `layout` a saved layout that has {_layout_key(remedy)}")
    if _lists_findings(remedy):
        return Instruction("get", "/api/v1/findings")
    return _only_on_command_line(remedy)


def on_page(remedy: Remedy) -> Instruction:
    """Return the remedy for a page that has no control for it."""
    if _lists_findings(remedy):
        return Instruction("open", "the page “Findings”")
    if remedy.action is Action.SITE_CONVENTION:
        setting = str(remedy.subject).replace("_", " ")
        return Instruction("set", f"the {setting} in Set-up, under How files are written")
    if remedy.action in (*_LAYOUT_KEYS, *_IMPORT_OPTIONS):
        verb, rest = on_upload_page(remedy)
        return Instruction("go", f"to the page “Upload”, and {verb} {rest}")
    return _only_on_command_line(remedy)


def on_upload_page(remedy: Remedy) -> Instruction:
    """Return the remedy as a control of the upload form; where there is none, as a line to write on it."""
    values = " or ".join(value for value in remedy.values if value not in ("UNIT", "FIELD", "VALUE"))
    if remedy.action in (Action.COLUMNS, Action.UNITS):
        what = values or ("its unit" if remedy.action is Action.UNITS else "what it holds")
        where = "the column" if remedy.subject in (None, "HEADING") else f"the column {remedy.subject!r}"
        return Instruction("choose", f"{what} beside {where}")
    if remedy.action is Action.SET:
        value = f" with {values}" if values else ""
        return Instruction("give", f"{remedy.subject or 'the field'}{value} under “One value in every row”")
    if remedy.action in _UPLOAD_CONTROLS:
        return _UPLOAD_CONTROLS[remedy.action]
    if remedy.action is Action.LAYOUT:
        return Instruction("choose", f"{' or '.join(remedy.values) or 'one'} under “Saved layout”")
    if remedy.action in _LAYOUT_KEYS:
        return Instruction("write", f"{_layout_key(remedy)} under “Other instructions”")
    return on_page(remedy)


def on_entry_form(remedy: Remedy) -> Instruction:
    """Return the remedy as a control of the form for one reading."""
    return _ENTRY_CONTROLS.get(remedy.action) or on_page(remedy)


def in_inbox(remedy: Remedy) -> Instruction:
    """Return the remedy for a file in the inbox, which takes no options: a saved layout, or an import by hand."""
    if remedy.action in _LAYOUT_KEYS:
        return Instruction(
            "save", f"a layout that has {_layout_key(remedy)}, and this file's name in `files`"
        )
    if remedy.action in _IMPORT_OPTIONS:
        return Instruction("run", f"`gaugebook import` on the file with {on_command_line(remedy).rest}")
    return _only_on_command_line(remedy)


def refusal_document(refusal: RefusedError) -> dict[str, Any]:
    """Return the JSON that a command prints when it refuses. Each message ends with its remedies, as flags."""
    return {
        "error": refusal.code,
        "message": with_remedies(refusal.summary, refusal.remedies, on_command_line),
        "problems": [
            asdict(problem) | {"message": with_remedies(problem.message, problem.remedies, on_command_line)}
            for problem in refusal.problems
        ],
        "remedies": list(map(asdict, refusal.remedies)),
    }


def _quoted(text: str) -> str:
    """Return the text as one word of a shell, in quotes even if it would do without."""
    quoted = shlex.quote(text)
    return f"'{text}'" if quoted == text else quoted


def _lists_findings(remedy: Remedy) -> bool:
    return remedy.action is Action.RUN and remedy.subject == "findings"


def _only_on_command_line(remedy: Remedy) -> Instruction:
    instruction = on_command_line(remedy)
    if remedy.action in (Action.RUN, Action.SITE_CONVENTION):
        return instruction
    return Instruction("use", f"the command line with {instruction.rest}")


def _layout_key(remedy: Remedy) -> str:
    """Return the remedy as a line of a layout's TOML, with a line for each value to choose from."""

    def line(value: str) -> str:
        written = value if remedy.action is Action.HEADER_ROW else json.dumps(value, ensure_ascii=False)
        if remedy.subject:
            written = f"{{ {json.dumps(remedy.subject, ensure_ascii=False)} = {written} }}"
        return f"`{remedy.action} = {written}`"

    return " or ".join(map(line, remedy.values)) or f"`{remedy.action}`"
