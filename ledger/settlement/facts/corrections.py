"""Warn about corrections that may not do what their sender intended.

A notice reports a revision that conflicts with another, replaces nothing, leaves part of an earlier
table in effect, or resets a setting. It changes nothing in the ledger. Only the given messages and
the trading dates that they touch are read.
"""

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import BillingPeriod
from ledger.rules.calendar import shift
from ledger.settlement.facts.fact_corrections import FactCorrections
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notices import periods_of, receipts_of
from ledger.settlement.facts.revision_matching import LoggedFact
from ledger.settlement.facts.row_corrections import check_new_rows, check_revised_rows
from ledger.store import names, receipts
from ledger.store.bodies import TOPICS
from ledger.store.log import Log
from ledger.store.records import Block, FactRecorded

__all__ = ["notices", "periods_of", "receipts_of", "replaced_nothing"]


def notices(log: Log, first: int, last: int) -> list[Diagnostic]:
    """Return the notices about the messages with receipts from `first` to `last`."""
    if first > last:
        return []
    facts = Facts(log)
    new_receipts = range(first, last + 1)
    start, end = receipts.positions_of(log, first, last)
    end = min(end, facts.known.position)
    new_facts = [
        LoggedFact.from_entry(entry)
        for entry in log.scan_topic(TOPICS[FactRecorded], start, end)
        if entry.body.receipt in new_receipts and names.is_keyed(entry.body)
    ]
    row_streams = log.streams_between(TOPICS[Block], start, end)
    return [
        *FactCorrections(facts).check_new_facts(new_facts),
        *check_new_rows(facts, row_streams, new_receipts),
    ]


def replaced_nothing(facts: Facts, period: str) -> list[Diagnostic]:
    """Return a notice for each revision that a run of the period sees and that replaced nothing.

    A revision that belongs to no period, such as a payment's, is reported until the next final run.
    """
    log = facts.log
    position = facts.known.position
    previous_stream = BillingPeriod.stream(shift(period, -1))
    previous_issue = log.latest(previous_stream, ["period.issued"], 1, position)
    since = previous_issue[0].position if previous_issue else 0
    period_entries = log.look_up([names.of_revisions(period)], 0, position)
    recent_entries = log.look_up([names.of_revisions()], since, position)

    fact_entries = {
        entry.position: entry
        for entry in (*period_entries, *recent_entries)
        if entry.topic == TOPICS[FactRecorded]
    }
    revised_facts = [
        logged
        for logged in map(LoggedFact.from_entry, fact_entries.values())
        if names.period_of_fact(logged.fact) <= period
    ]
    row_streams = {entry.stream for entry in period_entries if entry.topic == TOPICS[Block]}
    return [
        *FactCorrections(facts).find_unmatched_revisions(revised_facts),
        *check_revised_rows(facts, row_streams),
    ]
