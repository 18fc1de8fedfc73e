"""Final periods whose data has changed since their last run. Nothing of that is billed until they are adjusted."""

from collections.abc import Iterator

import numpy as np
from msgspec import Struct

from ledger.domain.billing_period import Adjusted, BillingPeriod, Finalised, Run, Source
from ledger.messages.facts import InterventionDeclared, SurplusComputed
from ledger.messages.rows import CONTRACTS, FLOWS, PRICES, READINGS, SCHEDULES
from ledger.rules.calendar import period_of, trading_dates
from ledger.settlement.facts import ranges
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.streams import fact_stream
from ledger.store import receipts
from ledger.store.blocks import column_of, stream_of
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST


class _Ran(Struct):
    """What a final run and an adjustment both record."""

    run: Run
    source: Source


def unadjusted(now: Facts, periods: list[str]) -> Iterator[str]:
    """A notice for each. No period is recomputed, so one may turn out to bill no difference."""
    for period in periods:
        runs = now.log.latest(
            BillingPeriod.stream(period), [TOPICS[Finalised], TOPICS[Adjusted]], 1, now.known.position
        )
        if runs and (what := [*_changes(now, runs[0].part(_Ran))]):  # a mirror has no runs
            yield (
                f"{period} has changed since its last run, in its {' and '.join(what)}; see `wesm-ledger diff"
                f" {period}`, and bill it with `wesm-ledger settle {period} --run adjustment`"
            )


def _changes(now: Facts, last: _Ran) -> Iterator[str]:
    then, period = Facts(now.log, last.run.known), last.run.period
    one_sided = _one_sided(then, now)
    if last.source != "intervals" and _surplus_differs(now, period, one_sided):
        yield "upstream surplus"
    if last.source != "upstream":
        if _rows_differ(now, last.run, one_sided):
            yield "interval rows"
        if _interventions(then, period) != _interventions(now, period):
            yield "interventions"


def _surplus_differs(now: Facts, period: str, one_sided: ranges.Ranges) -> bool:
    stream = fact_stream(SurplusComputed, period)
    recorded = np.array([row.body.receipt for row in now.log.stream(stream, now.known.position)], np.int64)
    return bool(ranges.within(one_sided, recorded).any())


def _one_sided(then: Facts, now: Facts) -> ranges.Ranges:
    """The receipts of the messages that only one of them counts."""
    seen = receipts.last_by(now.log, then.known.position)
    unseen = ranges.joined([*then.excluded, (seen + 1, LATEST)])
    return ranges.joined([*ranges.without(unseen, now.excluded), *ranges.without(now.excluded, unseen)])


def _interventions(facts: Facts, period: str) -> object:
    return {
        key: (recorded.fact, len(recorded.rivals))
        for key, recorded in facts.best(InterventionDeclared).items()
        if period_of(recorded.fact.first_interval.trading_date)
        <= period
        <= period_of(recorded.fact.last_interval.trading_date)
    }


def _rows_differ(now: Facts, run: Run, one_sided: ranges.Ranges) -> bool:
    log, kinds = now.log, (READINGS, PRICES, CONTRACTS, FLOWS, *[SCHEDULES] * run.allow_gaps)
    streams = [stream_of(kind, day) for kind in kinds for day in trading_dates(run.period)]
    if not (ends := log.ends(streams, now.known.position)):
        return False
    newest = receipts.last_by(log, max(ends.values()))
    for first, last in ranges.without(one_sided, [(newest + 1, LATEST)]):
        start, stop = receipts.positions_of(log, first, last)
        for stream, end in ends.items():
            rows = log.between(stream, start, min(stop, end)) if end > start else []
            if rows and ranges.within(one_sided, column_of([row.body for row in rows], "receipt")).any():
                return True
    return False
