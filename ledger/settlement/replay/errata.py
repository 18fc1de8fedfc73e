"""Errata: posted runs that the current rules do not reproduce, as recorded by restatements."""

from dataclasses import dataclass
from functools import partial

from ledger.domain.billing_period import Run, SurplusOrigin
from ledger.domain.retention_pool import Erratum, PoolRestated, RetentionPool
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.runs import posted_runs, replay_run
from ledger.settlement.runs.changes import ChangeDetector
from ledger.settlement.runs.results import RunResult
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log

# An erratum stores this many differences in words. Its digest covers all of them.
_MAX_STORED_DIFFERENCES = 5


@dataclass(frozen=True)
class RecordedErratum:
    """An erratum, the restatement that recorded it, and the position of that restatement's end."""

    erratum: Erratum
    restated: PoolRestated
    position: int

    def __str__(self) -> str:
        erratum = self.erratum
        restating_run = self.restated.run
        return (
            f"the {erratum.kind} run of {erratum.run.period}, made by version"
            f" {erratum.run.version}, was wrong ({erratum.differences[0]}); restated on"
            f" {restating_run.requested} by version {restating_run.version}: {self.restated.reason}"
        )


def recorded_errata(log: Log) -> list[RecordedErratum]:
    """Return the errata of every restatement in the log, oldest first."""
    errata = []
    for entry in reversed(log.latest(RetentionPool.stream(), [TOPICS[PoolRestated]], LATEST)):
        restated: PoolRestated = entry.body
        errata += [RecordedErratum(item, restated, entry.position) for item in restated.errata]
    return errata


def erratum_of(errata: list[RecordedErratum], run: Run, digest: str) -> RecordedErratum | None:
    """Return the erratum that says that a replay of this run gives the amounts with this digest."""
    for recorded in errata:
        is_same_run = recorded.erratum.run.known.position == run.known.position
        if is_same_run and recorded.erratum.digest == digest:
            return recorded
    return None


def find_new_errata(books: Books, restatement: RunResult) -> list[Erratum]:
    """Replay the runs of a restatement's periods, and return an erratum for each that differs.

    A difference that is already recorded is skipped. An earlier restatement is replayed only if its
    own first period is among these periods.
    """
    log = books.log
    recorded = recorded_errata(log)
    detector = ChangeDetector(Facts(log, restatement.run.known))
    # To save time, reuse the restatement's surplus where a run's inputs have not changed since.
    find_surplus = partial(_reuse_or_calculate_surplus, detector, restatement)
    errata = []
    for posted in posted_runs(books, books.periods):
        if posted.run.period < restatement.run.period:
            continue
        replayed = replay_run(log, posted, surplus_of=find_surplus)
        if replayed.differences and not erratum_of(recorded, posted.run, replayed.digest):
            first_differences = replayed.differences[:_MAX_STORED_DIFFERENCES]
            texts = [str(difference) for difference in first_differences]
            errata.append(Erratum(posted.run, posted.kind, replayed.digest, texts))
    return errata


def _reuse_or_calculate_surplus(
    detector: ChangeDetector,
    restatement: RunResult,
    market: Market,
    period: str,
    allow_gaps: bool,
    source: SurplusOrigin,
) -> Surplus:
    """Return a period's surplus for the replay of an earlier run, whose data `market` has.

    The restatement has just calculated the period from current data. If no input has changed since
    the earlier run, that result is reused, which saves most of the replay's time.
    """
    restated = restatement.surpluses[period]
    restated_run = next(item.run for item in restatement.adjustments if item.run.period == period)
    changes = detector.since(market.facts.known, period)
    if source == "none":
        setting_then = changes.then.settings(period).surplus_source
        has_same_source = setting_then == changes.now.settings(period).surplus_source
    else:
        has_same_source = source == restated.source
    has_same_options = has_same_source and allow_gaps == restated_run.allow_gaps
    if has_same_options and not changes.surplus_may_differ(source, allow_gaps):
        return restated
    return surplus_of(market, period, allow_gaps, source)
