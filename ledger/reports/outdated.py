"""Final periods that today's facts would change, and the run that mends each. Until then none of it is billed."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from ledger.domain.billing_period import (
    BillingPeriod,
    FinalRunRecorded,
    PeriodAdjusted,
    Run,
    SurplusOrigin,
)
from ledger.errors import Held
from ledger.messages.facts import (
    DistributionReleased,
    ParticipantRegistered,
    PoolOpened,
    SettingsChanged,
    SurplusComputed,
    TbillPublished,
)
from ledger.messages.rows import METER_DATA, READINGS
from ledger.messages.statement import MEMBER_TRANSFER
from ledger.rules.calendar import shift, trading_dates
from ledger.settlement.allocation.issuing import outdated as outdated_documents
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.cumulative_charge import CumulativeCharge
from ledger.settlement.passing_on.dues import LATE_RETURN
from ledger.settlement.passing_on.late_returns import interest_on_rebates
from ledger.settlement.passing_on.timeline import Timeline
from ledger.settlement.runs.changes import Hindsight, Since
from ledger.settlement.runs.corrections import member_transfers
from ledger.settlement.runs.pool import interest_on, past_surplus, pool_movement
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, has_readings
from ledger.store.blocks import row_stream
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST
from ledger.store.stream_ranges import any_between

_TAXES = "tax statuses or rates"


class Outdated(Struct, frozen=True):
    period: str
    changes: list[str]
    run: Literal["adjustment", "restatement"]

    def __str__(self) -> str:
        period = self.period
        if self.changes == [_TAXES]:
            remedy = (
                f"its documents are issued again by `wesm-ledger settle {period} --run adjustment`"
            )
        elif self.run == "adjustment":
            remedy = f"see `wesm-ledger diff {period}`, and bill it with `wesm-ledger settle {period} --run adjustment`"
        else:
            remedy = (
                f"see `wesm-ledger diff {period} --against restatement`, and mend it with"
                f" `wesm-ledger settle {period} --run restatement --reason TEXT`"
            )
        return f"{period} has changed since its last run, in its {' and '.join(self.changes)}; {remedy}"


class _Ran(Struct):
    """What a final run, an adjustment and a restatement all record."""

    run: Run
    source: SurplusOrigin
    reason: str | None = None


def outdated_periods(now: Facts, books: Books) -> list[Outdated]:
    """No period's trading is recomputed, so one may turn out to bill no difference."""
    if now.log.is_mirror:
        return []
    finder, documents, found = _Finder(now, books), outdated_documents(now, books), []
    for period in books.periods:
        runs = finder.runs_of(period)
        last = finder.hindsight.since(runs[0].run.known, period)
        whole = next(
            (each for each in runs if each.reason is not None), runs[-1]
        )  # restated, or else final
        settled = last if whole is runs[0] else finder.hindsight.since(whole.run.known, period)
        # An adjustment keeps the source, so a change of it that one has seen is still to be mended.
        sinces = dict.fromkeys((last, settled))
        sources = [change for since in sinces for change in finder.source(since, runs[0])]
        to_restate = [*sources, *finder.pool(settled), *finder.members(settled)]
        to_adjust = [
            *finder.surplus(last, runs[0]),
            *finder.opening(last),
            *finder.late_interest(period),
        ]
        to_adjust += [_TAXES] * (period in documents)
        if to_restate or to_adjust:
            # An adjustment would give the rebates of a period that was closed empty to a later one's recipients.
            restate = to_restate or runs[0].source == "none"
            changes = list(dict.fromkeys([*to_adjust, *to_restate]))
            found.append(Outdated(period, changes, "restatement" if restate else "adjustment"))
    return found


def _upstream_changed(since: Since) -> bool:
    """An outranked revision that came late changes nothing, nor does a higher one with the same figures."""
    then, now = (facts.one(SurplusComputed, since.period) for facts in (since.then, since.now))
    if not then or not now or now.conflicting:
        return bool(then or now)
    return (then.fact.amount, then.fact.lrcc) != (now.fact.amount, now.fact.lrcc)


class _Finder:
    """Each method gives what has changed, and reads a period's statement only if something may have."""

    def __init__(self, now: Facts, books: Books) -> None:
        self.now, self.books, self.hindsight = now, books, Hindsight(now)
        self.market, self.timeline, self.first = (
            Market(now),
            Timeline(books),
            min(books.periods, default=""),
        )

    def runs_of(self, period: str) -> list[_Ran]:
        """The latest first."""
        topics = [TOPICS[FinalRunRecorded], TOPICS[PeriodAdjusted]]
        rows = self.now.log.latest(
            BillingPeriod.stream(period), topics, LATEST, self.now.known.position
        )
        return [row.part(_Ran) for row in rows]

    def surplus(self, since: Since, ran: _Ran) -> Iterator[str]:
        if ran.source != "intervals" and since.upstream_differs() and _upstream_changed(since):
            yield "upstream surplus"
        if ran.source != "upstream":
            yield from since.trading_changes(ran.run.allow_gaps)

    def source(self, since: Since, ran: _Ran) -> Iterator[str]:
        period = since.period
        if ran.source == "upstream" and not self._has_rows(period) and not since.upstream_differs():
            return
        if ran.source == "intervals" and not self.now.one(SurplusComputed, period):
            return
        if (
            self._source_by(self.now, ran) != self._source_by(since.then, ran)
            and ran.source != "none"
        ):
            chosen = self._source_by(self.now, ran)
            if chosen == "both":
                yield "sources (it has an upstream surplus and readings: retract one, or set `surplus_source`)"
            elif chosen != ran.source:
                yield "source"

    def _has_rows(self, period: str) -> bool:
        days, log = trading_dates(period), self.now.log
        spans = [
            (row_stream(kind, days[0]), row_stream(kind, days[-1]))
            for kind in (READINGS, METER_DATA)
        ]
        return any(any_between(log, *span, self.now.known.position) for span in spans)

    @staticmethod
    def _source_by(facts: Facts, ran: _Ran) -> str:
        period = ran.run.period
        if not facts.one(SurplusComputed, period):
            return "intervals"
        if not has_readings(Market(facts), period, ran.run.allow_gaps):
            return "upstream"
        try:
            return facts.settings(period).surplus_source.replace("auto", "both")
        except Held:
            return "both"

    def opening(self, since: Since) -> Iterator[str]:
        if since.period == self.first and since.may_differ(PoolOpened):
            state, opened = self.books.period(since.period), self.now.one(PoolOpened)
            booked = (state.adjustments[-1] if state.adjustments else state.pool).opening
            if opened and opened.fact.balance != booked:
                yield "opening balance"

    def pool(self, since: Since) -> Iterator[str]:
        if since.may_differ(TbillPublished, SettingsChanged, PoolOpened):
            (interest_then, kept_then), (interest, kept) = (
                self._pool_by(facts, since.period) for facts in (since.then, self.now)
            )
            if interest is None:
                yield "opening, rate or settings (one is missing or disputed now)"
            elif interest != interest_then:
                yield "rate of interest"
            elif kept != kept_then:
                yield "pool's target or settings"

    def _pool_by(self, facts: Facts, period: str) -> tuple[object, object]:
        """The interest and the closing balance that these facts give to the recorded surplus."""
        state = self.books.period(period)
        assert state.final
        pool, ran = state.pool, state.adjustments[-1] if state.adjustments else state.final
        earning = (
            pool.opening
            if period == self.first
            else self.books.period(shift(period, -1)).pool.closing
        )
        surplus = Surplus(ran.source, self.books.pool.surplus[period], ran.lrcc, None)
        try:
            interest, past = (
                interest_on(facts, period, earning),
                past_surplus(facts, period, self.books.pool.surplus),
            )
            moved = pool_movement(
                facts,
                period,
                surplus,
                opening=pool.opening,
                corrections=pool.corrections,
                interest=interest,
                past=past,
            )
        except Held:
            return None, None
        return moved.interest, moved.closing

    def members(self, since: Since) -> Iterator[str]:
        if since.may_differ(ParticipantRegistered):
            billed = Amounts.of(self.books.period(since.period).billed()).of_kinds(MEMBER_TRANSFER)
            try:
                moved = (
                    member_transfers(self.market.members, self.books.statement(since.period))
                    != billed
                )
            except Held:
                moved = True
            if moved:
                yield "direct members"

    def late_interest(self, period: str) -> Iterator[str]:
        """It is worked out by a later statement, from what that statement's run knew."""
        if not (due := self.books.obligations.dues.get(LATE_RETURN + period)):
            return
        billed_by = self.runs_of(self.timeline.last_billed_in(due.matter))[-1].run
        since = self.hindsight.since(billed_by.known, period)
        if not since.may_differ(TbillPublished, SettingsChanged, DistributionReleased, later=1):
            return
        if period in self.books.obligations.deferred or self.timeline.corrected_since(
            due.matter, period
        ):
            return  # a statement to come works it out again
        matter = CumulativeCharge(due.matter, "")
        try:
            interest_on_rebates(
                self.now, self.books, period, self.timeline.release_of(period), matter
            )
        except Held:
            return
        if matter.amounts != Amounts.of(due.lines):
            yield "late interest"
