"""Use cases for the records that the ledger refused: listing them, and trying one again."""

from collections.abc import Callable

from ledger.diagnostics import Diagnostic
from ledger.errors import LedgerError
from ledger.messages.facts import DecidedLaterFact
from ledger.messages.framing import strip_framing
from ledger.messages.inbound import Message, parse
from ledger.messages.origin import Origin, Record, Refusal
from ledger.runner import RunOutcome, process_requests
from ledger.service.store import Store
from ledger.settlement.facts import acceptance_queue, refusals
from ledger.settlement.facts.intake import ingest
from ledger.store.log import LATEST, Log
from ledger.store.records import OperatorActed

_RETRY_SOURCE = "wesm-ledger/retry"


def list_refusals(store: Store, *, with_records: bool) -> list[refusals.ListedRefusal]:
    """Return every refusal in order. `with_records` adds the text of each refused record."""
    return list(refusals.list_refusals(store.open_for_reading(), with_records=with_records))


def retry_refusal(store: Store, number: int, on_run: Callable[[RunOutcome], None]) -> None:
    """Ingest a refused record again, and raise LedgerError if it is refused again.

    This helps after an upgrade, or once a refused run has become possible. `on_run` receives the
    outcome of each run that the record starts or releases.
    """
    log = store.open()
    parsed = _parse_again(_find_refusal(log, number), number)
    with log.transaction():
        # An acceptance of a finding is decided later, when requests are processed. This count marks
        # where to look for that decision.
        decision_count = acceptance_queue.count_decisions(log)
        ingested = ingest(log, [parsed])
        if ingested.refusals:
            raise LedgerError(ingested.refusals[0].problem)
        if ingested.repeats:
            raise LedgerError(
                Diagnostic(
                    "already_accepted",
                    "the ledger has already accepted this message",
                    hint="nothing more needs to be done",
                )
            )
        log.add([("operator", OperatorActed(refusals.RETRY, str(number)))])
    for outcome in process_requests(log):
        if outcome.receipt == ingested.last_receipt and outcome.state == "refused":
            refused_run = "the run is refused again, and is listed as a new refusal"
            raise LedgerError(outcome.diagnostics[0].located(refused_run))
        on_run(outcome)
    refused_acceptances = acceptance_queue.find_refusals_after(log, decision_count)
    if refusal := refused_acceptances.get(ingested.last_receipt):
        refused_again = "the acceptance is refused again, and is listed as a new refusal"
        raise LedgerError(refusal.problem.located(refused_again))


def _find_refusal(log: Log, number: int) -> Refusal:
    """Return the refusal with this number, counting from 1."""
    entries = refusals.refusals_after(log, number - 1, 1) if 0 < number <= LATEST else []
    if not entries:
        raise LedgerError(
            Diagnostic(
                "unknown_refusal",
                "there is no such refusal",
                hint="run `wesm-ledger refusals` to list the refusals with their numbers",
            )
        )
    refusal: Refusal = entries[0].body
    return refusal


def _parse_again(refusal: Refusal, number: int) -> Message | Refusal:
    """Parse the bytes that were kept with a refusal, as a message that arrives now."""
    if refusal.truncated or not strip_framing(refusal.value or b"").lstrip().startswith(b"{"):
        raise LedgerError(
            Diagnostic(
                "refusal_not_retryable",
                "the refused record is not a complete JSON message",
                hint="correct it at its source, and then send or import it again",
            )
        )
    # The original origin is used for parsing, because its topic limits the allowed types.
    (parsed,) = parse([Record(refusal.value, refusal.origin, refusal.attributes)])
    if isinstance(parsed, Message):
        parsed.record.origin = Origin(f"refusal {number}")
        if isinstance(parsed.fact, DecidedLaterFact):
            # Such a message is stored before it is refused, so its own id is already used.
            parsed.source = _RETRY_SOURCE
            parsed.id = str(number)
    return parsed
