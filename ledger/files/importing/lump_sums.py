"""From a utility's file of consumption to its file of end-users' credits."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ledger.files.importing.consumption import read_consumption
from ledger.files.options import ImportOptions, Notify
from ledger.messages.facts import ParticipantRegistered
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.calendar import period_of
from ledger.rules.money import Money
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.lump_sum_file import credits_again, redistribute_rows
from ledger.settlement.passing_on.redistribution import Credits
from ledger.store.log import Log


class LumpSumFile(NamedTuple):
    path: Path
    amount: Money
    options: ImportOptions


def write_credits(
    log: Log,
    participant: str,
    received: date,
    given: LumpSumFile | None,
    keep: Credits,
    notify: Notify,
) -> LumpSumRedistributed:
    """With no file, it replays what the ledger holds."""
    roles = {
        each.fact.participant: each.fact.role
        for each in Facts(log).current(ParticipantRegistered).values()
    }
    if roles and roles.get(participant) != "du":
        notify(f"note: {participant} is not registered as a utility; check the id")

    def write(credits: pl.DataFrame, month: str, credit_period: str) -> None:
        if month > period_of(received):
            notify(
                f"note: {month} is after the lump sum was received; if that is a slip, use --revision"
            )
        keep(credits, month, credit_period)

    if given:
        path, amount, options = given
        rows = read_consumption(path, options, notify)
        event, new = redistribute_rows(
            log, participant, amount, received, rows, str(path), options.revision, write
        )
    else:
        event, new = credits_again(log, participant, received, write), False
    if not new:
        notify("These are the credits that the ledger already holds; nobody is credited twice.")
    elif event.redistribution > 1:
        notify("These credits replace the earlier ones for this lump sum.")
    return event
