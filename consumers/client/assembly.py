"""Puts the events of the outbound topics together into whole statements and documents."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from ledger.diagnostics import Diagnostic
from ledger.errors import InvalidValue, LedgerError
from ledger.messages import codec, outbound
from ledger.messages.allocation import AllocationIssued, BillTotal, Pair, TaxTransfer
from ledger.messages.codec import Date
from ledger.messages.outbound import InstallmentCollected, LineEvent, StatementIssued
from ledger.messages.statement import ACCRUAL_KINDS, Line, PoolMovement, Seal, totals
from ledger.rules.money import Money, Quantity

T = TypeVar("T")

_LINE_TYPES = {
    outbound.RebateDeducted.TYPE,
    outbound.InterestAccrued.TYPE,
    outbound.InstallmentBilled.TYPE,
    outbound.LinePosted.TYPE,
}


@dataclass(frozen=True)
class CompleteStatement:
    """A final statement with all of its lines. An amount is positive if the market owes it.

    Attributes:
        totals: The sum of the lines that are billed to each member, before tax, with accruals.
    """

    id: str
    period: str
    date: Date | None
    lines: list[Line]
    totals: dict[str, Money]
    pool: PoolMovement
    notes: list[str]
    seal: Seal | None

    def list_payable_lines(self, member: str) -> list[Line]:
        """Return the lines to invoice to a member. Accruals are paid as `ClaimantPayment`s."""
        return [
            line
            for line in self.lines
            if line.billed_to == member and line.kind not in ACCRUAL_KINDS
        ]


@dataclass(frozen=True)
class ClaimantPayment:
    """An amount to pay a claimant, because `participant` paid it. A reversal is negative."""

    id: str
    claim: str
    claimant: str
    participant: str
    amount: Money


@dataclass(frozen=True)
class CompleteDocument:
    """A document with every pair of a seller and a buyer, each listed once.

    Attributes:
        id: The document's number, such as `2026-05-D02-1`.
        replaces: The number of a document to cancel, because this one is issued in its place.
        corrects: The number of a document that remains valid. This one has only the difference,
            in which a negative pair is a credit note.
        unallocated: The part of each participant's lines that is in no pair, and is untaxed.
        bills: Members' totals after tax for the whole statement. Each member's comes with only one
            of the documents of an issue.
    """

    id: str
    replaces: str | None
    corrects: str | None
    period: str
    for_period: str
    claim: str | None
    issue: int
    date: Date
    due_date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    pairs: list[Pair]
    unallocated: dict[str, Money]
    tax_transfers: list[TaxTransfer]
    bills: list[BillTotal]


class LedgerEnvelope(msgspec.Struct):
    """An event whose data has not been decoded yet."""

    source: str
    id: str
    type: str
    data: msgspec.Raw


def _decode_data(event: LedgerEnvelope, kind: type[T]) -> T:
    return msgspec.json.decode(event.data, type=kind, dec_hook=codec.from_store)


def _collect_ids(processed: Iterable[str]) -> set[str]:
    """Return the processed ids as a set, or raise InvalidValue if they are not plain ids.

    A database's rows or a file's lines would match no item, so everything would be invoiced again.
    """
    if isinstance(processed, str):
        raise _invalid_processed_ids(f"It is the single string {processed!r}.")
    ids = list(processed)
    for item_id in ids:
        if not isinstance(item_id, str) or item_id != item_id.strip():
            raise _invalid_processed_ids(f"It contains {item_id!r}.")
    return set(ids)


def _invalid_processed_ids(detail: str) -> InvalidValue:
    return InvalidValue(
        Diagnostic(
            "invalid_processed_ids",
            "`processed` is not a collection of ids",
            detail,
            hint="pass a list of strings, each exactly as it was in an item's `id`",
        )
    )


class _PeriodField(msgspec.Struct):
    period: str


class _DocumentField(msgspec.Struct):
    document: str


class StatementAssembler:
    """Collects the events of `wesm.ledger`. `processed` has the ids of items not to return."""

    def __init__(self, processed: Iterable[str]) -> None:
        self._processed = _collect_ids(processed)
        # The lines of each unfinished statement, by the statement's id and then the event's id.
        self._lines: dict[str, dict[str, Line]] = defaultdict(dict)

    def add(self, event: LedgerEnvelope) -> CompleteStatement | ClaimantPayment | None:
        """Return the item that an event completes, unless it has been returned or processed."""
        if event.type in _LINE_TYPES:
            self._add_line(event)
            return None
        if event.id in self._processed:
            return None
        item: CompleteStatement | ClaimantPayment
        if event.type == StatementIssued.TYPE:
            item = self._complete_statement(event.id, _decode_data(event, StatementIssued))
        elif event.type == InstallmentCollected.TYPE:
            item = self._build_payment(event.id, _decode_data(event, InstallmentCollected))
        else:
            return None
        self._processed.add(item.id)
        return item

    def _build_payment(self, payment_id: str, paid: InstallmentCollected) -> ClaimantPayment:
        """Return a collection as a payment. Raise LedgerError if the one before it is missing."""
        # A claim's collections are numbered from 1, and are published in that order.
        previous = msgspec.structs.replace(paid, collection=paid.collection - 1)
        previous_id = outbound.event_id(previous)
        if paid.collection > 1 and previous_id not in self._processed:
            detail = f"Its event is missing, although {payment_id} came later."
            raise _incomplete_item(previous_id, detail)
        return ClaimantPayment(payment_id, paid.claim, paid.claimant, paid.participant, paid.amount)

    def _add_line(self, event: LedgerEnvelope) -> None:
        """Keep the first copy of a line, unless its statement is finished."""
        statement_id = f"statement.issued/{_decode_data(event, _PeriodField).period}"
        if statement_id not in self._processed:
            self._lines[statement_id].setdefault(event.id, _decode_data(event, LineEvent).line)

    def _complete_statement(self, statement_id: str, issued: StatementIssued) -> CompleteStatement:
        """Join a statement's last event to its lines.

        Raise LedgerError if they disagree, or if an earlier statement has lines and no last event.
        """
        # An id ends with its period, so the ids sort in the order of publication.
        earliest_id = min(self._lines, default=statement_id)
        if earliest_id < statement_id:
            detail = f"Its last event is missing, although {statement_id} came later."
            raise _incomplete_item(earliest_id, detail)
        lines = list(self._lines.pop(statement_id, {}).values())
        if len(lines) != issued.lines:
            detail = f"It should have {issued.lines} lines, but {len(lines)} came before its end."
            raise _incomplete_item(statement_id, detail)
        if _drop_zeros(totals(lines)) != _drop_zeros(issued.totals):
            raise _incomplete_item(statement_id, "Its lines do not add up to its totals.")
        return CompleteStatement(
            id=statement_id,
            period=issued.period,
            date=issued.date,
            lines=lines,
            totals=issued.totals,
            pool=issued.pool,
            notes=issued.notes,
            seal=issued.seal,
        )


def _drop_zeros(amounts: dict[str, Money]) -> dict[str, Money]:
    return {member: amount for member, amount in amounts.items() if amount}


class DocumentAssembler:
    """Collects the events of `wesm.allocations`. `processed` has the ids of items not to return."""

    def __init__(self, processed: Iterable[str]) -> None:
        """Start with no parts. `processed` has the numbers of the documents to skip."""
        self._processed = _collect_ids(processed)
        # Unfinished documents, oldest first: document number, then participant, then part number.
        self._parts: dict[str, dict[str, dict[int, AllocationIssued]]] = {}

    def add(self, event: LedgerEnvelope) -> CompleteDocument | None:
        """Return the document that an event completes, unless it has been returned or processed."""
        if event.type != AllocationIssued.TYPE:
            return None
        number = _decode_data(event, _DocumentField).document
        if number in self._processed:
            return None
        part = _decode_data(event, AllocationIssued)
        shares = self._parts.setdefault(number, {})
        shares.setdefault(part.participant, {}).setdefault(part.part, part)
        if len(shares) < part.participants or not all(map(_has_all_parts, shares.values())):
            return None
        # Documents are published one after another, so an older one will never be completed.
        oldest_number = next(iter(self._parts))
        if oldest_number != number:
            detail = f"Some of its events are missing, although {number} came later and is whole."
            raise _incomplete_item(oldest_number, detail)
        del self._parts[number]
        self._processed.add(number)
        return _join_parts(
            [share[index] for _, share in sorted(shares.items()) for index in sorted(share)]
        )


def _has_all_parts(share: dict[int, AllocationIssued]) -> bool:
    return 1 in share and len(share) == share[1].parts


def _join_parts(parts: list[AllocationIssued]) -> CompleteDocument:
    """Make one document of all its events. Raise LedgerError if different stores issued them."""
    first = parts[0]
    if any(part.digest != first.digest for part in parts):
        raise _incomplete_item(first.document, "Its events come from two different stores.")
    # Each pair is published to both its seller and its buyer. The seller's copy is kept.
    pairs = [pair for part in parts for pair in part.pairs if pair.seller == part.participant]
    return CompleteDocument(
        id=first.document,
        replaces=first.replaces,
        corrects=first.corrects,
        period=first.period,
        for_period=first.for_period,
        claim=first.claim,
        issue=first.issue,
        date=first.date,
        due_date=first.due_date,
        vat_percent=first.vat_percent,
        ewt_percent=first.ewt_percent,
        pairs=pairs,
        unallocated={part.participant: part.unallocated for part in parts},
        tax_transfers=[transfer for part in parts for transfer in part.tax_transfers],
        bills=[bill for part in parts for bill in part.bills],
    )


def _incomplete_item(item_id: str, detail: str) -> LedgerError:
    return LedgerError(
        Diagnostic(
            "incomplete_on_topic",
            f"the topic does not hold all of {item_id}",
            detail,
            hint="do not invoice it from the topic; ask the ledger's operator for its figures, and"
            f" add {item_id} to `processed` to read on",
            values={"id": item_id},
        )
    )
