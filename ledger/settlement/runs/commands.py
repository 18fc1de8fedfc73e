"""What a person asks for directly. Each becomes a message in the log, like any other."""

from collections.abc import Callable
from datetime import date
from uuid import uuid4

from ledger.clock import manila_today
from ledger.domain.run_queue import RunQueue
from ledger.errors import Held, LedgerError
from ledger.messages.facts import Fact, MessageRetracted, PoolOpened, RunKind, SettlementRequested
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.settlement.facts.intake import tell
from ledger.settlement.runs.posting import Posted, latest_posted
from ledger.settlement.runs.queue import Outcome, advance
from ledger.settlement.trading.market import Progress
from ledger.store import receipts
from ledger.store.log import LATEST, Log

SOURCE = "command"


def _tell(log: Log, fact: Fact, command: str) -> tuple[str, int]:
    id = f"{command}-{uuid4().hex[:12]}"
    return id, tell(log, fact, SOURCE, id, f"wesm-ledger {command}")


def open_pool(log: Log, opened: PoolOpened) -> list[Outcome]:
    with log.transaction():
        earlier = Facts(log).one(PoolOpened)
        if earlier and earlier.fact != opened and earlier.fact.revision >= opened.revision:
            raise LedgerError(
                f"the pool was opened at {earlier.fact.period} with {earlier.fact.balance};"
                f" to correct that, add --revision {earlier.fact.revision + 1}"
            )
        if not earlier or earlier.fact != opened:
            _tell(log, opened, "open-pool")
    return advance(log)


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
    notify: Callable[[Outcome], None] = lambda outcome: None,
    *,
    reason: str | None = None,
    revision: int = 0,
) -> Posted:
    """Raises Held if the run is held, and LedgerError if it is refused. `notify` hears of other runs."""
    request = request_for(period, run, issued, allow_gaps, reason, revision)
    _, receipt = _tell(log, request, "settle")
    mine = None
    for outcome in advance(log, progress=progress):
        if outcome.receipt == receipt:
            mine = outcome
        else:
            notify(outcome)
    mine = mine or _performed_elsewhere(log, receipt, request)
    if mine.result:
        return mine.result
    raise Held(mine.reasons) if mine.state == "held" else LedgerError(str(mine))


def _performed_elsewhere(log: Log, receipt: int, request: SettlementRequested) -> Outcome:
    """A running service may take the request from the queue first."""
    books = Books(log, log.head().position)
    if held := books.get(RunQueue).state.open.get(receipt):
        return Outcome(receipt, request, "held", held.reasons)
    ended = log.latest(RunQueue.stream(), ["run.ended"], 50)
    if not any((row.body.receipt, row.body.ending) == (receipt, "done") for row in ended):
        return Outcome(receipt, request, "refused", ["see `wesm-ledger status`"])
    return Outcome(receipt, request, "done", result=latest_posted(books, request))


def retract(log: Log, source: str, id: str, reason: str | None) -> tuple[str, list[Outcome]]:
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
        if named.number in {row.body.receipt for row in asked} - Books(log).get(RunQueue).state.open.keys():
            raise LedgerError(
                f"the run that {id} requested has ended; correct the facts and adjust or restate the period"
            )
        retraction, _ = _tell(
            log, MessageRetracted(source=source, id=id, on_topic=named.topic, reason=reason), "retract"
        )
    return retraction, advance(log)
