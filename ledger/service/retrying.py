"""Tries a refused record again, as after an upgrade, or once what its run lacked is there."""

from collections.abc import Callable

from ledger.errors import LedgerError
from ledger.messages.facts import SettlementRequested
from ledger.messages.framing import unframed
from ledger.messages.inbound import Message, Record, parse
from ledger.messages.origin import Origin
from ledger.runner import RunOutcome, process_requests
from ledger.settlement.facts.intake import ingest
from ledger.settlement.facts.refusals import RETRY, refusals_after
from ledger.store.log import Log
from ledger.store.records import OperatorActed


def try_again(log: Log, number: int, notify: Callable[[RunOutcome], None]) -> None:
    """Raises LedgerError if it is refused again. `notify` hears of the runs that it lets start."""
    if not 0 < number <= 2**62 or not (rows := refusals_after(log, number - 1, 1)):
        raise LedgerError("there is no such refusal; `wesm-ledger refusals` lists them")
    kept = rows[0].body
    if kept.truncated or not unframed(kept.value or b"").lstrip().startswith(b"{"):
        raise LedgerError(
            "it is no whole message; correct it at its source, and send or import it again"
        )
    (result,) = parse(
        [Record(kept.value, kept.origin, kept.attributes)]
    )  # its topic still limits its type
    if isinstance(result, Message):
        result.record.origin = Origin(f"refusal {number}")  # it arrives now, not at its old offset
        if isinstance(
            result.fact, SettlementRequested
        ):  # its run was refused after its id was used
            result.source, result.id = "wesm-ledger/retry", str(number)
    with log.transaction():
        taken = ingest(log, [result])
        if taken.refusals:
            raise LedgerError(taken.refusals[0].reason)
        if taken.repeats:
            raise LedgerError("the ledger has this message already, so there is nothing to try")
        log.add([("operator", OperatorActed(RETRY, str(number)))])
    for outcome in process_requests(log):
        if outcome.receipt == taken.last_receipt and outcome.state == "refused":
            raise LedgerError(f"{outcome}; that is listed as a new refusal")
        notify(outcome)
