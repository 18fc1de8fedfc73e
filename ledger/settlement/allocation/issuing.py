"""Makes a statement's documents, and issues them again when a tax status or rate is corrected."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache, partial

from msgspec import Struct
from msgspec.structs import replace

from ledger.domain.allocation import AllocationRecorded, AllocationRegister
from ledger.domain.billing_period import Run
from ledger.domain.documents import Allocation, Document, TaxTerms
from ledger.domain.obligations import StartedClaim
from ledger.errors import Held
from ledger.messages.statement import TRADING_KINDS, Line, Statement
from ledger.rules.allocation import due_date
from ledger.rules.money import ZERO, Money
from ledger.settlement.allocation.terms import Declarations
from ledger.settlement.books.books import Books
from ledger.settlement.facts.facts import Facts
from ledger.store.log import LogEntry

SALE_KINDS = (*TRADING_KINDS, "rebate")
CLAIM_KINDS = ("installment", "compensation")


def covers(document: Document, line: Line) -> bool:
    if document.claim:
        return line.kind in CLAIM_KINDS and line.claim == document.claim
    return line.kind in SALE_KINDS and line.for_period == document.for_period


def allocate(
    statement: Statement, facts: Facts, books: Books, started: Iterable[StartedClaim]
) -> Allocation | None:
    """A new statement's documents; `started` are the claims that its run fixes. Only a final run is held."""
    if facts.settings(statement.period).allocation == "off":
        return None
    claims = {each.claim: each for each in started}
    claims |= books.started_claims(_claims_billed(statement) - claims.keys())
    return _first_issue(statement, facts, claims)


def reissue(period: str, facts: Facts, books: Books, run: Run) -> Allocation | None:
    """A final period's documents on today's terms, unless they stand as they are. Raises Held.

    They are its first if `allocation` has been turned on for the period since its final run.
    """
    if facts.settings(period).allocation == "off":
        return None
    if not (found := issued(books, period)):
        statement = books.statement(period)
        assert statement.seal
        claims = Books(books.log, statement.seal.position).started_claims(_claims_billed(statement))
        return replace(_first_issue(statement, facts, claims), date=run.issued)
    standing = found.allocation
    terms = Declarations(facts).terms(period, standing.terms.statuses, hold=True)
    if terms == standing.terms:
        return None
    return replace(standing, issue=standing.issue + 1, date=run.issued, terms=terms)


def issued(books: Books, period: str, issue: int | None = None) -> AllocationRecorded | None:
    """A period's standing documents, or those of one issue."""
    row = _stored(books, period, issue)
    return row.body if row else None


class _Terms(Struct):
    terms: TaxTerms


class _TermsOnly(Struct):
    allocation: _Terms


def outdated(facts: Facts, books: Books) -> list[str]:
    """The final periods whose documents an adjustment would issue, again or for the first time."""
    declarations, periods = cache(partial(Declarations, facts)), []
    for period in books.periods:
        try:
            if facts.settings(period).allocation == "off":
                continue
        except Held:  # a tie between settings undoes nothing
            continue
        row = _stored(books, period)
        terms = row.part(_TermsOnly).allocation.terms if row else None
        if not terms or terms != declarations().terms(period, terms.statuses, hold=False):
            periods.append(period)
    return periods


def _stored(books: Books, period: str, issue: int | None = None) -> LogEntry | None:
    serials = books.get(AllocationRegister).state.serials.get(period, [])
    issue = len(serials) if issue is None else issue
    if not 1 <= issue <= len(serials):
        return None
    return books.log.after_version(AllocationRegister.stream(), serials[issue - 1] - 1, 1)[0]


def _claims_billed(statement: Statement) -> set[str]:
    return {line.claim for line in statement.lines if line.claim and line.kind in CLAIM_KINDS}


def _first_issue(
    statement: Statement, facts: Facts, claims: Mapping[str, StartedClaim]
) -> Allocation:
    assert statement.date
    final = statement.run == "final"
    documents = documents_of(statement.period, statement.lines, claims)
    parties = {party for document in documents for party in (*document.sales, *document.purchases)}
    terms = Declarations(facts).terms(statement.period, parties, hold=final)
    return Allocation(
        statement.period, int(final), statement.date, due_date(statement.date), terms, documents
    )


def documents_of(
    period: str, lines: list[Line], claims: Mapping[str, StartedClaim]
) -> list[Document]:
    """The period's own first, then the corrected periods', then the claims'."""
    by_period, by_claim = defaultdict[str, list[Line]](list), defaultdict[str, list[Line]](list)
    for line in lines:
        if line.kind in SALE_KINDS:
            by_period[line.for_period].append(line)
        elif line.kind in CLAIM_KINDS and line.claim:
            by_claim[line.claim].append(line)
    periods = sorted(by_period, key=lambda each: (each != period, each))
    documents = [_of_period(each, by_period[each]) for each in periods]
    documents += [_of_claim(claims[claim], by_claim[claim]) for claim in sorted(by_claim)]
    # One in which everyone's lines cancel out has no event, so a consumer would wait for it for ever.
    return [document for document in documents if document.sales or document.purchases]


def _of_period(period: str, lines: list[Line]) -> Document:
    sums = _by_participant(lines)
    sales = {party: amount for party, amount in sums.items() if amount > ZERO}
    purchases = {party: -amount for party, amount in sums.items() if amount < ZERO}
    return Document(period, sales, purchases)


def _of_claim(started: StartedClaim, lines: list[Line]) -> Document:
    accrued = _by_participant(line for line in lines if line.kind == "compensation")
    billed = _by_participant(line for line in lines if line.kind == "installment")
    # Where refunds and charges cancel out, the claimant has pairs but no line.
    sales = {started.claimant: ZERO} | accrued
    purchases = {customer: -amount for customer, amount in billed.items()}
    return Document(started.for_period, sales, purchases, started.claim, started.claimant)


def _by_participant(lines: Iterable[Line]) -> dict[str, Money]:
    sums: dict[str, Money] = defaultdict(Money)
    for line in lines:
        sums[line.participant] += line.amount
    return {party: sums[party] for party in sorted(sums) if sums[party]}
