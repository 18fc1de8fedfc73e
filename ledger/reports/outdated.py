"""Finds the final periods that current data would change, and the run that corrects each."""

from collections.abc import Iterator
from typing import Literal

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import (
    BillingPeriod,
    FinalRunRecorded,
    PeriodAdjusted,
    Run,
    SurplusOrigin,
)
from ledger.errors import Held
from ledger.messages.facts import PoolOpened, SurplusComputed
from ledger.messages.statement import TRANSFER_KINDS, PoolMovement
from ledger.rules.calendar import shift
from ledger.settlement.allocation.issuing import find_outdated_documents
from ledger.settlement.books.amounts import Amounts
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.passing_on.late_returns import LATE_RETURN, calculate_late_rebate_interest
from ledger.settlement.passing_on.timeline import Timeline
from ledger.settlement.runs.changes import ChangeDetector, PeriodChanges
from ledger.settlement.runs.corrections import calculate_member_transfers
from ledger.settlement.runs.pool import calculate_pool_interest, past_surplus, pool_movement
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, has_readings
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST

_TAXES = "tax statuses or rates"
_TWO_SOURCES = (
    "sources (it has an upstream surplus and readings: retract one, or set `surplus_source`)"
)


class Outdated(Struct, frozen=True):
    """A final period, the names of what has changed, and the kind of run that bills the change."""

    period: str
    changes: list[str]
    run: Literal["adjustment", "restatement"]

    @property
    def diagnostic(self) -> Diagnostic:
        """Describe the change, with the commands that preview and bill it."""
        period = self.period
        command = f"wesm-ledger settle {period} --run {self.run}"
        if self.run == "restatement":
            command += " --reason TEXT"
        if self.changes == [_TAXES]:
            hint = f"correct the period's documents with `{command}`"
        else:
            preview = f"wesm-ledger diff {period} --against {self.run}"
            hint = f"preview the correction with `{preview}`, and bill it with `{command}`"
        return Diagnostic(
            "period_outdated",
            f"{period} has changed since its last run, in its {' and '.join(self.changes)}",
            hint=hint,
            values={"period": period, "changes": self.changes, "run": self.run},
        )

    def __str__(self) -> str:
        return str(self.diagnostic)


class _RunSummary(Struct):
    """The fields that a final run, an adjustment and a restatement all record.

    Decoding only these is much quicker than decoding the events, which list every participant.
    Only a restatement has a `reason`.
    """

    run: Run
    source: SurplusOrigin
    reason: str | None = None


def outdated_periods(now: Facts, books: Books) -> list[Outdated]:
    """Return the final periods whose inputs have changed since they were last settled.

    A change in a period's own rows is not priced, so its correction may turn out to bill nothing.
    """
    if now.log.is_mirror:
        return []
    finder = _OutdatedPeriodFinder(now, books)
    return [outdated for period in books.periods if (outdated := finder.examine(period))]


class _OutdatedPeriodFinder:
    """Examines final periods. It loads a period's statement only if some input has changed."""

    def __init__(self, now: Facts, books: Books) -> None:
        self._now = now
        self._books = books
        self._detector = ChangeDetector(now)
        self._market = Market(now)
        self._timeline = Timeline(books)
        self._first_period = min(books.periods, default="")
        self._periods_with_outdated_documents = find_outdated_documents(now, books)

    def examine(self, period: str) -> Outdated | None:
        """Return what has changed for a final period, or None if nothing needs correcting."""
        runs = self._runs_of(period)
        latest = runs[0]
        # An adjustment leaves some things as they are. Those count from the last full settlement.
        full_run = next((run for run in runs if run.reason is not None), runs[-1])
        since_latest = self._detector.since(latest.run.known, period)
        since_full_run = since_latest
        if full_run is not latest:
            since_full_run = self._detector.since(full_run.run.known, period)

        to_adjust: list[str] = []
        to_restate: list[str] = []
        if since_latest.may_have_changed():
            to_adjust += since_latest.surplus_changes(latest.source, latest.run.allow_gaps)
            to_adjust += self._opening_changes(period)
            to_restate += _source_changes(since_latest, latest)
        if since_full_run is not since_latest and since_full_run.may_have_changed():
            to_restate += _source_changes(since_full_run, latest)
        if since_full_run.changed_fact_kinds:
            to_restate += self._pool_changes(since_full_run)
            to_restate += self._member_changes(period)
        to_adjust += self._late_interest_changes(period)
        if period in self._periods_with_outdated_documents:
            to_adjust.append(_TAXES)

        changes = list(dict.fromkeys(to_adjust + to_restate))
        if not changes:
            return None
        # If a period was settled with no data, an adjustment would give its rebates to the
        # recipients of a later period.
        needs_restatement = bool(to_restate) or latest.source == "none"
        return Outdated(period, changes, "restatement" if needs_restatement else "adjustment")

    def _runs_of(self, period: str) -> list[_RunSummary]:
        """Return the period's corrections, latest first, followed by its final run."""
        topics = [TOPICS[FinalRunRecorded], TOPICS[PeriodAdjusted]]
        stream = BillingPeriod.stream(period)
        entries = self._now.log.latest(stream, topics, LATEST, self._now.known.position)
        return [entry.part(_RunSummary) for entry in entries]

    def _opening_changes(self, period: str) -> Iterator[str]:
        """Name the opening balance, if this is the first period and its opening was corrected."""
        if period != self._first_period:
            return
        opened = self._now.one(PoolOpened)
        if opened and opened.fact.balance != self._books.period(period).booked_opening:
            yield "opening balance"

    def _pool_changes(self, changes: PeriodChanges) -> Iterator[str]:
        """Name what makes the pool's interest or closing balance differ under current data."""
        then = self._recalculate_pool(changes.then, changes.period)
        now = self._recalculate_pool(changes.now, changes.period)
        if now is None:
            yield "opening, rate or settings (one is missing or disputed now)"
        elif then is None or now.interest != then.interest:
            yield "rate of interest"
        elif now.closing != then.closing:
            yield "pool's target or settings"

    def _recalculate_pool(self, facts: Facts, period: str) -> PoolMovement | None:
        """Calculate the pool's movement from these facts, for the surplus that is on the books.

        Returns None if an input is missing or in conflict.
        """
        books = self._books
        state = books.period(period)
        earning = state.pool.opening
        if period != self._first_period:
            earning = books.period(shift(period, -1)).pool.closing
        latest = state.latest_run
        try:
            return pool_movement(
                facts,
                period,
                Surplus(latest.source, books.pool.surplus[period], latest.lrcc, None),
                opening=state.pool.opening,
                corrections=state.pool.corrections,
                interest=calculate_pool_interest(facts, period, earning),
                past=past_surplus(facts, period, books.pool.surplus),
            )
        except Held:
            return None

    def _member_changes(self, period: str) -> Iterator[str]:
        """Name the direct members, if a line was billed to the wrong one and has not been moved."""
        billed = Amounts.from_lines(self._books.period(period).billed()).of_kinds(*TRANSFER_KINDS)
        try:
            owed = calculate_member_transfers(self._market.members, self._books.statement(period))
        except Held:
            owed = None
        if owed != billed:
            yield "direct members"

    def _late_interest_changes(self, period: str) -> Iterator[str]:
        """Name the late interest on the period's rebates, if current data gives another amount."""
        name = LATE_RETURN + period
        obligations = self._books.obligations
        billed = obligations.charges.get(name)
        if billed is None:
            return
        # A later statement billed the interest, so changes count from that statement's final run.
        billing_run = self._runs_of(self._timeline.last_billed_in(name))[-1].run
        if not self._detector.since(billing_run.known, period).changed_fact_kinds:
            return
        if period in obligations.deferred or self._timeline.corrected_since(name, period):
            # A coming statement will calculate the interest again.
            return
        release = self._timeline.release_of(period)
        try:
            charge = calculate_late_rebate_interest(self._now, self._books, period, release)
        except Held:
            return
        if charge.amounts != Amounts.from_lines(billed.lines):
            yield "late interest"


def _source_changes(changes: PeriodChanges, latest: _RunSummary) -> Iterator[str]:
    """Name the source of the surplus, if current data would choose another than the latest run."""
    if latest.source == "none":
        return
    source_now = _choose_source(changes.now, latest.run)
    if source_now == latest.source or source_now == _choose_source(changes.then, latest.run):
        return
    yield _TWO_SOURCES if source_now == "both" else "source"


def _choose_source(facts: Facts, run: Run) -> Literal["upstream", "intervals", "both"]:
    """Return the source that these facts give a period, or "both" if they leave it undecided."""
    if not facts.one(SurplusComputed, run.period):
        return "intervals"
    if not has_readings(Market(facts), run.period, run.allow_gaps):
        return "upstream"
    try:
        setting = facts.settings(run.period).surplus_source
    except Held:
        return "both"
    return "both" if setting == "auto" else setting
