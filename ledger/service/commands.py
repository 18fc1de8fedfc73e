"""What a person asks for directly. Each becomes a message in the log, like any other."""

import re
from collections.abc import Callable
from datetime import date
from uuid import uuid4

import msgspec

from ledger.checks.records import reviews_of
from ledger.checks.review import DIGEST
from ledger.clock import manila_today
from ledger.diagnostics import Diagnostic
from ledger.domain.run_queue import OpenRun, RunQueue
from ledger.errors import Held, LedgerError
from ledger.messages import codec
from ledger.messages.facts import (
    Fact,
    MessageRetracted,
    PoolOpened,
    RunKind,
    SettlementApproved,
    SettlementRequested,
)
from ledger.runner import RunOutcome, process_requests
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import ingest_fact
from ledger.settlement.runs.posting import Posted, latest_posted
from ledger.settlement.trading.market import Progress
from ledger.store import receipts
from ledger.store.log import LATEST, Log

SOURCE = receipts.COMMAND_SOURCE


def _tell(log: Log, fact: Fact, command: str) -> tuple[str, int]:
    id = f"{command}-{uuid4().hex[:12]}"
    return id, ingest_fact(log, fact, SOURCE, id, f"wesm-ledger {command}")


def open_pool(log: Log, opened: PoolOpened) -> list[RunOutcome]:
    with log.transaction():
        earlier = Facts(log).one(PoolOpened)
        if earlier and earlier.fact != opened and earlier.fact.revision >= opened.revision:
            raise LedgerError(
                f"the pool was opened at {earlier.fact.period} with {earlier.fact.balance};"
                f" to correct that, add --revision {earlier.fact.revision + 1}"
            )
        if not earlier or earlier.fact != opened:
            _tell(log, opened, "open-pool")
    return process_requests(log)


def request_for(
    period: str,
    run: RunKind,
    issued: date | None,
    allow_gaps: bool,
    reason: str | None = None,
    revision: int = 0,
) -> SettlementRequested:
    try:
        return SettlementRequested(
            period=period,
            run=run,
            date=issued or manila_today(),
            allow_gaps=allow_gaps,
            reason=reason,
            revision=revision,
        )
    except ValueError as error:
        raise LedgerError(str(error)) from None


def settle(
    log: Log,
    period: str,
    run: RunKind,
    issued: date | None,
    allow_gaps: bool,
    progress: Progress | None = None,
    notify: Callable[[RunOutcome], None] = lambda outcome: None,
    *,
    reason: str | None = None,
    revision: int = 0,
    warn: Callable[[str], None] = lambda finding: None,
) -> Posted:
    """Raises Held if the run is held, and LedgerError if it is refused.

    `notify` hears of other runs, and `warn` of the findings of this one if it goes ahead.
    """
    request = request_for(period, run, issued, allow_gaps, reason, revision)
    _, receipt = _tell(log, request, "settle")
    mine = None
    for outcome in process_requests(log, progress=progress):
        if outcome.receipt == receipt:
            mine = outcome
        else:
            notify(outcome)
    mine = mine or _performed_elsewhere(log, receipt, request)
    for warning in mine.warnings:
        warn(warning)
    if mine.result:
        return mine.result
    raise Held(mine.diagnostics) if mine.state == "held" else LedgerError(str(mine))


def _performed_elsewhere(log: Log, receipt: int, request: SettlementRequested) -> RunOutcome:
    """A running service may take the request from the queue first."""
    books = Books(log, log.head().position)
    if held := books.get(RunQueue).state.open.get(receipt):
        return RunOutcome(receipt, request, "held", held.diagnostics)
    ended = log.latest(RunQueue.stream(), ["run.ended"], 50)
    if not any((row.body.receipt, row.body.ending) == (receipt, "done") for row in ended):
        return RunOutcome(
            receipt,
            request,
            "refused",
            [
                Diagnostic(
                    "run_refused", "another worker refused the run", hint="wesm-ledger status"
                )
            ],
        )
    review = next(
        (each for each in reviews_of(log, request.period) if each.request == receipt), None
    )
    return RunOutcome(
        receipt,
        request,
        "done",
        [],
        latest_posted(books, request),
        review.findings if review else [],
    )


def held_for_review(log: Log, period: str) -> list[OpenRun]:
    runs = Books(log).get(RunQueue).state.open.values()
    return [run for run in runs if run.digest and run.asked.request.period == period]


def approve(
    log: Log,
    period: str,
    by: str,
    reason: str | None,
    digest: str | None,
    progress: Progress | None = None,
) -> tuple[SettlementApproved, list[RunOutcome]]:
    """Approves a result, by default the one that is held. Gives what became of any held runs."""
    with log.transaction():
        digest = _held_digest(log, period) if digest is None else digest.strip().lower()
        if not re.fullmatch(DIGEST, digest):
            raise LedgerError(
                f"{digest!r:.80} is not a digest; copy all of it from `wesm-ledger check {period}`"
            )
        data = {"period": period, "digest": digest, "by": by.strip(), "reason": reason}
        try:
            approval = msgspec.convert(data, SettlementApproved)
        except msgspec.ValidationError as error:
            raise LedgerError(f"the approval is refused: {codec.describe_error(error)}") from None
        _tell(log, approval, "approve")
    return approval, process_requests(log, progress=progress)


def _held_digest(log: Log, period: str) -> str:
    digests = {
        run.digest: run.asked.request.run for run in held_for_review(log, period) if run.digest
    }
    if not digests:
        raise LedgerError(
            f"no run of {period} is held for review; see `wesm-ledger status`, or approve a result ahead of its"
            f" run with the --digest that `wesm-ledger check {period}` gives"
        )
    if len(digests) > 1:
        held = " and ".join(f"the {kind}, {digest}" for digest, kind in digests.items())
        raise LedgerError(
            f"two runs of {period} are held for review ({held}); name one with --digest"
        )
    return next(iter(digests))


def retract(log: Log, source: str, id: str, reason: str | None) -> tuple[str, list[RunOutcome]]:
    """Gives the retraction's own id, and what became of any held runs."""
    with log.transaction():
        named = receipts.find(log, source, [id]).get(id) if source else None
        if named is None:
            raise LedgerError(
                f"the ledger has no message {id} from {source}; give the source first, then the id"
            )
        if named.number in Facts(log).retracted:
            raise LedgerError(f"message {id} from {source} is retracted already")
        asked = log.latest(RunQueue.stream(), ["run.requested"], LATEST)
        if (
            named.number
            in {row.body.receipt for row in asked} - Books(log).get(RunQueue).state.open.keys()
        ):
            raise LedgerError(
                f"the run that {id} requested has ended; correct the facts and adjust or restate the period"
            )
        retraction, _ = _tell(
            log,
            MessageRetracted(source=source, id=id, on_topic=named.topic, reason=reason),
            "retract",
        )
    return retraction, process_requests(log)
