"""Use cases that record a fact directly: opening the pool and retracting a message."""

from collections.abc import Mapping
from dataclasses import dataclass

from ledger.diagnostics import Diagnostic
from ledger.domain.run_queue import RunQueue
from ledger.errors import LedgerError
from ledger.files.importing.replacing import list_replacement_retractions
from ledger.messages.facts import MessageRetracted, PoolOpened
from ledger.runner import RunOutcome, process_requests
from ledger.service.arguments import AmountArgument, UsageError, parse_amount, parse_period
from ledger.service.recording import RecordedCommand, record_command
from ledger.service.store import Store
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store import receipts
from ledger.store.log import LATEST, Log


@dataclass(frozen=True)
class OpenPoolResult:
    """The opening that is now in effect, and the outcomes of the held runs that it affected."""

    opening: PoolOpened
    runs: list[RunOutcome]


@dataclass(frozen=True)
class RetractResult:
    """The retraction's own message, and the outcomes of the held runs that it affected.

    Undoing a replacement may retract several messages. Then `retraction` is the first of `count`.
    """

    retraction: RecordedCommand
    runs: list[RunOutcome]
    count: int = 1


def open_pool(
    store: Store,
    period: str,
    *,
    balance: AmountArgument = 0,
    past_surplus: Mapping[str, AmountArgument] | None = None,
    revision: int = 0,
) -> OpenPoolResult:
    """Open the retention pool, creating the ledger if needed. Repeating it changes nothing."""
    opening = _build_opening(period, balance, past_surplus or {}, revision)
    log = store.open(create=True)
    with log.transaction():
        recorded = Facts(log).one(PoolOpened)
        if recorded is None:
            record_command(log, opening, "open-pool")
        elif recorded.fact != opening:
            _require_higher_revision(opening, recorded.fact)
            record_command(log, opening, "open-pool")
    return OpenPoolResult(opening, process_requests(log))


def _build_opening(
    period: str, balance: AmountArgument, past_surplus: Mapping[str, AmountArgument], revision: int
) -> PoolOpened:
    """Validate the arguments of `open_pool`, and return the fact that they describe."""
    surplus_by_period = {
        parse_period(past_period): parse_amount(amount, "--past-surplus")
        for past_period, amount in past_surplus.items()
    }
    try:
        return PoolOpened(
            period=parse_period(period),
            balance=parse_amount(balance, "--balance"),
            past_surplus=surplus_by_period or None,
            revision=revision,
        )
    except ValueError as error:
        raise UsageError(
            Diagnostic(
                "invalid_pool_opening",
                f"the pool cannot be opened at {period} with these figures",
                detail=str(error),
                hint="check --balance and --past-surplus",
            )
        ) from None


def _require_higher_revision(opening: PoolOpened, earlier: PoolOpened) -> None:
    """Raise LedgerError unless a new opening outranks the one that the ledger already has."""
    if opening.revision > earlier.revision:
        return
    next_revision = earlier.revision + 1
    raise LedgerError(
        Diagnostic(
            "pool_already_open",
            f"the pool was already opened at {earlier.period} with {earlier.balance}",
            hint=f"to correct the opening, add --revision {next_revision}",
            values={"period": earlier.period, "revision": next_revision},
        )
    )


def retract(store: Store, source: str, message_id: str, reason: str | None = None) -> RetractResult:
    """Withdraw a fact or a held request. The message stays in the log, but no longer applies.

    The id may also be one that `import --replace` printed to undo a replacement. Then every
    retraction that the replacement made is withdrawn.
    """
    log = store.open()
    with log.transaction():
        targets = list_replacement_retractions(log, source, message_id) or [message_id]
        found = receipts.find(log, source, targets) if source else {}
        if not found:
            raise LedgerError(
                Diagnostic(
                    "unknown_message",
                    f"the ledger has no message {message_id} from {source}",
                    hint="give the source first and then the id; both are case-sensitive",
                    values={"source": source, "id": message_id},
                )
            )
        _require_retractable(log, found[targets[0]].number, source, targets[0])
        facts = (
            MessageRetracted(source=source, id=target, on_topic=found[target].topic, reason=reason)
            for target in targets
        )
        retractions = [record_command(log, fact, "retract") for fact in facts]
    return RetractResult(retractions[0], process_requests(log), len(retractions))


def _require_retractable(log: Log, receipt: int, source: str, message_id: str) -> None:
    """Raise LedgerError if a message is already retracted, or requested a run that has ended."""
    if receipt in Facts(log).retracted:
        raise LedgerError(
            Diagnostic(
                "already_retracted",
                f"message {message_id} from {source} has been retracted already",
                hint="nothing more needs to be done",
                values={"source": source, "id": message_id},
            )
        )
    requests = log.latest(RunQueue.stream(), ["run.requested"], LATEST)
    is_request = any(entry.body.receipt == receipt for entry in requests)
    if is_request and receipt not in Books(log).get(RunQueue).state.open:
        raise LedgerError(
            Diagnostic(
                "run_already_ended",
                f"the run that {message_id} requested has ended",
                detail="A request can be retracted only while its run is held or queued.",
                hint="correct the data, and then adjust or restate the period",
                values={"source": source, "id": message_id},
            )
        )
