"""Runs that today's rules do not reproduce, as restatements record them."""

from dataclasses import dataclass

from ledger.domain.billing_period import Run, SurplusOrigin
from ledger.domain.retention_pool import Erratum, PoolRestated, RetentionPool
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.runs.changes import Hindsight, Since
from ledger.settlement.runs.replay import posted_runs, replay_run
from ledger.settlement.runs.results import RunResult
from ledger.settlement.trading.market import Market
from ledger.settlement.trading.surplus import Surplus, surplus_of
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log

_MOST_DIFFERENCES = 5


@dataclass(frozen=True)
class RecordedErratum:
    erratum: Erratum
    restated: PoolRestated
    position: int  # of the restatement's last event

    def __str__(self) -> str:
        run, by = self.erratum.run, self.restated
        return (
            f"the {self.erratum.kind} run of {run.period}, made by version {run.version}, was wrong"
            f" ({self.erratum.differences[0]}); restated on {by.run.requested} by version {by.run.version}: {by.reason}"
        )


def recorded_errata(log: Log) -> list[RecordedErratum]:
    rows = log.latest(RetentionPool.stream(), [TOPICS[PoolRestated]], LATEST)
    ends = [(row.body, row.position) for row in reversed(rows)]
    return [
        RecordedErratum(erratum, end, position) for end, position in ends for erratum in end.errata
    ]


def erratum_of(errata: list[RecordedErratum], run: Run, digest: str) -> RecordedErratum | None:
    """The record of this very difference, if a restatement has made one."""
    for each in errata:
        if (each.erratum.run.known.position, each.erratum.digest) == (run.known.position, digest):
            return each
    return None


def _chooses_alike(since: Since) -> bool:
    then, now = (facts.settings(since.period) for facts in (since.then, since.now))
    return then.surplus_source == now.surplus_source


def new_errata(books: Books, result: RunResult) -> list[Erratum]:
    """Among the runs of a restatement's periods. An earlier restatement counts under its first period."""
    log, found = books.log, []
    recorded, hindsight = recorded_errata(log), Hindsight(Facts(log, result.run.known))
    leave = {adjusted.run.period: adjusted.run.allow_gaps for adjusted in result.adjustments}

    def surplus_then(
        market: Market, period: str, allow_gaps: bool, source: SurplusOrigin
    ) -> Surplus:
        """A month whose facts are unchanged need not be settled a second time."""
        since, restated = hindsight.since(market.facts.known, period), result.surpluses[period]
        alike = allow_gaps == leave[period] and (
            _chooses_alike(since) if source == "none" else source == restated.source
        )
        if alike and not since.upstream_differs() and not any(since.trading_changes(allow_gaps)):
            return restated
        return surplus_of(market, period, allow_gaps, source)

    for posted in posted_runs(books, books.periods):
        if posted.run.period >= result.run.period:
            again = replay_run(log, posted, surplus_of=surplus_then)
            if again.differences and not erratum_of(recorded, posted.run, again.digest):
                found.append(
                    Erratum(
                        posted.run, posted.kind, again.digest, again.differences[:_MOST_DIFFERENCES]
                    )
                )
    return found
