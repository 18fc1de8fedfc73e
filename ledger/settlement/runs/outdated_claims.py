"""Find the started claims that current data or rules would price differently.

A run fixes a claim's amount, and only a revision of the claim changes it. Pricing a claim reads a
whole period, so change detection chooses the periods to price again. The result is saved after
each run, as a checkpoint in the store's meta table. A report then examines only what has changed
since the checkpoint. Without one, it starts from the run that fixed each claim.
"""

from collections.abc import Collection, Iterator
from contextlib import suppress
from datetime import timedelta

import msgspec
from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import Cutoff
from ledger.domain.obligations import ClaimsReviewed, Obligations, StartedClaim
from ledger.domain.retention_pool import RetentionPool
from ledger.errors import Held
from ledger.messages.facts import ClaimFiled, HolidayDeclared
from ledger.messages.rows import ROW_KINDS
from ledger.rules.calendar import period_of, trading_dates
from ledger.settlement.books.books import Books
from ledger.settlement.claims.intervals import assess
from ledger.settlement.claims.register import ClaimRegister
from ledger.settlement.claims.repricing import reprice_claims
from ledger.settlement.claims.review import Assessor
from ledger.settlement.facts.facts import Facts, decode_recorded_fact, fact_stream
from ledger.settlement.runs.changes import ChangeDetector, PeriodChanges
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log
from ledger.version import EDITION, VERSION

_CHECKPOINT_KEY = "memo/outdated-claims"
# This key says which run the checkpoint follows, so that a writer need not decode the checkpoint.
_CHECKED_RUN_KEY = "memo/outdated-claims-run"
_CURRENT_RULES = f"{VERSION} edition {EDITION}"


class _ClaimsCheckpoint(Struct):
    """The outdated claims as of a position in the log, according to one version of the rules.

    `watched` has the period claimed by each started claim whose price can change, by claim id.
    """

    rules: str = _CURRENT_RULES
    position: int = 0
    watched: dict[str, str] = {}
    outdated: dict[str, Diagnostic] = {}


def find_outdated_claims(
    facts: Facts, books: Books, assessor: Assessor = assess
) -> dict[str, Diagnostic]:
    """Report, by id, each billed claim whose amount or shares current data would change.

    A claim that was revised is left out, because the next final run deals with it. The search
    resumes from the saved checkpoint, and does not save a new one.
    """
    if facts.log.is_mirror:
        return {}
    checkpoint = _OutdatedClaimFinder(facts, books).advance(_load_checkpoint(facts), assessor)
    return checkpoint.outdated


def save_claims_checkpoint(log: Log) -> None:
    """Save the outdated claims as a new checkpoint, if a run was posted since the last one."""
    ends = log.last_positions([Obligations.stream(), RetentionPool.stream()], LATEST)
    if Obligations.stream() not in ends or log.is_mirror:
        return
    latest_run = f"{_CURRENT_RULES} at {max(ends.values())}"
    if log.meta(_CHECKED_RUN_KEY) == latest_run:
        return
    # Pricing is slow, so it is done before the write lock is taken.
    facts = Facts(log)
    finder = _OutdatedClaimFinder(facts, Books(log, facts.known.position))
    checkpoint = finder.advance(_load_checkpoint(facts), assess)
    with log.transaction():
        log.set_meta(_CHECKPOINT_KEY, msgspec.json.encode(checkpoint).decode())
        log.set_meta(_CHECKED_RUN_KEY, latest_run)


def _load_checkpoint(facts: Facts) -> _ClaimsCheckpoint:
    """Return the saved checkpoint, or a blank one if it is later than the facts or is unusable."""
    with suppress(msgspec.DecodeError):
        saved = msgspec.json.decode(facts.log.meta(_CHECKPOINT_KEY) or "{}", type=_ClaimsCheckpoint)
        if saved.rules == _CURRENT_RULES and saved.position <= facts.known.position:
            return saved
    return _ClaimsCheckpoint()


class _OutdatedClaimFinder:
    """Finds the billed claims whose period's data has changed, and prices them again."""

    def __init__(self, facts: Facts, books: Books) -> None:
        self._facts = facts
        self._books = books
        self._register = ClaimRegister(facts, books)
        self._detector = ChangeDetector(facts)

    def advance(self, checkpoint: _ClaimsCheckpoint, assessor: Assessor) -> _ClaimsCheckpoint:
        """Bring a checkpoint up to current data, pricing again only the periods that changed."""
        watched = dict(checkpoint.watched)
        periods = self._find_changed_periods(Cutoff(checkpoint.position), set(watched.values()))
        for cutoff, started_claims in self._list_runs_since(checkpoint.position):
            new = self._select_watched(started_claims)
            watched |= new
            new_periods = set(new.values()) - periods
            periods |= self._find_changed_periods(cutoff, new_periods) if cutoff else new_periods

        to_price = {claim for claim, period in watched.items() if period in periods}
        unchanged = {
            claim: diagnostic
            for claim, diagnostic in checkpoint.outdated.items()
            if claim not in to_price
        }
        outdated = unchanged | reprice_claims(self._facts, self._books, to_price, assessor)
        return _ClaimsCheckpoint(
            position=self._facts.known.position,
            watched=watched,
            outdated=dict(sorted(outdated.items())),
        )

    def _list_runs_since(self, position: int) -> Iterator[tuple[Cutoff | None, list[StartedClaim]]]:
        """Yield the cutoff of each final run after a position, with the claims that it fixed.

        The cutoff is None if the run followed other rules, since its prices then prove nothing.
        """
        log = self._facts.log
        started = []
        for entry in log.between(Obligations.stream(), position + 1, self._facts.known.position):
            if entry.topic == TOPICS[StartedClaim]:
                started.append(entry.body)
            elif entry.topic == TOPICS[ClaimsReviewed] and started:
                reviewed: ClaimsReviewed = entry.body
                # A run of edition 1 recorded no review, so its claims may be among these.
                is_current = reviewed.edition == EDITION and not any(map(_is_edition_1, started))
                yield reviewed.known if is_current else None, started
                started = []
        yield None, started

    def _select_watched(self, started_claims: list[StartedClaim]) -> dict[str, str]:
        """Return the period of each of the claims whose price can change without a revision.

        A claim that was only approved upstream has its amount and shares in the message. It is
        watched only if edition 1 started it, because that edition made fewer checks.
        """
        filed_here = set()
        if self._facts.log.version(fact_stream(ClaimFiled), self._facts.known.position):
            claims = self._register.claims(started.claim for started in started_claims)
            filed_here = {claim.id for claim in claims.values() if claim.filed}
        return {
            started.claim: started.for_period
            for started in started_claims
            if started.claim in filed_here or _is_edition_1(started)
        }

    def _find_changed_periods(self, cutoff: Cutoff, periods: Collection[str]) -> set[str]:
        """Return those of the periods whose claims may be priced differently than at a cutoff."""
        if not periods:
            return set()
        facts_then = self._facts.at(cutoff)
        books_then = Books(self._facts.log, cutoff.position)
        # Revising a claim may free intervals for other claims, or for its supplements.
        revised = books_then.started_claims(self._register.find_changed_since(facts_then))
        revised_periods = {started.for_period for started in revised.values()}
        last_holiday_period = self._find_last_changed_holiday(facts_then)
        with_new_data = {
            period
            for period in self._detector.skip_unchanged_periods(cutoff, periods)
            if self._has_changed_data(self._detector.since(cutoff, period))
        }
        return with_new_data | {
            period
            for period in periods
            if period in revised_periods
            or period <= last_holiday_period
            or books_then.pool.issued.get(period) != self._books.pool.issued.get(period)
        }

    def _find_last_changed_holiday(self, facts_then: Facts) -> str:
        """Return the period of the latest past holiday that has changed, or "" if none has.

        A holiday after the last statement cannot move the deadlines of a claim that is billed.
        """
        last_statement_date = max(self._books.pool.issued.values())
        entries = self._facts.changes(HolidayDeclared, facts_then)
        days = [decode_recorded_fact(HolidayDeclared, entry).fact.date for entry in entries]
        return max((period_of(day) for day in days if day <= last_statement_date), default="")

    def _has_changed_data(self, changes: PeriodChanges) -> bool:
        """Return whether a period's rows, registrations, interventions or settings have changed."""
        period = changes.period
        days = trading_dates(period)
        # The schedule of the period's first interval uses the dispatch of the day before.
        if changes.rows_changed(ROW_KINDS.values(), [days[0] - timedelta(days=1), *days]):
            return True
        # This quick test covers every input. The slower tests below find out which one changed.
        if not changes.may_have_changed():
            return False
        try:
            if changes.then.settings(period) != changes.now.settings(period):
                return True
        except Held:
            return True
        # A claim is priced from the same registrations, interventions and earlier weeks' rows as a
        # surplus that is calculated from interval data.
        return changes.surplus_may_differ("intervals", self._register.allowed_gaps(period))


def _is_edition_1(started: StartedClaim) -> bool:
    """Return whether edition 1 fixed the claim. Only that edition did not record the intervals."""
    return started.covers is None and bool(started.basis)
