"""The time with which a transaction is stamped, where the machine's clock cannot simply be trusted."""

from typing import TYPE_CHECKING, NamedTuple

from sqlalchemy import select
from sqlmodel import col

from ledger.events.administrative import ClockCorrected
from ledger.events.times import DAY_US, HOUR_US, iso, to_datetime
from ledger.store.schema import Commit

if TYPE_CHECKING:
    from ledger.store.log import Log

# Hosts that share a ledger may disagree by this much.
_TOLERANCE_US = HOUR_US
# A book that is in use is written to far more often.
_LONGEST_PAUSE_US = 45 * DAY_US


class Stamp(NamedTuple):
    """A transaction's time, an event that must end it, and a doubt about the clock for whoever is writing."""

    at_us: int
    correction: ClockCorrected | None = None
    doubt: str | None = None


def _last_commit(log: "Log", until_us: int | None = None) -> tuple[int, int]:
    """Return the position and time of the last commit, or of the last stamped by a time; zeros if there is none."""
    query = select(col(Commit.position), col(Commit.recorded_at_us))
    query = query if until_us is None else query.where(col(Commit.recorded_at_us) <= until_us)
    rows = log.rows(query.order_by(col(Commit.position).desc()).limit(1))
    return (int(rows[0][0]), int(rows[0][1])) if rows else (0, 0)


def _shown(instant_us: int) -> str:
    return iso(to_datetime(instant_us).replace(microsecond=0))


def next_stamp(log: "Log", now_us: int) -> Stamp:
    """Return the stamp for a transaction that begins now.

    Stamps rise strictly, even if the clock is set back. They fall only where the last ones follow a leap of the clock
    that it has since taken back, and then an event says so.
    """
    last, last_us = _last_commit(log)
    if last_us <= now_us + _TOLERANCE_US:
        pause_us = now_us - last_us if last else 0
        doubt = (
            f"The clock says {_shown(now_us)}, which is {pause_us // DAY_US} days after the ledger's last entry. "
            "If it is wrong, set it: the next entry then puts the ledger's times right."
        )
        return Stamp(max(now_us, last_us + 1), doubt=doubt if pause_us > _LONGEST_PAUSE_US else None)
    sound, sound_us = _last_commit(log, now_us)
    following = select(col(Commit.recorded_at_us)).where(col(Commit.position) > sound)
    leapt_to_us = log.rows(following.order_by(col(Commit.position)).limit(1))[0][0]
    # A clock that is behind lands among the entries. One that has come back lands in the gap that its leap left.
    if sound and leapt_to_us - now_us > max(DAY_US, last_us - leapt_to_us):
        doubt = (
            f"Positions {sound + 1} to {last} were stamped by a clock that was ahead, from {_shown(leapt_to_us)}. "
            "The ledger now says so, and counts them as known by now."
        )
        return Stamp(max(now_us, sound_us + 1), ClockCorrected(first=sound + 1, last=last), doubt)
    return Stamp(last_us + 1)


def stamped_ahead(log: "Log", now_us: int) -> str | None:
    """Return a warning if the ledger's last entry is stamped later than now, or else None."""
    _, last_us = _last_commit(log)
    if last_us <= now_us + _TOLERANCE_US:
        return None
    return (
        f"The ledger's last entry is stamped {_shown(last_us)}, but the clock says {_shown(now_us)}. "
        "One of them is wrong: check this machine's clock."
    )


def first_stamp_after_us(log: "Log", instant_us: int) -> int | None:
    """Return the earliest stamp that is later than an instant, or None."""
    stamps = col(Commit.recorded_at_us)
    rows = log.rows(select(stamps).where(stamps > instant_us).order_by(stamps).limit(1))
    return int(rows[0][0]) if rows else None
