"""Notices about revisions that replace nothing, leave rows standing, reset a setting or tie.

A notice changes nothing. The work follows the messages asked about and the trading dates that they touch.
"""

from ledger.domain.billing_period import BillingPeriod
from ledger.rules.calendar import shift
from ledger.settlement.facts.fact_corrections import FactCorrections
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.notice import Notice
from ledger.settlement.facts.revision_matching import Filed
from ledger.settlement.facts.row_corrections import RowCorrections
from ledger.store import names, receipts
from ledger.store.bodies import TOPICS
from ledger.store.log import Log
from ledger.store.records import Block, FactRecorded

__all__ = ["Notice", "notices", "replaced_nothing"]


def notices(log: Log, first: int, last: int) -> list[Notice]:
    """What to say about the messages with these receipts, as the log stands now."""
    if first > last:
        return []
    facts = Facts(log)
    start, end = receipts.positions_of(log, first, last)
    end = min(end, facts.known.position)
    new = [
        Filed.of(row)
        for row in log.scan_topic(TOPICS[FactRecorded], start, end)
        if first <= (body := row.body).receipt <= last and names.is_keyed(body)
    ]
    streams = log.streams_between(TOPICS[Block], start, end)
    return [
        *FactCorrections(facts).notices(new),
        *RowCorrections(facts, first, last).notices(streams),
    ]


def replaced_nothing(facts: Facts, period: str) -> list[Notice]:
    """The revisions that still stand and replaced nothing, as a run of the period finds them.

    One that is about no period in particular, such as a payment, counts until the next final run.
    """
    log, position = facts.log, facts.known.position
    issued = log.latest(BillingPeriod.stream(shift(period, -1)), ["period.issued"], 1, position)
    of_period = log.named([names.of_revisions(period)], 0, position)
    recent = log.named([names.of_revisions()], issued[0].position if issued else 0, position)
    rows = {row.position: row for row in (*of_period, *recent) if row.topic == TOPICS[FactRecorded]}
    revised = [
        each for each in map(Filed.of, rows.values()) if names.period_of_fact(each.fact) <= period
    ]
    streams = sorted({row.stream for row in of_period if row.topic == TOPICS[Block]})
    return [
        *FactCorrections(facts).replaced_nothing(revised),
        *RowCorrections(facts).replaced_nothing(streams),
    ]
