"""The only clock. It gives default dates and the day of a release, and no rule reads it."""

from datetime import date, datetime

from ledger.rules.calendar import MANILA


def manila_today() -> date:
    return datetime.now(MANILA).date()
