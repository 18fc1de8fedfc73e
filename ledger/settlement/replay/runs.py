"""Replays a recorded run by the current rules, on the data and the books that it had."""

from dataclasses import dataclass
from functools import partial
from itertools import takewhile, zip_longest
from typing import Literal

from msgspec import Struct

from ledger.diagnostics import Diagnostic
from ledger.domain.billing_period import (
    BillingPeriod,
    Cutoff,
    FinalRunRecorded,
    PeriodAdjusted,
    Run,
    StatementRecorded,
)
from ledger.domain.obligations import ClaimsReviewed
from ledger.domain.retention_pool import PoolRestated
from ledger.errors import BrokenInvariant, Held
from ledger.messages.facts import RunKind
from ledger.messages.outbound import StatementIssued
from ledger.messages.statement import Statement
from ledger.settlement.books.books import Books, DraftBooks
from ledger.settlement.facts.facts import Facts
from ledger.settlement.replay.differences import (
    compare_corrections,
    compare_statements,
    digest_of_corrections,
    digest_of_final_run,
)
from ledger.settlement.runs.calculation import Calculation, SurplusOf, calculate
from ledger.settlement.runs.posting import post_amounts, post_corrections
from ledger.settlement.runs.results import RunResult, calculate_run
from ledger.settlement.trading.market import Market, Progress
from ledger.settlement.trading.surplus import Watcher, surplus_of
from ledger.store.bodies import TOPICS
from ledger.store.log import LATEST, Log, LogEntry, events_match
from ledger.version import EDITION


@dataclass(frozen=True)
class RecordedRun:
    """A preliminary or final statement in the log, with the run that calculated it."""

    run: Run
    statement: Statement

    def differences_from(self, replayed: Statement) -> list[Diagnostic]:
        return compare_statements(self.run, self.statement, replayed)


@dataclass(frozen=True)
class PostedRun:
    """A final run, an adjustment or a restatement in the log.

    Attributes:
        run: The run's parameters. The position of its cutoff is unique to the run.
        position: The position of the run's first event.
        reason: The reason that was given for a restatement.
    """

    kind: RunKind
    run: Run
    position: int
    reason: str = ""

    @classmethod
    def from_first_event(
        cls, position: int, event: FinalRunRecorded | PeriodAdjusted
    ) -> "PostedRun":
        """Identify a final run, an adjustment or a restatement by the first event that it wrote."""
        if isinstance(event, FinalRunRecorded):
            return cls("final", event.run, position)
        kind: RunKind = "restatement" if event.restated else "adjustment"
        return cls(kind, event.run, position, event.reason or "")

    def __str__(self) -> str:
        if self.kind == "adjustment":
            return f"an adjustment of {self.run.period}"
        if self.kind == "restatement":
            return f"a restatement from {self.run.period}"
        return self.run.period


@dataclass(frozen=True)
class ReplayedRun:
    """How a replay differs from the posted run, and a hash of the amounts that the replay gave."""

    differences: list[Diagnostic]
    digest: str


def recorded_run(
    log: Log, period: str, kind: Literal["preliminary", "final"] | None = None
) -> RecordedRun:
    """Return a period's final run, or its latest preliminary run if it is not final.

    `kind` asks for one of the two. Raises LedgerError if the period has had no such run.
    """
    log.require_facts()
    books = Books(log, log.head().position)
    state = books.period(period)
    has_only_preliminary = state.preview is not None and state.final is None
    if kind == "preliminary" or (kind is None and has_only_preliminary):
        preview = books.preview(period)
        return RecordedRun(preview.run, preview.statement)
    statement = books.statement(period)
    assert state.final
    return RecordedRun(state.final.run, statement)


def posted_runs(books: Books, periods: list[str]) -> list[PostedRun]:
    """Return the runs that settled any of these periods, which must be in order.

    A restatement is listed once, under the first of these periods that it covers.
    """
    topics = [TOPICS[FinalRunRecorded], TOPICS[PeriodAdjusted]]
    runs_by_cutoff: dict[int, PostedRun] = {}
    for period in periods:
        # The first LATEST is the number of events to read, and means no limit.
        entries = books.log.latest(BillingPeriod.stream(period), topics, LATEST, books.position)
        for entry in reversed(entries):
            posted = PostedRun.from_first_event(entry.position, entry.body)
            # A run's cutoff identifies it: all the events of one restatement share it.
            runs_by_cutoff.setdefault(posted.run.known.position, posted)
    return list(runs_by_cutoff.values())


def recalculate(
    log: Log,
    recorded: RecordedRun,
    known: Cutoff | None = None,
    *,
    progress: Progress | None = None,
    watcher: Watcher | None = None,
) -> Calculation:
    """Calculate a recorded statement again, on the books as its run found them.

    It uses the data that the run had, unless `known` gives another cutoff. `watcher` is shown every
    trading term. Raises Held if the data would hold the run.
    """
    run = recorded.run
    facts = Facts(log, known) if known else Facts.of_run(log, run)
    market = Market(facts, progress)
    books = Books(log, run.known.position)
    return recalculate_run(market, books, run, recorded.statement.run, watcher)


def recalculate_run(
    market: Market,
    books: Books,
    run: Run,
    kind: Literal["preliminary", "final"] = "final",
    watcher: Watcher | None = None,
) -> Calculation:
    """Calculate a statement from earlier data. A hold says which position's data is incomplete."""
    try:
        return calculate(market, books, run, kind, partial(surplus_of, watcher=watcher))
    except Held as held:
        position = market.facts.known.position
        heading = f"the facts at position {position} would hold a run of {run.period}"
        raise Held(held.diagnostics, heading) from None


def replay_run(
    log: Log,
    posted: PostedRun,
    progress: Progress | None = None,
    surplus_of: SurplusOf = surplus_of,
) -> ReplayedRun:
    """Calculate a posted run again, and compare the events that it would post with the log's."""
    run = _restatement_run(log, posted) if posted.kind == "restatement" else posted.run
    market = Market(Facts.of_run(log, run), progress)
    books = Books(log, run.known.position)
    try:
        result = calculate_run(
            market, books, run, posted.kind, posted.reason, surplus_of=surplus_of
        )
    except (Held, BrokenInvariant) as error:
        reasons = error.diagnostics if isinstance(error, Held) else [error.diagnostic]
        difference = Diagnostic(
            "replay_held",
            "the current rules would not post this run",
            "\n".join(str(reason) for reason in reasons),
            values={"reasons": [reason.code for reason in reasons]},
        )
        return ReplayedRun([difference], digest_of_final_run(None))
    if result.calculation:
        differences = _compare_final_run(log, posted, result.calculation)
        return ReplayedRun(differences, digest_of_final_run(result.calculation))
    differences = _compare_correcting_run(log, posted, result)
    return ReplayedRun(differences, digest_of_corrections(result.adjustments))


def _restatement_run(log: Log, posted: PostedRun) -> Run:
    """Return a restatement's own parameters, which the event that ends it records.

    Those of its first period will not do: they may include that period's own `allow_gaps`.
    """
    topic = TOPICS[PoolRestated]
    restated: PoolRestated = next(
        entry.body for entry in log.scan(posted.position) if entry.topic == topic
    )
    return restated.run


def _compare_final_run(log: Log, posted: PostedRun, replayed: Calculation) -> list[Diagnostic]:
    """Compare a replayed final run with the statement and the other events in the log."""
    stored, statement = _read_final_run(log, posted)
    if differences := compare_statements(posted.run, statement, replayed.statement):
        return differences
    draft = DraftBooks()
    post_amounts(draft, replayed)
    expected = draft.events
    if posted.run.edition < EDITION:
        # The list of open claims moves no money, and the current rules keep more claims open.
        stored = [entry for entry in stored if entry.topic != TOPICS[ClaimsReviewed]]
        expected = [event for event in expected if not isinstance(event, ClaimsReviewed)]
    if events_match(stored, expected):
        return []
    return [_describe_first_different_event(stored, expected)]


def _read_final_run(log: Log, posted: PostedRun) -> tuple[list[LogEntry], Statement]:
    """Return the events that `post_amounts` wrote for a final run, and the run's statement.

    The log has `FinalRunRecorded`, those events, `StatementIssued` and `StatementRecorded`, in that
    order and with nothing between them.
    """
    following = log.scan(after=posted.position)
    postings = list(takewhile(lambda entry: entry.topic != StatementIssued.TYPE, following))
    statement_issued_position = posted.position + len(postings) + 1
    (statement_entry,) = log.starting_at(statement_issued_position + 1)
    recorded: StatementRecorded = statement_entry.body
    return postings, recorded.statement


def _describe_first_different_event(stored: list[LogEntry], expected: list[Struct]) -> Diagnostic:
    """Name the first event of a run that its replay gives with other contents, or that it adds."""
    pairs = zip_longest(stored, expected)
    entry, body = next((entry, body) for entry, body in pairs if not entry or entry.body != body)
    if entry:
        topic = entry.topic
        detail = f"The first difference is at event {entry.position}, of the type {topic}."
    else:
        topic = TOPICS[type(body)]
        detail = f"The replay adds an event of the type {topic}."
    message = "the statement is the same, but the run's other results differ"
    return Diagnostic("events_differ", message, detail, values={"topic": topic})


def _compare_correcting_run(log: Log, posted: PostedRun, replayed: RunResult) -> list[Diagnostic]:
    """Compare a replayed adjustment or restatement with the events in the log."""
    draft = DraftBooks()
    post_corrections(draft, replayed.corrections)
    stored = [entry.body for entry in log.starting_at(posted.position, len(draft.events))]
    if stored == draft.events:
        return []
    stored_adjustments = [event for event in stored if isinstance(event, PeriodAdjusted)]
    if differences := compare_corrections(stored_adjustments, replayed.adjustments):
        return differences
    return [Diagnostic("events_differ", "its LRCC, documents or published events differ")]
