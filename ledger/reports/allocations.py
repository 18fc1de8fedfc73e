"""A statement's documents with their pairs, whole or for one participant."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from msgspec import Struct, structs

from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation
from ledger.errors import LedgerError
from ledger.messages.allocation import Pair, Totals
from ledger.messages.codec import Date
from ledger.rules.allocation import TaxClass
from ledger.rules.money import Money, Quantity
from ledger.settlement.allocation.issuing import issued
from ledger.settlement.allocation.pairs import Pairs
from ledger.settlement.books.books import Books


class Row(Struct, frozen=True, kw_only=True, omit_defaults=True, gc=False):
    """A pair. All three figures are positive in a sale."""

    document: str
    for_period: str
    claim: str | None = None
    seller: str
    buyer: str
    amount: Money
    tax_class: TaxClass
    vat: Money
    ewt: Money


class Party(Struct, frozen=True):
    participant: str
    tax_status: dict[str, bool] | None  # None only in a preliminary run
    net: Money  # the sum of its lines: sales − purchases + unallocated, before tax
    sales: Totals
    purchases: Totals
    unallocated: Money


class DocumentView(Struct, frozen=True, kw_only=True, omit_defaults=True):
    number: str
    replaces: str | None = None
    for_period: str
    claim: str | None = None
    participants: list[Party]


class AllocationView(Struct, frozen=True):
    period: str
    run: str
    issue: int
    date: Date
    due_date: Date
    vat_percent: Quantity
    ewt_percent: Quantity
    documents: list[DocumentView]
    rows: list[Row]


@dataclass(frozen=True)
class Chosen:
    """An allocation, the run that made it, and whose part of it is wanted: everyone's if None."""

    run: Run
    allocation: Allocation
    participant: str | None = None

    def documents(self) -> Iterator[tuple[int, Pairs]]:
        """Those that the participant is a party to, each with its index."""
        for index, document in enumerate(self.allocation.documents):
            if self.participant is None or document.has(self.participant):
                yield index, Pairs(document, self.allocation.terms)

    def among(self, pairs: Pairs) -> Iterable[Pair]:
        return pairs if self.participant is None else pairs.share(self.participant).pairs


def choose(
    books: Books, period: str, participant: str | None = None, issue: int | None = None
) -> Chosen:
    """The standing documents, or one issue's. While there is no final statement, the latest preliminary run's."""
    books.log.require_facts()
    state = books.period(period)
    if state.preview and not state.statement and issue is None:
        statement, run, allocation = (
            state.preview.statement,
            state.preview.run,
            state.preview.allocation,
        )
        if not allocation:
            raise _none(period, "request the run again")
    else:
        statement = books.statement(period)
        if not (found := issued(books, period, issue)):
            if latest := issued(books, period):
                raise LedgerError(
                    f"{period} has no issue {issue}; its latest is {latest.allocation.issue}"
                )
            raise _none(period, "request an adjustment run")
        run, allocation = found.run, found.allocation
    chosen = Chosen(run, allocation, participant)
    named = {
        name
        for line in (*statement.lines, *statement.deferred)
        for name in (line.participant, line.billed_to)
    }
    if participant is not None and participant not in named and not any(chosen.documents()):
        raise LedgerError(
            f"the statement of {period} has no line for {participant}; ids are case-sensitive"
        )
    return chosen


def _none(period: str, remedy: str) -> LedgerError:
    return LedgerError(
        f"{period} has no documents, since `allocation` was off; set it to `pro_rata` (wesm.settings.changed),"
        f" and {remedy}"
    )


def rows(chosen: Chosen) -> Iterator[Row]:
    """Lazily, since a whole market may have a million."""
    for index, pairs in chosen.documents():
        number, document = chosen.allocation.number(index), pairs.document
        for pair in chosen.among(pairs):
            yield Row(
                document=number,
                for_period=document.for_period,
                claim=document.claim,
                **structs.asdict(pair),
            )


def documents(chosen: Chosen) -> list[DocumentView]:
    allocation, views = chosen.allocation, []
    for index, pairs in chosen.documents():
        document, parties = pairs.document, []
        for name in document.participants if chosen.participant is None else [chosen.participant]:
            share, status = pairs.share(name), allocation.terms.statuses.get(name)
            flags = status._asdict() if status else None
            parties.append(
                Party(name, flags, share.net, share.sales, share.purchases, share.unallocated)
            )
        views.append(
            DocumentView(
                number=allocation.number(index),
                replaces=allocation.replaces(index),
                for_period=document.for_period,
                claim=document.claim,
                participants=parties,
            )
        )
    return views


def view(chosen: Chosen) -> AllocationView:
    allocation = chosen.allocation
    return AllocationView(
        allocation.period,
        "final" if allocation.issue else "preliminary",
        allocation.issue,
        allocation.date,
        allocation.due_date,
        *allocation.terms.rates,
        documents(chosen),
        list(rows(chosen)),
    )
