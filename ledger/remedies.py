"""What a user can do about a refusal, as data.

The code that refuses does not know whether it was reached by a command, a request, a page or the inbox. So it says
what would help, and `api.text.remedies` words that for each way in. Python needs no such step: an exception's text
names keyword arguments.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import StrEnum, auto
from itertools import groupby
from typing import NamedTuple


class Action(StrEnum):
    """An option to give, or a command to run. The values appear in JSON, and do not change."""

    # How to read a file. Each is also the key of that name in a layout.
    KIND = auto()
    COLUMNS = auto()
    UNITS = auto()
    SET = auto()
    UNLESS = auto()
    IDENTITY = auto()
    HEADER_ROW = auto()
    ENCODING = auto()
    DECIMAL_MARK = auto()
    GALLON = auto()
    DATE_ORDER = auto()
    DATE_FORMAT = auto()
    OVERNIGHT = auto()
    DAY_ONLY = auto()
    GOOD = auto()
    SHIFTS = auto()
    FILL_DOWN = auto()
    FROM_TITLE = auto()
    NEAREST = auto()
    # What an import may do. An amendment needs a reason, so the wording of AMEND asks for both.
    LAYOUT = auto()
    TRUST = auto()
    DISTINCT = auto()
    AMEND = auto()
    REASON = auto()
    # Set the key that `subject` names under [files] in the site file.
    SITE_CONVENTION = auto()
    # Options of other commands.
    BOOK = auto()
    KEY = auto()
    INSTRUMENT = auto()
    SERIES = auto()
    SITE = auto()
    TANK = auto()
    PRODUCT = auto()
    DIAMETER_M = auto()
    DENSITY15_KG_M3 = auto()
    PIPE_M3 = auto()
    REFERENCE_UNCERTAINTY = auto()
    # Run the command that `subject` names, such as "verify".
    RUN = auto()


SWITCHES = (Action.TRUST, Action.DISTINCT, Action.AMEND)


@dataclass(frozen=True)
class Remedy:
    """A step that would get past a refusal.

    `purpose` opens the sentence, as in "to leave such rows out" or "if it is in kg/L". `subject` is the heading,
    field, key or command that the action is about. `values` are those to choose from; one in capitals, such as
    UNIT, stands for what only the user knows.
    """

    action: Action
    purpose: str
    subject: str | None = None
    values: tuple[str, ...] = ()


class Instruction(NamedTuple):
    """A remedy in the words of one way in, such as "tick" and the label of a box."""

    verb: str
    rest: str


Wording = Callable[[Remedy], Instruction]


def as_keyword(remedy: Remedy) -> Instruction:
    """Return the remedy as a keyword argument in Python, where it is one."""
    action, subject = remedy.action, remedy.subject
    if action is Action.RUN:
        return Instruction("run", f"the command `{subject}`")
    if action is Action.SITE_CONVENTION:
        return Instruction("set", f"`{subject}` under [files] in the site file")
    if action in SWITCHES:
        return Instruction("give", f"{action}=True" + (" with a reason" if action is Action.AMEND else ""))
    values = [value if action is Action.HEADER_ROW else repr(value) for value in remedy.values] or ["..."]
    choices = " or ".join(values)
    return Instruction("give", f"{action}={{{subject!r}: {choices}}}" if subject else f"{action}={choices}")


def with_remedies(text: str, remedies: Sequence[Remedy], wording: Wording = as_keyword) -> str:
    """Return the text followed by a sentence for each purpose. Neighbours with one purpose are alternatives."""
    sentences = []
    for purpose, alternatives in groupby(remedies, lambda remedy: remedy.purpose):
        by_verb = groupby(dict.fromkeys(map(wording, alternatives)), lambda instruction: instruction.verb)
        steps = (f"{verb} {' or '.join(each.rest for each in same)}" for verb, same in by_verb)
        sentences.append(f"{purpose[:1].upper()}{purpose[1:]}, {'; or '.join(steps)}.")
    if not sentences:
        return text
    return " ".join([text if text.endswith((".", "?", ":")) else f"{text}.", *sentences])
