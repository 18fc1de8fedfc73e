"""Redistributes a utility's lump sum to the end-users in its file of consumption."""

from datetime import date
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ledger.diagnostics import Diagnostic, Notify
from ledger.files.importing.consumption import read_consumption
from ledger.files.options import ImportOptions
from ledger.messages.facts import ParticipantRegistered
from ledger.messages.outbound import LumpSumRedistributed
from ledger.rules.calendar import period_of
from ledger.rules.money import Money
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.lump_sum_file import (
    LumpSumWithRows,
    recalculate_credits,
    store_and_redistribute,
)
from ledger.settlement.passing_on.redistribution import CreditWriter
from ledger.store.log import Log

_CREDITS_UNCHANGED = Diagnostic(
    "credits_unchanged",
    "these are the credits that the ledger already holds, so nobody is credited twice",
)
_CREDITS_REPLACED = Diagnostic(
    "credits_replaced",
    "these credits replace the earlier ones for this lump sum",
    hint="give the billing system this file instead of the earlier one",
)


class LumpSumFile(NamedTuple):
    """A lump sum's amount, with the file of consumption by which it is shared."""

    path: Path
    amount: Money
    options: ImportOptions


def write_credits(
    log: Log,
    participant: str,
    received: date,
    lump_sum: LumpSumFile | None,
    write_month: CreditWriter,
    notify: Notify,
) -> LumpSumRedistributed:
    """Calculate the end-users' credits, pass each month's to `write_month`, and record the result.

    With no `lump_sum`, the credits are calculated again from what the ledger has stored.
    """
    _warn_unless_utility(log, participant, notify)

    def check_and_write(credits: pl.DataFrame, month: str, credit_period: str) -> None:
        if month > period_of(received):
            notify(_describe_late_consumption(month, received))
        write_month(credits, month, credit_period)

    if lump_sum is None:
        event = recalculate_credits(log, participant, received, check_and_write)
        is_new = False
    else:
        path, amount, options = lump_sum
        rows = read_consumption(path, options, notify)
        with_rows = LumpSumWithRows(
            participant=participant,
            amount=amount,
            received=received,
            revision=options.revision,
            rows=rows,
            place=str(path),
        )
        event, is_new = store_and_redistribute(log, with_rows, check_and_write)
    if not is_new:
        notify(_CREDITS_UNCHANGED)
    elif event.redistribution > 1:
        notify(_CREDITS_REPLACED)
    return event


def _warn_unless_utility(log: Log, participant: str, notify: Notify) -> None:
    """Warn if the ledger has registrations, and this participant is not a distribution utility."""
    registrations = Facts(log).current(ParticipantRegistered).values()
    roles = {recorded.fact.participant: recorded.fact.role for recorded in registrations}
    if roles and roles.get(participant) != "du":
        warning = Diagnostic(
            "not_a_utility",
            f"{participant} is not registered as a utility",
            hint="check the participant's id",
            values={"participant": participant},
        )
        notify(warning)


def _describe_late_consumption(month: str, received: date) -> Diagnostic:
    return Diagnostic(
        "consumption_after_lump_sum",
        f"the consumption period {month} is after the lump sum was received on {received}",
        hint="if that is a mistake, correct the file and run again with a higher --revision",
        values={"period": month, "received": str(received)},
    )
